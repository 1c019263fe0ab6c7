package shm

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/transport"
)

// onFutex, in a ring's asleep word, asks to be woken through that word instead of the socket. That costs
// both ends less, but suits only an end that waits for one connection.
const onFutex = 1 << 31

const futexWait, futexWake = 0, 1

// wake rings the peer if it sleeps on event. The peer sets its flag and then looks at the ring, while
// this end wrote the ring and now looks at the flag; one of them sees the other, provided that no
// load passes the store before it. So those stores are swaps or fenced: under the race detector, an atomic store outside
// Go's heap is only a release.
func (c *Conn) wake(event transport.Interest) {
	asleep := &c.out.ring.asleep
	if asleep.Load()&uint32(event) == 0 {
		return
	}
	c.woke = true
	if how := asleep.Swap(0); how&onFutex != 0 {
		_, _, _ = unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(asleep)), futexWake, 1)
	} else if how != 0 {
		// A full socket holds a wake-up already, and a broken one shows at the next sleep.
		_ = unix.Sendto(c.socket, []byte{0}, unix.MSG_NOSIGNAL, nil)
	}
}

// sayClosed wakes a peer that sleeps on the futex, and so does not see the socket hang up.
func (c *Conn) sayClosed() {
	c.in.ring.closed.Swap(1)
	if c.out.ring.asleep.Load()&onFutex != 0 {
		c.wake(transport.Readable | transport.Writable)
	}
}

// Woke implements transport.Local.
func (c *Conn) Woke() bool {
	woke := c.woke
	c.woke = false
	return woke
}

// Sleep implements transport.Local. A peer that dies wakes nobody, so that shows only at the limit.
func (c *Conn) Sleep(want transport.Interest, limit time.Duration, keepProcessor bool) {
	if !c.Arm(want | onFutex) {
		return
	}
	if c.out.ring.closed.Load() != 0 {
		c.Disarm()
		transport.Await(c.socket, transport.Readable, limit) // The socket has the last word.
		_ = c.Acknowledge()
		return
	}
	timeout := unix.NsecToTimespec(int64(max(limit, 0)))
	word, expected := unsafe.Pointer(&c.in.ring.asleep), uintptr(want|onFutex)
	var errno unix.Errno
	if keepProcessor {
		_, _, errno = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(word), futexWait, expected, uintptr(unsafe.Pointer(&timeout)), 0, 0)
	} else {
		_, _, errno = unix.Syscall6(unix.SYS_FUTEX, uintptr(word), futexWait, expected, uintptr(unsafe.Pointer(&timeout)), 0, 0)
	}
	if c.Disarm(); errno != 0 && errno != unix.EAGAIN {
		_ = c.Acknowledge() // The next Read reports it, after what the peer had sent.
	}
}

// Spin implements transport.Polled.
func (c *Conn) Spin() bool {
	const looks = 8192 // a few microseconds
	stamp, lap := &c.in.ring.slots[c.in.next.slots%slotCount].stamp, c.in.next.lap()
	for range looks {
		if stamp.Load()>>lengthBits == lap {
			return true
		}
	}
	return c.Pending()
}

// Announce implements transport.Local.
func (c *Conn) Announce(s transport.Situation) {
	word := uint32(s.Core+1) << 1
	if s.Crowded {
		word++
	}
	if word != c.announced {
		c.announced = word
		c.in.ring.situation.Store(word)
	}
}

// PeerSituation implements transport.Local.
func (c *Conn) PeerSituation() transport.Situation {
	word := c.out.ring.situation.Load()
	return transport.Situation{Core: int(word>>1) - 1, Crowded: word%2 == 1}
}

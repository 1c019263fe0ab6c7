package shm

import (
	"sync/atomic"
	"unsafe"

	"github.com/mcas-go/mcas/internal/cacheline"
	"github.com/mcas-go/mcas/internal/status"
)

// A ring carries bytes one way, as messages. Each message has a slot of one cache line, which starts
// with a stamp: the number of the lap and the message's length. A short message lies in its slot, so it
// reaches the other core in a single transfer. A longer one lies at the next free place of the data
// area. Only stamps are ever stored where a stamp is read, so no payload can pass for one.
//
// The peer may write anything anywhere at any time. So each end keeps its position in private memory,
// reads each shared word once, and checks it before use.
const (
	lineSize   = 64
	stampSize  = 4
	slotInline = lineSize - stampSize
	slotCount  = 64
	dataSize   = 512 << 10
	maxMessage = 32 << 10 // small enough that both cores copy at once

	lengthBits = 24
	// Reporting progress costs the consumer a locked instruction, so it skips some short messages.
	reportEvery = slotCount / 4
)

type slot struct {
	stamp   atomic.Uint32
	payload [slotInline]byte
}

// ring is the shared layout. Words that different ends write are two lines apart, because cores fetch
// lines in pairs.
type ring struct {
	consumed  atomic.Uint64 // a position
	_         [2*lineSize - 8]byte
	asleep    atomic.Uint32 // the transport.Interest of the end that consumes this ring
	situation atomic.Uint32 // that end's transport.Situation
	closed    atomic.Uint32 // 1 once that end has closed
	_         [4096 - 2*lineSize - 12]byte
	slots     [slotCount]slot
	data      [dataSize]byte
}

const segmentSize = 2 * int(unsafe.Sizeof(ring{}))

// rings returns the ring toward the server and the ring toward the client.
func rings(segment []byte) (toServer, toClient *ring) {
	both := (*[2]ring)(unsafe.Pointer(unsafe.SliceData(segment[:segmentSize])))
	return &both[0], &both[1]
}

var errBrokenRing = status.Errorf(status.Protocol, "the peer wrote nonsense into the shared-memory ring")

// position counts slots and data bytes. Both wrap.
type position struct{ slots, data uint32 }

// lap never gives 0 on the first lap, when the slots hold zeros.
func (p position) lap() uint32 { return (p.slots/slotCount + 1) & (1<<(32-lengthBits) - 1) }

func roundToLine(n uint32) uint32 { return (n + lineSize - 1) &^ (lineSize - 1) }

type producer struct {
	ring           *ring
	next, consumed position
}

// room returns the longest message that fits, as of the last refresh.
func (p *producer) room() int {
	if p.next.slots-p.consumed.slots >= slotCount {
		return 0
	}
	free, untilWrap := dataSize-(p.next.data-p.consumed.data), dataSize-p.next.data%dataSize
	return int(min(free, untilWrap, maxMessage))
}

func (p *producer) refresh() error {
	word := p.ring.consumed.Load()
	seen := position{slots: uint32(word), data: uint32(word >> 32)}
	if p.next.slots-seen.slots > slotCount || p.next.data-seen.data > dataSize || seen.data%lineSize != 0 {
		return errBrokenRing
	}
	p.consumed = seen
	return nil
}

// send sends the start of b as one message, and returns its length.
func (p *producer) send(b []byte) (int, error) {
	n := min(len(b), p.room())
	if n < min(len(b), maxMessage) {
		if err := p.refresh(); err != nil {
			return 0, err
		}
		n = min(len(b), p.room())
	}
	if n == 0 {
		return 0, nil
	}
	slot := &p.ring.slots[p.next.slots%slotCount]
	if n <= slotInline {
		copy(slot.payload[:], b[:n])
	} else {
		copy(p.ring.data[p.next.data%dataSize:], b[:n])
		p.next.data += roundToLine(uint32(n))
	}
	cacheline.Publish(&slot.stamp, p.next.lap()<<lengthBits|uint32(n)) // See wake.
	p.next.slots++
	return n, nil
}

type consumer struct {
	ring           *ring
	next, reported position
	unread         []byte // the rest of the current message, in shared memory
}

func (c *consumer) ready() bool {
	return len(c.unread) > 0 || c.ring.slots[c.next.slots%slotCount].stamp.Load()>>lengthBits == c.next.lap()
}

// advance makes the next message current, and reports whether there is one.
func (c *consumer) advance() (bool, error) {
	slot := &c.ring.slots[c.next.slots%slotCount]
	stamp := slot.stamp.Load()
	if stamp>>lengthBits != c.next.lap() {
		return false, nil
	}
	n, at := stamp&(1<<lengthBits-1), c.next.data%dataSize
	switch {
	case n == 0 || n > maxMessage || n > slotInline && n > dataSize-at:
		return false, errBrokenRing
	case n <= slotInline:
		c.unread = slot.payload[:n]
	default:
		c.unread = c.ring.data[at : at+n]
		c.next.data += roundToLine(n)
	}
	c.next.slots++
	return true, nil
}

// report tells the producer of the room that was freed, if that is worth it. No message may be current.
func (c *consumer) report() bool {
	if c.next.data-c.reported.data < maxMessage && c.next.slots-c.reported.slots < reportEvery {
		return false
	}
	c.reported = c.next
	c.ring.consumed.Swap(uint64(c.next.data)<<32 | uint64(c.next.slots)) // See wake.
	return true
}

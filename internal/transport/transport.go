// Package transport is what a client and a shard need from a connection: a byte stream that never
// blocks, and a descriptor to sleep on. Transports know nothing of frames or keys.
//
// A transport with more to offer adds an interface that both ends test for. Shared memory has Local and
// FilePasser, and verbs have Remote.
package transport

import (
	"errors"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Conn is one end of a connection. It belongs to one thread at a time.
type Conn interface {
	// Read copies out what has arrived, which may be nothing. It returns io.EOF once the peer is gone.
	Read(p []byte) (int, error)
	// Write sends as much of p as there is room for, which may be nothing. It keeps no reference to p.
	Write(p []byte) (int, error)
	// Descriptor hangs up when the peer dies. Unless the Conn is Polled, it is ready when the Conn is.
	Descriptor() int
	Close()
}

// Interest is the set of things that an end waits for.
type Interest uint32

// An end waits for bytes to read, for room to write, or for a Remote transfer to move.
const (
	Readable Interest = unix.POLLIN
	Writable Interest = unix.POLLOUT
	Movement Interest = 1 << 16
)

// Polled is a Conn whose Read and Write make no system call, so its peer must be asked to wake it.
type Polled interface {
	Conn
	// Spin waits for about as long as a running peer takes to answer, and reports whether there is
	// something to read.
	Spin() bool
	// Pending reports whether Read has anything to return, more cheaply than Read does.
	Pending() bool
	// Arm asks the peer to make the descriptor readable once want holds. It returns false, and leaves
	// the Conn disarmed, if want holds already.
	Arm(want Interest) bool
	// Disarm withdraws that request.
	Disarm()
	// Acknowledge clears a readable descriptor. It fails if the peer is gone.
	Acknowledge() error
}

// Local is a Conn whose ends run on the same cores.
type Local interface {
	Polled
	// Sleep is the package's Sleep.
	Sleep(want Interest, limit time.Duration, keepProcessor bool)
	// Woke reports whether this end has had to wake the peer since the last call.
	Woke() bool
	// Announce sets what the peer's PeerSituation returns.
	Announce(Situation)
	PeerSituation() Situation
}

// Situation is what a client needs to know to wait well for its shard.
type Situation struct {
	Core    int  // where the shard polls, or -1
	Crowded bool // it has more busy clients than there are other cores
}

// FilePasser is a Conn to a process on the same host.
type FilePasser interface {
	// SendFile passes a duplicate of fd. It fails unless the peer is this user or root.
	SendFile(fd int) error
	// TakeFile returns the descriptor that was passed last, which the caller then owns.
	TakeFile() (fd int, ok bool)
}

// Sleep blocks until conn may satisfy want, or for at most limit. It can return early.
// With keepProcessor the Go runtime is not told: it would wake two threads to take over the processor,
// which costs more than a short sleep. A garbage collection ends such a sleep with a signal, except in
// the C library, which sends none: there it waits for the sleep.
func Sleep(conn Conn, want Interest, limit time.Duration, keepProcessor bool) {
	if local, ok := conn.(Local); ok {
		local.Sleep(want, limit, keepProcessor)
		return
	}
	polled, ok := conn.(Polled)
	if !ok {
		await(conn.Descriptor(), want, limit, keepProcessor)
		return
	}
	if !polled.Arm(want) {
		return
	}
	if await(conn.Descriptor(), Readable, limit, keepProcessor) {
		_ = polled.Acknowledge() // The next Read reports it, after what the peer had sent.
	}
	polled.Disarm()
}

// HungUp reports whether the peer has closed the connection or died.
func HungUp(conn Conn) bool {
	if remote, ok := conn.(Remote); ok {
		return remote.Gone()
	}
	return Await(conn.Descriptor(), unix.POLLRDHUP, 0)
}

// Await waits at most limit for fd to be ready or broken, and reports whether it is.
func Await(fd int, want Interest, limit time.Duration) bool { return await(fd, want, limit, false) }

func await(fd int, want Interest, limit time.Duration, keepProcessor bool) bool {
	fds := [1]unix.PollFd{{Fd: int32(fd), Events: int16(want)}}
	timeout := unix.NsecToTimespec(int64(max(limit, 0)))
	if keepProcessor {
		n, _, errno := unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&fds)), 1, uintptr(unsafe.Pointer(&timeout)), 0, 0, 0)
		return errno == 0 && n > 0
	}
	n, err := unix.Ppoll(fds[:], &timeout, nil)
	return err == nil && n > 0
}

// WouldBlock reports whether err means only that a non-blocking call should be made again later.
func WouldBlock(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

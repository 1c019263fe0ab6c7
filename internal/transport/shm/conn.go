// Package shm is the same-host transport: two lock-free rings in a sealed memory file. A Unix socket
// beside them carries descriptors and wake-ups, and shows each end when the other has died.
package shm

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
	"github.com/mcas-go/mcas/internal/transport"
)

const noFile = -1

// Conn is one end of a shared-memory connection.
type Conn struct {
	in        consumer
	out       producer
	socket    int
	segment   []byte
	server    bool
	woke      bool
	announced uint32
	gone      bool // the socket has hung up
	file      int  // the descriptor that the server passed last
}

// Read implements transport.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	total := 0
	for total < len(p) {
		if len(c.in.unread) == 0 {
			ok, err := c.in.advance()
			if err != nil {
				return total, err
			}
			if !ok {
				break
			}
		}
		n := copy(p[total:], c.in.unread)
		total += n
		if c.in.unread = c.in.unread[n:]; len(c.in.unread) == 0 && c.in.report() {
			c.wake(transport.Writable)
		}
	}
	if total == 0 && c.gone {
		return 0, io.EOF
	}
	return total, nil
}

// Write implements transport.Conn.
func (c *Conn) Write(p []byte) (int, error) {
	if c.gone {
		return 0, io.ErrClosedPipe
	}
	total := 0
	for total < min(len(p), dataSize) {
		n, err := c.out.send(p[total:])
		if n == 0 {
			return total, err
		}
		total += n
		c.wake(transport.Readable)
	}
	return total, nil
}

// Pending implements transport.Polled.
func (c *Conn) Pending() bool { return c.in.ready() || c.gone }

// Arm implements transport.Polled.
func (c *Conn) Arm(want transport.Interest) bool {
	c.in.ring.asleep.Swap(uint32(want)) // See wake.
	if want&transport.Readable != 0 && c.in.ready() ||
		want&transport.Writable != 0 && (c.out.refresh() != nil || c.out.room() > 0) {
		c.Disarm()
		return false
	}
	return true
}

// Disarm implements transport.Polled.
func (c *Conn) Disarm() { c.in.ring.asleep.Store(0) }

// Acknowledge implements transport.Polled.
func (c *Conn) Acknowledge() error {
	c.receive()
	if c.gone {
		return io.EOF
	}
	return nil
}

// receive reads from the socket once, and reports whether there was anything.
func (c *Conn) receive() bool {
	var bells [64]byte
	var space [32]byte
	control := space[:unix.CmsgSpace(4)]
	if c.server {
		control = nil // The kernel then discards any descriptor that a client sends.
	}
	n, controlLen, err := receiveMessage(c.socket, bells[:], control)
	if transport.WouldBlock(err) {
		return false
	}
	if err != nil || n == 0 {
		c.gone = true
		return false
	}
	if controlLen > 0 {
		c.keepFile(append([]byte(nil), control[:controlLen]...))
	}
	return true
}

func (c *Conn) keepFile(control []byte) {
	messages, _ := unix.ParseSocketControlMessage(control)
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i])
		for _, fd := range fds {
			c.dropFile()
			c.file = fd
		}
	}
}

func (c *Conn) dropFile() {
	if c.file != noFile {
		_ = unix.Close(c.file)
		c.file = noFile
	}
}

// SendFile implements transport.FilePasser. A mapping cannot be taken back and shows erased data too,
// so only those who could open the file anyway get one.
func (c *Conn) SendFile(fd int) error {
	peer, err := unix.GetsockoptUcred(c.socket, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return err
	}
	if peer.Uid != 0 && int(peer.Uid) != unix.Geteuid() {
		return errors.New("the peer is another user")
	}
	return sendFile(c.socket, fd)
}

// TakeFile implements transport.FilePasser.
func (c *Conn) TakeFile() (int, bool) {
	const maxReads = 1024                                              // far more than the wake-ups that can precede it
	for i := 0; i < maxReads && c.file == noFile && c.receive(); i++ { //nolint:revive // receive does the work
	}
	fd := c.file
	c.file = noFile
	return fd, fd != noFile
}

// Descriptor implements transport.Conn.
func (c *Conn) Descriptor() int { return c.socket }

// Close implements transport.Conn.
func (c *Conn) Close() {
	c.dropFile()
	defer descriptor.Close(c.socket)
	if c.segment != nil {
		c.sayClosed()
		_ = unix.Munmap(c.segment)
	}
}

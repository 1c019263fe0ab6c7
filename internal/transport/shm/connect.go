package shm

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/descriptor"
)

// The socket is abstract: it needs no folder, leaves nothing behind, and exists only in the shard's
// network namespace.
func socketAddress(name uint64) unix.Sockaddr {
	return &unix.SockaddrUnix{Name: fmt.Sprintf("@mcas-%016x", name)}
}

// Listen returns a non-blocking listening socket with the given random name.
func Listen(name uint64) (int, error) {
	fd, err := descriptor.Socket(unix.AF_UNIX)
	if err != nil {
		return -1, err
	}
	if err = unix.Bind(fd, socketAddress(name)); err == nil {
		err = unix.Listen(fd, unix.SOMAXCONN)
	}
	if err != nil {
		descriptor.Close(fd)
		return -1, err
	}
	return fd, nil
}

// Adopt takes over a non-blocking socket that was accepted from Listen's, and sends it new rings.
func Adopt(socket int) (*Conn, error) {
	c := &Conn{socket: socket, server: true, file: noFile}
	if err := c.offerRings(); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) offerRings() error {
	fd, err := unix.MemfdCreate("mcas-rings", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.Ftruncate(fd, int64(segmentSize)); err != nil {
		return err
	}
	// Sealed, so that the peer cannot truncate it under our mapping.
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_SEAL); err != nil {
		return err
	}
	if err := c.mapRings(fd); err != nil {
		return err
	}
	return sendFile(c.socket, fd)
}

// Dial connects to the named socket. Once the descriptor is readable, Connected finishes the job.
func Dial(name uint64) (*Conn, error) {
	socket, err := descriptor.Socket(unix.AF_UNIX)
	if err != nil {
		return nil, err
	}
	if err := unix.Connect(socket, socketAddress(name)); err != nil {
		descriptor.Close(socket)
		return nil, err
	}
	return Join(socket), nil
}

// Join takes over a non-blocking socket whose other end was given to Adopt. Connected finishes the job.
func Join(socket int) *Conn { return &Conn{socket: socket, file: noFile} }

// Connected maps the rings that the server sent.
func (c *Conn) Connected() error {
	fd, ok := c.TakeFile()
	if !ok {
		return errors.New("the server sent no shared memory")
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 || unix.Fstat(fd, &stat) != nil || stat.Size != int64(segmentSize) {
		return errors.New("the server's shared memory is unsealed or has the wrong size")
	}
	return c.mapRings(fd)
}

func (c *Conn) mapRings(fd int) (err error) {
	if c.segment, err = unix.Mmap(fd, 0, segmentSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return err
	}
	c.out.ring, c.in.ring = rings(c.segment)
	if c.server {
		c.out.ring, c.in.ring = c.in.ring, c.out.ring
	}
	return unix.Madvise(c.segment, unix.MADV_DONTFORK)
}

func sendFile(socket, fd int) error {
	return unix.Sendmsg(socket, []byte{0}, unix.UnixRights(fd), nil, unix.MSG_NOSIGNAL)
}

// receiveMessage is recvmsg without the allocation that unix.Recvmsg makes for the sender's address.
func receiveMessage(socket int, data, control []byte) (n, controlLen int, err error) {
	vector := unix.Iovec{Base: unsafe.SliceData(data)}
	vector.SetLen(len(data))
	message := unix.Msghdr{Iov: &vector, Iovlen: 1, Control: unsafe.SliceData(control)}
	message.SetControllen(len(control))
	received, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, uintptr(socket),
		uintptr(unsafe.Pointer(&message)), unix.MSG_CMSG_CLOEXEC)
	if errno != 0 {
		return 0, 0, errno
	}
	return int(received), int(message.Controllen), nil
}

package mcas

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Registration is memory that has been prepared for direct calls.
type Registration struct {
	memory []byte // keeps it from being collected
	closed atomic.Bool
}

// RegisterDirectMemory prepares memory for direct calls, which work without it too. Its pages are
// brought in now, so that the first transfer is as fast as the later ones. The contents do not change.
// A registration outlasts a restart of the server, and ranges may overlap.
func (c *Client) RegisterDirectMemory(memory []byte) (*Registration, error) {
	if c.closed.Load() {
		return nil, errClientClosed
	}
	if len(memory) == 0 {
		return nil, errorf(ErrInvalid, "cannot register an empty buffer")
	}
	err := advise(memory, unix.MADV_POPULATE_WRITE)
	if errors.Is(err, unix.EINVAL) { // It is read-only, which suits a put, or Linux is older than 5.14.
		err = advise(memory, unix.MADV_POPULATE_READ)
	}
	if err != nil && !errors.Is(err, unix.EINVAL) {
		return nil, errorf(ErrInvalid, "cannot register %d bytes at %p: they are not all mapped, or memory is short (%v)",
			len(memory), unsafe.SliceData(memory), err)
	}
	return &Registration{memory: memory}, nil
}

// advise applies advice to the pages that memory touches.
func advise(memory []byte, advice uintptr) error {
	start := uintptr(unsafe.Pointer(unsafe.SliceData(memory)))
	slack := start % uintptr(os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, start-slack, uintptr(len(memory))+slack, advice); errno != 0 {
		return errno
	}
	return nil
}

// Close ends the registration. Closing twice fails with ErrInvalid.
func (r *Registration) Close() error {
	if r.closed.Swap(true) {
		return errorf(ErrInvalid, "the registration is closed")
	}
	r.memory = nil
	return nil
}

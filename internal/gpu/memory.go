// Package gpu moves bytes to and from CUDA device memory, through a driver that it finds at run time.
//
// Device memory travels through Go as a []byte that the CPU never reads or writes. Every call works on
// any thread, whatever context is current there, and leaves that context current.
package gpu

import (
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

type direction bool

const (
	toDevice direction = true
	toHost   direction = false
)

// Memory is a range of device memory. It holds no resources, and is safe for concurrent use.
type Memory struct {
	owner   owner
	address uintptr
	size    int
	managed bool
}

var errManaged = status.Errorf(status.NotSupported, "managed memory (cuMemAllocManaged) moves, so a NIC cannot reach it")

// Find returns the device memory that b stands for, or nil if b is empty or host memory, pinned or not.
// Managed memory counts as device memory. It fails if b begins in device memory and runs past it.
func Find(b []byte) (*Memory, error) {
	if len(b) == 0 || !Loaded() {
		return nil, nil
	}
	return find(uintptr(unsafe.Pointer(unsafe.SliceData(b))), len(b))
}

// SharesContext reports whether Settle on m does for other too.
func (m *Memory) SharesContext(other *Memory) bool { return m.owner == other.owner }

// Settle waits for all the work that is queued in the memory's context, on any stream.
func (m *Memory) Settle() error { return m.owner.settle() }

// PrepareForRDMA makes the driver's synchronous copies to this memory complete before they return.
// It fails for managed memory, which must not be registered with a NIC.
func (m *Memory) PrepareForRDMA() error {
	if m.managed {
		return errManaged
	}
	// Memory from cuMemMap has no such attribute. Settle covers it.
	if err := m.owner.syncMemops(m.address); !errors.Is(err, status.NotSupported) {
		return err
	}
	return nil
}

// ExportDMABuf returns a dma-buf of the host pages that the memory touches, and the offset of its
// first byte in that. The caller closes fd.
func (m *Memory) ExportDMABuf() (fd int, offset uint64, err error) {
	if m.managed {
		return -1, 0, errManaged
	}
	page := uintptr(os.Getpagesize())
	slack := m.address % page
	fd, err = m.owner.export(m.address-slack, (slack+uintptr(m.size)+page-1)/page*page)
	if err != nil {
		return -1, 0, err
	}
	unix.CloseOnExec(fd)
	return fd, uint64(slack), nil
}

// FlushWrites makes a NIC's completed writes visible to the GPU, on devices that do not see to it.
func (m *Memory) FlushWrites() error { return m.owner.flush() }

// CopyIn copies host memory to the device at offset. The bytes have arrived when it returns.
func (m *Memory) CopyIn(offset int, from []byte) error { return m.copy(offset, from, toDevice) }

// CopyOut fills host memory from the device at offset.
func (m *Memory) CopyOut(offset int, to []byte) error { return m.copy(offset, to, toHost) }

func (m *Memory) copy(offset int, host []byte, way direction) error {
	if err := m.checkRange(offset, len(host)); err != nil || len(host) == 0 {
		return err
	}
	return m.owner.copy(m.address+uintptr(offset), host, way)
}

func (m *Memory) checkRange(offset, size int) error {
	if offset < 0 || size < 0 || size > m.size-offset {
		return status.Errorf(status.OutOfBounds, "%d bytes at offset %d do not fit %d bytes of GPU memory", size, offset, m.size)
	}
	return nil
}

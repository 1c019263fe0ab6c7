package mcas

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/gpu"
)

// RegisterOption changes how memory is registered.
type RegisterOption func(*registerOptions)

type registerOptions struct{ requireDirect bool }

// RequireDirect refuses the route "copy" with ErrNotSupported, which says why each other route failed. That
// goes for later calls too, should a reconnection find no RDMA.
func RequireDirect() RegisterOption { return func(o *registerOptions) { o.requireDirect = true } }

// RegisterDirectMemory prepares memory for direct calls. They work without it too, but then each pays for
// the preparation. The contents do not change. Ranges may overlap, and a registration outlasts a restart of
// the server.
//
// Here and in every direct, batch and tensor call, memory may be CUDA device memory, as a slice that
// unsafe.Slice has made from the device pointer. The CPU never touches it.
func (c *Client) RegisterDirectMemory(memory []byte, options ...RegisterOption) (*Registration, error) {
	if len(memory) == 0 {
		return nil, errorf(ErrInvalid, "cannot register an empty buffer")
	}
	device, err := findDevice(memory)
	if err == nil && device == nil {
		err = bringIn(memory)
	}
	if err != nil {
		return nil, err
	}
	return c.register(&Registration{memory: memory, device: device}, options)
}

// CheckDeviceMemory fails with ErrInvalid unless memory is empty, or CUDA device memory that this process can use.
// Direct calls take anything else for host memory, so check a pointer that you cannot vouch for.
func CheckDeviceMemory(memory []byte) error {
	device, err := gpu.Find(memory)
	if err != nil {
		return errorf(ErrInvalid, "%v", err)
	}
	if device == nil && len(memory) > 0 {
		return errorf(ErrInvalid, "%#x is not CUDA device memory in this process; it may be freed, another vendor's, or from before a fork", addressOf(memory))
	}
	return nil
}

func findDevice(memory []byte) (*gpu.Memory, *Error) {
	if !gpu.Loaded() {
		return nil, nil
	}
	device, err := gpu.Find(memory)
	if err != nil {
		return nil, fromInternal(err)
	}
	return device, nil
}

// bringIn faults host memory in, so that the first transfer is as fast as the later ones.
func bringIn(memory []byte) *Error {
	err := advise(memory, unix.MADV_POPULATE_WRITE)
	if errors.Is(err, unix.EINVAL) { // It is read-only, which suits a put, or Linux is older than 5.14.
		err = advise(memory, unix.MADV_POPULATE_READ)
	}
	if err != nil && !errors.Is(err, unix.EINVAL) {
		return errorf(ErrInvalid, "cannot register %d bytes at %p: they are not all mapped, or memory is short (%v)",
			len(memory), unsafe.SliceData(memory), err)
	}
	return nil
}

func addressOf(memory []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(memory))) }

// advise applies advice to the pages that memory touches.
func advise(memory []byte, advice uintptr) error {
	slack := addressOf(memory) % uintptr(os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, addressOf(memory)-slack, uintptr(len(memory))+slack, advice); errno != 0 {
		return errno
	}
	return nil
}

// RegisterDMABuf registers size bytes of a dma-buf from offset on, such as another vendor's GPU memory. Pass
// the registration's Memory, or part of it, to direct calls. The caller keeps fd, and sees to it that the
// device is done with the memory before each call.
func (c *Client) RegisterDMABuf(fd int, offset, size int64, options ...RegisterOption) (*Registration, error) {
	buffer, err := openDMABuf(fd, offset, size)
	if err != nil {
		return nil, err
	}
	return c.register(&Registration{memory: buffer.memory, dmaBuf: buffer}, options)
}

func (c *Client) register(r *Registration, options []RegisterOption) (*Registration, error) {
	var o registerOptions
	for _, option := range options {
		option(&o)
	}
	r.client, r.users, r.requireDirect = c, 1, o.requireDirect
	err := r.pinIn(c.someSession().domain, anyAccess).refusal
	if err == nil && !c.registrations.add(r) {
		err = errClientClosed
	}
	if err != nil {
		r.release()
		return nil, err
	}
	return r, nil
}

// registrations is a client's registered memory.
type registrations struct {
	lock    sync.RWMutex
	all     []*Registration
	closed  bool
	dmaBufs atomic.Int32
}

func (rs *registrations) add(r *Registration) bool {
	rs.lock.Lock()
	defer rs.lock.Unlock()
	if !rs.closed {
		if rs.all = append(rs.all, r); r.dmaBuf != nil {
			rs.dmaBufs.Add(1)
		}
	}
	return !rs.closed
}

func (rs *registrations) remove(r *Registration) {
	rs.lock.Lock()
	defer rs.lock.Unlock()
	if i := slices.Index(rs.all, r); i >= 0 {
		if rs.all = slices.Delete(rs.all, i, i+1); r.dmaBuf != nil {
			rs.dmaBufs.Add(-1)
		}
	}
}

// find returns the newest registration that holds all of memory, or nil. The caller must release it.
func (rs *registrations) find(memory []byte) *Registration {
	rs.lock.RLock()
	defer rs.lock.RUnlock()
	for _, r := range slices.Backward(rs.all) {
		if len(memory) <= len(r.memory) && addressOf(memory)-addressOf(r.memory) <= uintptr(len(r.memory)-len(memory)) {
			r.acquire()
			return r
		}
	}
	return nil
}

// close unpins everything. The registrations are still their owners' to close.
func (rs *registrations) close() {
	rs.lock.Lock()
	defer rs.lock.Unlock()
	for _, r := range rs.all {
		r.unpinWhenIdle()
	}
	rs.all, rs.closed = nil, true
}

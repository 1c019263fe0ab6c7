//go:build cgo

package gputest

// #cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter
// #cgo LDFLAGS: -ldl
// #include <stdlib.h>
// #include "application.h"
import "C"

import (
	"errors"
	"testing"
	"unsafe"
)

// pieceBytes is the step by which PyTorch grows an expandable segment.
const pieceBytes = 20 << 20

func load(library string) error {
	name := C.CString(library)
	defer C.free(unsafe.Pointer(name))
	if why := C.app_load(name); why != nil {
		return errors.New(C.GoString(why))
	}
	return nil
}

func succeed(t testing.TB, result C.cu_result) {
	t.Helper()
	if result != C.K_CUDA_SUCCESS {
		t.Fatalf("the application's own CUDA call failed with %d", result)
	}
}

func pointer(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }
func address(b []byte) C.cu_address   { return C.cu_address(uintptr(pointer(b))) }
func length(b []byte) C.size_t        { return C.size_t(len(b)) }

func bytesAt(start C.cu_address, size int) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(nil, start)), size)
}

// cuda is a context. What it allocates is freed when its test ends.
type cuda struct {
	t       testing.TB
	device  int
	context C.uintptr_t
}

func primaryContext(t testing.TB, device int) cuda {
	var context C.uintptr_t
	succeed(t, C.app_init())
	succeed(t, C.app_primary_context(C.int(device), &context))
	return cuda{t, device, context}
}

func newContext(t testing.TB, device int) cuda {
	var context C.uintptr_t
	succeed(t, C.app_create_context(C.int(device), &context))
	t.Cleanup(func() { succeed(t, C.app_destroy_context(context)) })
	return cuda{t, device, context}
}

// makeCurrent sets the thread's context, to none for a cuda without one.
func (c cuda) makeCurrent() { succeed(c.t, C.app_set_context(c.context)) }

func (c cuda) isCurrent() bool {
	var current C.uintptr_t
	succeed(c.t, C.app_get_context(&current))
	return current == c.context
}

func (c cuda) allocate(size int) []byte        { return c.allocateKind(size, false) }
func (c cuda) allocateManaged(size int) []byte { return c.allocateKind(size, true) }

func (c cuda) allocateKind(size int, managed bool) []byte {
	var start C.cu_address
	succeed(c.t, C.app_allocate(c.context, C.size_t(size), C.bool(managed), &start))
	c.t.Cleanup(func() { succeed(c.t, C.app_free(c.context, start)) })
	return bytesAt(start, size)
}

// segment reserves room for pieces, and maps those that are true.
func (c cuda) segment(forRDMA bool, mapped ...bool) []byte {
	var start C.cu_address
	size := len(mapped) * pieceBytes
	succeed(c.t, C.app_reserve(C.size_t(size), &start))
	c.t.Cleanup(func() { succeed(c.t, C.app_unreserve(start, C.size_t(size))) })
	for i, wanted := range mapped {
		if at := start + C.cu_address(i*pieceBytes); wanted {
			succeed(c.t, C.app_map_piece(C.int(c.device), at, pieceBytes, C.bool(forRDMA)))
			c.t.Cleanup(func() { succeed(c.t, C.app_unmap_piece(at, pieceBytes)) })
		}
	}
	return bytesAt(start, size)
}

func (c cuda) pin(host []byte) {
	succeed(c.t, C.app_pin(c.context, pointer(host), length(host)))
	c.t.Cleanup(func() { succeed(c.t, C.app_unpin(c.context, pointer(host))) })
}

func (c cuda) syncsMemops(device []byte) bool {
	var answer C.unsigned
	succeed(c.t, C.app_syncs_memops(address(device), &answer))
	return answer != 0
}

func (c cuda) write(device, from []byte) {
	succeed(c.t, C.app_write(c.context, address(device), pointer(from), length(from)))
}

// read returns what the GPU sees now. It neither flushes nor waits for other streams.
func (c cuda) read(device []byte) []byte {
	host := make([]byte, len(device))
	succeed(c.t, C.app_read(c.context, pointer(host), address(device), length(device)))
	return host
}

// fillLater stands for a kernel that is still queued.
func (c cuda) fillLater(device []byte, fill byte) {
	succeed(c.t, C.app_fill_later(c.context, address(device), C.uchar(fill), length(device)))
}

func (c cuda) synchronize() { succeed(c.t, C.app_synchronize(c.context)) }

func standinCount(what string) int {
	name := C.CString("standin_" + what)
	defer C.free(unsafe.Pointer(name))
	return int(C.app_standin_count(name))
}

func backDMABuf(fd int, pages []byte) { C.app_back_dma_buf(C.int(fd), pointer(pages)) }

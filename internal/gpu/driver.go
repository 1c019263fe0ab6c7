//go:build cgo

package gpu

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter
#cgo LDFLAGS: -ldl -lpthread
#include "driver.h"
*/
import "C"

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
)

// owner is the context and device that some memory belongs to.
type owner struct{ c C.gpu_owner }

type stream = C.uintptr_t

// The library is never unloaded once it has been seen.
var seen atomic.Bool

// Loaded says whether this process has loaded the CUDA driver. It never loads or initialises it.
func Loaded() bool {
	if seen.Load() {
		return true
	}
	if !C.gpu_loaded() {
		return false
	}
	seen.Store(true)
	return true
}

func check(result C.gpu_result) error {
	code := status.Fail
	switch result.code {
	case C.K_CUDA_SUCCESS:
		return nil
	case C.K_CUDA_ERROR_INVALID_VALUE:
		code = status.Invalid
	case C.K_CUDA_ERROR_NOT_SUPPORTED:
		code = status.NotSupported
	case C.K_CUDA_ERROR_OUT_OF_MEMORY:
		code = status.MaxReached
	}
	return status.Errorf(code, "%s failed with %s (%d)",
		C.GoString(result.call), C.GoString(C.gpu_error_name(result.code)), result.code)
}

func find(address uintptr, size int) (*Memory, error) {
	found := C.gpu_find(C.cu_address(address), C.size_t(size))
	if err := check(found.result); err != nil || found.kind == C.GPU_HOST {
		return nil, err
	}
	if found.kind == C.GPU_OVERRUN {
		return nil, status.Errorf(status.Invalid,
			"the %d bytes at %#x run past the GPU memory that is allocated there (cuPointerGetAttributes)", size, address)
	}
	return &Memory{owner: owner{found.owner}, address: address, size: size, managed: found.kind == C.GPU_MANAGED}, nil
}

func describeDriver(report *Report) error {
	var whyNot [512]C.char
	if !C.gpu_load(&whyNot[0], C.size_t(len(whyNot))) {
		return status.Errorf(status.NotSupported, "%s", C.GoString(&whyNot[0]))
	}
	var version, count C.int
	err := check(C.gpu_start(&version, &count))
	if version > 0 {
		report.Version = fmt.Sprintf("%d.%d", version/1000, version%1000/10)
	}
	if err != nil {
		return err
	}
	for ordinal := range count {
		var device C.gpu_device
		if err := check(C.gpu_describe(ordinal, &device)); err != nil {
			return err
		}
		report.Devices = append(report.Devices,
			Device{Name: C.GoString(&device.name[0]), DMABuf: bool(device.dma_buf), GPUDirect: bool(device.gpu_direct)})
	}
	return nil
}

func first(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

func (o owner) settle() error { return check(C.gpu_settle(o.c)) }

func (o owner) flush() error { return check(C.gpu_flush(o.c)) }

func (o owner) syncMemops(address uintptr) error {
	return check(C.gpu_sync_memops(o.c, C.cu_address(address)))
}

func (o owner) export(address, size uintptr) (int, error) {
	fd := C.int(-1)
	err := check(C.gpu_export(o.c, C.cu_address(address), C.size_t(size), &fd))
	return int(fd), err
}

func (o owner) copy(address uintptr, host []byte, way direction) error {
	return check(C.gpu_copy(o.c, C.cu_address(address), first(host), C.size_t(len(host)), C.bool(way)))
}

func (o owner) pin(host []byte) error { return check(C.gpu_pin(o.c, first(host), C.size_t(len(host)))) }

func (o owner) openStream() (stream, error) {
	var s stream
	err := check(C.gpu_stream_open(o.c, &s))
	return s, err
}

func (o owner) copyNext(s stream, address uintptr, host []byte, way direction) error {
	return check(C.gpu_stream_next(o.c, s, C.cu_address(address), first(host), C.size_t(len(host)), C.bool(way)))
}

func (o owner) closeStream(s stream) error { return check(C.gpu_stream_close(o.c, s)) }

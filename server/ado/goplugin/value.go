package goplugin

// #include "bridge.h"
import "C"

import (
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// value implements ado.Value. Once it has ended, the methods that cannot fail return zero.
type value struct {
	work   *work
	handle C.mcas_ado_value_t
}

func (v value) Len() int {
	var length C.uint64_t
	C.mcas_ado_length(v.work.c, v.handle, &length)
	return int(length)
}

func (v value) ID() ado.MemoryID {
	var id C.uint64_t
	C.mcas_ado_memory_id(v.work.c, v.handle, &id)
	return ado.MemoryID(id)
}

func (v value) Bytes() []byte {
	data, _ := v.read(0, C.MCAS_ADO_TO_END)
	return data
}

func (v value) Edit() ([]byte, error) { return v.edit(0, C.MCAS_ADO_TO_END) }

func (v value) ReadRange(offset, length int) ([]byte, error) { return part(offset, length, v.read) }

func (v value) EditRange(offset, length int) ([]byte, error) { return part(offset, length, v.edit) }

func part(offset, length int, method func(offset, length C.uint64_t) ([]byte, error)) ([]byte, error) {
	if offset < 0 || length < 0 {
		return nil, status.Errorf(status.OutOfBounds, "%d bytes at offset %d are not within the value", length, offset)
	}
	return method(C.uint64_t(offset), C.uint64_t(length))
}

func (v value) read(offset, length C.uint64_t) ([]byte, error) {
	var data C.mcas_bytes_t
	err := v.work.check(C.mcas_ado_read(v.work.c, v.handle, offset, length, &data)) //nolint:gocritic // It is about cgo's code.
	return view(data), err
}

func (v value) edit(offset, length C.uint64_t) ([]byte, error) {
	var data C.mcas_buffer_t
	err := v.work.check(C.mcas_ado_edit(v.work.c, v.handle, offset, length, &data)) //nolint:gocritic // It is about cgo's code.
	return unsafe.Slice((*byte)(data.data), data.length), err
}

func (v value) Resize(length int) error {
	if err := checkSign("a length", int64(length)); err != nil {
		return err
	}
	return v.work.check(C.mcas_ado_resize(v.work.c, v.handle, C.uint64_t(length)))
}

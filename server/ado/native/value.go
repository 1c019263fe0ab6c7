package native

// #include "bridge.h"
import "C"

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// serveValue runs a callback that learns something about a value, and writes that to out.
func serveValue[T any](number C.mcas_ado_call_t, handle C.mcas_ado_value_t, out *T, learn func(ado.Value) (T, error)) C.mcas_status_t {
	return serve(number, func(c *call) error {
		value, err := c.value(handle)
		if err != nil {
			return err
		}
		return deliver(out, value, learn)
	})
}

// deliver does nothing unless there is a place for the result.
func deliver[S, T any](out *T, subject S, learn func(S) (T, error)) error {
	if out == nil {
		return errNullOutput
	}
	result, err := learn(subject)
	if err == nil {
		*out = result
	}
	return err
}

//export nativeMemoryID
func nativeMemoryID(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, out *C.uint64_t) C.mcas_status_t {
	return serveValue(number, handle, out, func(value ado.Value) (C.uint64_t, error) { return C.uint64_t(value.ID()), nil })
}

//export nativeLength
func nativeLength(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, out *C.uint64_t) C.mcas_status_t {
	return serveValue(number, handle, out, func(value ado.Value) (C.uint64_t, error) { return C.uint64_t(value.Len()), nil })
}

func part(value ado.Value, offset, length C.uint64_t, method func(ado.Value, int, int) ([]byte, error)) ([]byte, error) {
	if length == C.MCAS_ADO_TO_END {
		whole := C.uint64_t(value.Len())
		length = whole - min(whole, offset)
	}
	if err := checkRange(offset, length); err != nil {
		return nil, err
	}
	return method(value, int(offset), int(length))
}

//export nativeRead
func nativeRead(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, offset, length C.uint64_t, out *C.mcas_bytes_t) C.mcas_status_t {
	return serveValue(number, handle, out, func(value ado.Value) (C.mcas_bytes_t, error) {
		data, err := part(value, offset, length, ado.Value.ReadRange)
		return lend(data), err
	})
}

//export nativeEdit
func nativeEdit(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, offset, length C.uint64_t, out *C.mcas_buffer_t) C.mcas_status_t {
	return serveValue(number, handle, out, func(value ado.Value) (C.mcas_buffer_t, error) {
		data, err := part(value, offset, length, ado.Value.EditRange)
		return lendForWriting(data), err
	})
}

//export nativeResize
func nativeResize(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, length C.uint64_t) C.mcas_status_t {
	return serve(number, func(c *call) error {
		value, err := c.value(handle)
		if err == nil {
			err = checkSize(length)
		}
		if err != nil {
			return err
		}
		return value.Resize(int(length))
	})
}

//export nativeStatTensor
func nativeStatTensor(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, out *C.mcas_tensor_info_t, offset *C.uint64_t) C.mcas_status_t {
	return serveValue(number, handle, offset, func(value ado.Value) (C.uint64_t, error) {
		switch {
		case out == nil:
			return 0, errNullOutput
		case out.struct_size < firstTensorInfoSize:
			return 0, status.Errorf(status.Invalid, "struct_size is %d, and must be at least %d", out.struct_size, firstTensorInfoSize)
		}
		info, start, err := ado.StatTensor(value)
		if err != nil {
			return 0, err
		}
		// Field by field, since an older plugin's struct may be shorter than ours.
		out.length, out.rank = C.uint64_t(value.Len()-start), C.uint64_t(len(info.Shape))
		clear(out.dtype[:])
		clear(out.shape[:])
		for i := range len(info.DType) {
			out.dtype[i] = C.char(info.DType[i])
		}
		for i, extent := range info.Shape {
			out.shape[i] = C.int64_t(extent)
		}
		return C.uint64_t(start), nil
	})
}

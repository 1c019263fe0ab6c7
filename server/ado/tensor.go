package ado

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
)

// TensorInfo is a tensor's element type, such as "float32", and its shape.
type TensorInfo struct {
	DType string
	Shape []int64
}

// StatTensor describes a value that PutTensor stored. Its elements, little-endian and in row-major order, run from
// offset to the value's end. Any other value gives ErrTensorMismatch.
func StatTensor(value Value) (info TensorInfo, offset int, err error) {
	if value == nil {
		return info, 0, status.Errorf(status.Invalid, "a tensor needs a value, and this call has none")
	}
	head, err := value.ReadRange(0, min(value.Len(), tensor.MaxHeader))
	if err != nil {
		return info, 0, err
	}
	parsed, err := tensor.Parse(head)
	if err != nil {
		return info, 0, status.Errorf(status.TensorMismatch, "the value is not a tensor: %v", err)
	}
	size, _ := parsed.Size() // Parse has checked it.
	offset = len(parsed.Header())
	if have := value.Len() - offset; have != int(size) {
		return info, 0, status.Errorf(status.TensorMismatch, "the value is not a tensor: %v takes %d bytes, and it has %d", parsed, size, have)
	}
	return TensorInfo(parsed), offset, nil
}

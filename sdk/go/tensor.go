package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/internal/wire"
)

// MaxTensorRank is the most dimensions that a tensor can have.
const MaxTensorRank = tensor.MaxRank

// TensorInfo describes a tensor whose elements are little-endian and in row-major order, with no gaps.
type TensorInfo struct {
	// DType is bool, int8 to int64, uint8 to uint64, float16, bfloat16, float32, float64, complex64,
	// complex128, float8_e4m3fn, float8_e4m3fnuz, float8_e5m2, float8_e5m2fnuz or float8_e8m0fnu.
	DType string
	Shape []int64
}

// Size returns the length of the tensor's elements in bytes.
func (t TensorInfo) Size() (int64, error) {
	size, err := tensor.Info(t).Size()
	if err != nil {
		return 0, fromInternal(err)
	}
	return size, nil
}

func (t TensorInfo) header(elements []byte) ([]byte, error) {
	size, err := t.Size()
	if err != nil {
		return nil, err
	}
	if size != int64(len(elements)) {
		return nil, errorf(ErrInvalid, "a tensor of %v has %d bytes, but the buffer has %d", tensor.Info(t), size, len(elements))
	}
	return tensor.Info(t).Header(), nil
}

// PutTensor stores a tensor as one value: a short header and then the elements.
func (p *Pool) PutTensor(ctx context.Context, key string, info TensorInfo, elements []byte, flags ...WriteFlag) error {
	header, err := info.header(elements)
	if err != nil {
		return err
	}
	return p.PutGather(ctx, key, [][]byte{header, elements}, flags...)
}

// StatTensor describes the tensor under key. It fails with ErrTensorMismatch if the value is not one.
func (p *Pool) StatTensor(ctx context.Context, key string) (TensorInfo, error) {
	var ops [1]op
	ops[0].about(wire.OpGetRange, key)
	header := make([]byte, tensor.MaxHeader)
	ops[0].get(header, nil, wire.FlagClip)
	if err := p.client.one(ctx, p, &ops); err != nil {
		return TensorInfo{}, err
	}
	info, err := tensor.Parse(header[:ops[0].length])
	if err != nil {
		// A range of a long value comes unverified, so this may be damage. The shard checks before it says "mismatch".
		ops[0] = op{}
		ops[0].about(wire.OpGetAfter, key)
		ops[0].get(nil, nil, 0)
		if damage := p.client.one(ctx, p, &ops); damage != nil && damage.Status != ErrTensorMismatch {
			return TensorInfo{}, damage
		}
		return TensorInfo{}, errorf(ErrTensorMismatch, "the value of key %s is not a tensor: %v", status.Quote(key), err)
	}
	return TensorInfo(info), nil
}

// GetTensor moves the elements of the tensor under key straight into elements. Unless the stored tensor
// has exactly the type and shape in info, it fails with ErrTensorMismatch and leaves elements alone.
func (p *Pool) GetTensor(ctx context.Context, key string, info TensorInfo, elements []byte) error {
	header, err := info.header(elements)
	if err != nil {
		return err
	}
	var ops [1]op
	ops[0].about(wire.OpGetAfter, key)
	ops[0].body = header
	ops[0].get(elements, nil, wire.FlagDirect)
	if err := p.client.one(ctx, p, &ops); err == nil || err.Status != ErrTensorMismatch {
		return err.orNil()
	}
	stored, err := p.StatTensor(ctx, key)
	if err != nil {
		return err
	}
	return errorf(ErrTensorMismatch, "key %s does not hold a whole tensor of %v; its header says %v",
		status.Quote(key), tensor.Info(info), tensor.Info(stored))
}

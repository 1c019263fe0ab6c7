// Package tensor computes on the tensors that Pool.PutTensor stores, on a server that has the tensor plugin.
//
// Any other value gives mcas.ErrTensorMismatch, and a server without the plugin mcas.ErrNotSupported. A row is
// what an index along the first dimension selects; an index that is negative or too high gives mcas.ErrOutOfBounds.
package tensor

import (
	"context"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/tensor"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/internal/adapter"
)

// Tensors is the tensors of a pool. It is safe for concurrent use.
type Tensors struct{ pool *mcas.Pool }

// New returns the tensors of pool.
func New(pool *mcas.Pool) *Tensors { return &Tensors{pool} }

// Sum adds all elements. Floats are added as float64. Integers are added exactly, and a sum that needs more than
// 64 bits gives mcas.ErrOutOfBounds.
func (t *Tensors) Sum(ctx context.Context, key string) (Number, error) {
	return t.reduce(ctx, key, schema.OperationSum)
}

// Min returns the lowest element, or NaN if there is one. An empty tensor gives mcas.ErrInvalid.
func (t *Tensors) Min(ctx context.Context, key string) (Number, error) {
	return t.reduce(ctx, key, schema.OperationMin)
}

// Max is the same for the highest.
func (t *Tensors) Max(ctx context.Context, key string) (Number, error) {
	return t.reduce(ctx, key, schema.OperationMax)
}

// Mean returns the mean of all elements, or NaN if there are none.
func (t *Tensors) Mean(ctx context.Context, key string) (float64, error) {
	mean, err := t.reduce(ctx, key, schema.OperationMean)
	return mean.Float64(), err
}

// Gather returns a tensor with the row of each index, in their order.
func (t *Tensors) Gather(ctx context.Context, key string, indices []int64) (mcas.TensorInfo, []byte, error) {
	reply, elements, err := t.invoke(ctx, key, personality.TensorRequest{Operation: schema.OperationGather, Indices: indices}, mcas.ADOReadOnly)
	if err != nil {
		return mcas.TensorInfo{}, nil, err
	}
	if size, err := reply.Rows.Size(); err != nil || size != int64(len(elements)) {
		return mcas.TensorInfo{}, nil, adapter.Errorf(mcas.ErrProtocol, "the %d bytes from the tensor plugin do not fit their type and shape", len(elements))
	}
	return mcas.TensorInfo(reply.Rows), elements, nil
}

// AddRows adds rows in place, all or none. They must have the type and shape that Gather would return, and fit in
// mcas.MaxADORequestLength with the indices. An index that comes twice gets both its rows. An integer that would
// overflow gives mcas.ErrOutOfBounds.
func (t *Tensors) AddRows(ctx context.Context, key string, indices []int64, rows mcas.TensorInfo, elements []byte) error {
	if _, err := rows.Size(); err != nil {
		return err
	}
	_, _, err := t.invoke(ctx, key, personality.TensorRequest{
		Operation: schema.OperationAddRows, Indices: indices, Rows: tensor.Info(rows), Elements: elements,
	}, 0)
	return err
}

func (t *Tensors) reduce(ctx context.Context, key string, operation schema.Operation) (Number, error) {
	reply, _, err := t.invoke(ctx, key, personality.TensorRequest{Operation: operation}, mcas.ADOReadOnly)
	return Number{reply.Kind, reply.Bits}, err
}

func (t *Tensors) invoke(ctx context.Context, key string, request personality.TensorRequest, flags mcas.ADOFlag) (reply personality.TensorReply, rows []byte, err error) {
	if size := 8*len(request.Indices) + len(request.Elements); size > mcas.MaxADORequestLength {
		return reply, nil, adapter.Errorf(mcas.ErrTooLarge, "%d bytes of indices and rows are over the limit of %d; send fewer at once", size, mcas.MaxADORequestLength)
	}
	responses, err := t.pool.InvokeADO(ctx, key, request.Marshal(), 0, flags)
	if err != nil {
		return reply, nil, err
	}
	rows, err = adapter.Reply(personality.Tensor, responses, reply.Unmarshal, request.Operation == schema.OperationGather)
	return reply, rows, err
}

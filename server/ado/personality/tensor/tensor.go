// Package tensor is the plugin that computes on stored tensors: it reduces them, gathers rows and adds to rows.
package tensor

import (
	"fmt"
	"slices"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/server/ado"
)

const maxKeptBuffer = 16 << 20

type plugin struct {
	gathered []byte // kept between calls, since fresh memory costs more than the copy into it
}

// Launch makes the plugin. It has no parameters.
func Launch(ado.Launch) (ado.Plugin, error) { return new(plugin), nil }

func (p *plugin) DoWork(work ado.Work) error {
	if work.Signal() != ado.NoSignal || !personality.Tensor.Owns(work.Request()) {
		return nil
	}
	var request personality.TensorRequest
	if err := request.Unmarshal(work.Request()); err != nil {
		return err
	}
	if work.Detached() != nil {
		return status.Errorf(status.Invalid, "the tensor plugin takes no detached value")
	}
	t, err := open(work)
	if err != nil {
		return err
	}
	var reply personality.TensorReply
	switch request.Operation {
	case schema.OperationSum, schema.OperationMin, schema.OperationMax, schema.OperationMean:
		reply, err = t.reduce(request.Operation)
	case schema.OperationAddRows:
		err = t.addRows(request)
	case schema.OperationGather:
		return p.gather(work, t, request.Indices)
	default:
		err = status.Errorf(status.NotSupported, "the tensor plugin has no operation %d; the server may be older than the client", request.Operation)
	}
	if err != nil {
		return err
	}
	return work.Respond(reply.Marshal())
}

// stored is a value that holds a whole tensor.
type stored struct {
	tensor.Info
	value       ado.Value
	start, size int // of the elements
}

func open(work ado.Work) (stored, error) {
	t := stored{value: work.Value()}
	if t.value == nil {
		return t, status.Errorf(status.Invalid, "the empty key cannot name a tensor in a call")
	}
	info, start, err := ado.StatTensor(t.value)
	if err != nil {
		return t, fmt.Errorf("key %s: %w", status.Quote(work.Key()), err)
	}
	t.Info, t.start, t.size = tensor.Info(info), start, t.value.Len()-start
	return t, nil
}

// rows checks the indices, and describes the tensor that their rows make together.
func (t stored) rows(indices []int64) (rows tensor.Info, rowSize int, err error) {
	if len(t.Shape) == 0 {
		return rows, 0, status.Errorf(status.TensorMismatch, "a tensor with no dimensions has no rows")
	}
	for _, index := range indices {
		if index < 0 || index >= t.Shape[0] {
			return rows, 0, status.Errorf(status.OutOfBounds, "a tensor of %v has no row %d", t.Info, index)
		}
	}
	rows = tensor.Info{DType: t.DType, Shape: slices.Clone(t.Shape)}
	rows.Shape[0] = int64(len(indices))
	return rows, t.size / int(max(t.Shape[0], 1)), nil
}

func (p *plugin) gather(work ado.Work, t stored, indices []int64) error {
	rows, rowSize, err := t.rows(indices)
	if err != nil {
		return err
	}
	if rowSize > 0 && len(indices) > personality.MaxPayload/rowSize {
		return status.Errorf(status.TooLarge, "%d rows of %d bytes are over the limit of %d bytes; gather fewer at once", len(indices), rowSize, personality.MaxPayload)
	}
	gathered := slices.Grow(p.gathered[:0], len(indices)*rowSize)
	if cap(gathered) <= maxKeptBuffer {
		p.gathered = gathered
	}
	for _, index := range indices {
		row, err := t.value.ReadRange(t.start+int(index)*rowSize, rowSize)
		if err != nil {
			return err
		}
		gathered = append(gathered, row...)
	}
	if err := work.Respond(personality.TensorReply{Rows: rows}.Marshal()); err != nil {
		return err
	}
	return work.Respond(gathered)
}

// addRows may fail half done, because a call that fails changes nothing.
func (t stored) addRows(request personality.TensorRequest) error {
	add := dtypes[t.DType].add
	if add == nil {
		return status.Errorf(status.NotSupported, "rows of %s cannot be added; store the tensor in a wider type", t.DType)
	}
	rows, rowSize, err := t.rows(request.Indices)
	if err != nil {
		return err
	}
	if request.Rows.DType != rows.DType || !slices.Equal(request.Rows.Shape, rows.Shape) {
		return status.Errorf(status.TensorMismatch, "the rows to add must be %v, not %s%v", rows, status.Printable([]byte(request.Rows.DType)), request.Rows.Shape)
	}
	if size, err := rows.Size(); err != nil || size != int64(len(request.Elements)) {
		return status.Errorf(status.Invalid, "rows of %v cannot have %d bytes", rows, len(request.Elements))
	}
	for i, index := range request.Indices {
		row, err := t.value.EditRange(t.start+int(index)*rowSize, rowSize)
		if err != nil {
			return err
		}
		if !add(row, request.Elements[i*rowSize:][:rowSize]) {
			return status.Errorf(status.OutOfBounds, "adding to row %d overflows %s, so nothing was added", index, t.DType)
		}
	}
	return nil
}

func (t stored) reduce(operation schema.Operation) (reply personality.TensorReply, err error) {
	reducer := dtypes[t.DType].reducer
	if reducer == nil {
		return reply, status.Errorf(status.NotSupported, "a sum, minimum, maximum or mean needs real numbers, not %s", t.DType)
	}
	elements, err := t.value.ReadRange(t.start, t.size)
	switch {
	case err != nil:
		return reply, err
	case operation == schema.OperationSum:
		return reducer.sum(elements)
	case operation == schema.OperationMean:
		return floatReply(reducer.mean(elements)), nil
	case t.size == 0:
		return reply, status.Errorf(status.Invalid, "a tensor of %v is empty, so it has no minimum or maximum", t.Info)
	}
	return reducer.extreme(elements, operation == schema.OperationMax), nil
}

package personality

import (
	"slices"

	flatbuffers "github.com/google/flatbuffers/go"

	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/tensor"
)

// TensorRequest is a request to the tensor plugin.
type TensorRequest struct {
	Operation schema.Operation
	Indices   []int64
	Rows      tensor.Info
	Elements  []byte
}

// Marshal encodes m.
func (m TensorRequest) Marshal() []byte {
	b := flatbuffers.NewBuilder(128 + len(m.Elements) + 8*(len(m.Indices)+len(m.Rows.Shape)))
	elements, indices := b.CreateByteVector(m.Elements), buildLongs(b, m.Indices)
	dtype, shape := b.CreateString(m.Rows.DType), buildLongs(b, m.Rows.Shape)
	schema.RequestStart(b)
	schema.RequestAddElements(b, elements)
	schema.RequestAddIndices(b, indices)
	schema.RequestAddDtype(b, dtype)
	schema.RequestAddShape(b, shape)
	schema.RequestAddOperation(b, m.Operation)
	return Tensor.finish(b, schema.RequestEnd(b))
}

// Unmarshal decodes an untrusted message. Elements stays part of it.
func (m *TensorRequest) Unmarshal(message []byte) error {
	return Tensor.readRequest(message, func(root flatbuffers.Table) {
		var t schema.Request
		t.Init(root.Bytes, root.Pos)
		*m = TensorRequest{
			Operation: t.Operation(), Indices: readLongs(t.IndicesLength(), len(message)/8, t.Indices),
			Rows:     tensor.Info{DType: string(t.Dtype()), Shape: readLongs(t.ShapeLength(), tensor.MaxRank, t.Shape)},
			Elements: t.ElementsBytes()[:t.ElementsLength()], // Bytes that lie outside would read as none.
		}
	})
}

// TensorReply answers a TensorRequest.
type TensorReply struct {
	Kind schema.Kind
	Bits uint64
	Rows tensor.Info
}

// Marshal encodes m.
func (m TensorReply) Marshal() []byte {
	b := flatbuffers.NewBuilder(128)
	dtype, shape := b.CreateString(m.Rows.DType), buildLongs(b, m.Rows.Shape)
	schema.ReplyStart(b)
	schema.ReplyAddBits(b, m.Bits)
	schema.ReplyAddDtype(b, dtype)
	schema.ReplyAddShape(b, shape)
	schema.ReplyAddKind(b, m.Kind)
	return Tensor.finish(b, schema.ReplyEnd(b))
}

// Unmarshal decodes an untrusted message.
func (m *TensorReply) Unmarshal(message []byte) error {
	return Tensor.readReply(message, func(root flatbuffers.Table) {
		var t schema.Reply
		t.Init(root.Bytes, root.Pos)
		rows := tensor.Info{DType: string(t.Dtype()), Shape: readLongs(t.ShapeLength(), tensor.MaxRank, t.Shape)}
		*m = TensorReply{t.Kind(), t.Bits(), rows}
	})
}

func buildLongs(b *flatbuffers.Builder, numbers []int64) flatbuffers.UOffsetT {
	b.StartVector(8, len(numbers), 8)
	for _, n := range slices.Backward(numbers) {
		b.PlaceInt64(n)
	}
	return b.EndVector(len(numbers))
}

func readLongs(length, limit int, element func(int) int64) []int64 {
	if length > limit {
		panic("vector is too long")
	}
	numbers := make([]int64, length)
	for i := range numbers {
		numbers[i] = element(i)
	}
	return numbers
}

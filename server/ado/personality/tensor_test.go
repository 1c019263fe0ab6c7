package personality_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	format "github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/sdk/go/tensor"
	"github.com/mcas-go/mcas/sdk/go/versioning"
)

// The Python package's tests compare every type and operation with NumPy.

func shaped(dtype string, shape ...int64) mcas.TensorInfo {
	return mcas.TensorInfo{DType: dtype, Shape: shape}
}

func encode[T any](elements ...T) []byte {
	encoded, err := binary.Append(nil, binary.LittleEndian, elements)
	if err != nil {
		panic(err)
	}
	return encoded
}

func TestReductionsKeepTheirType(t *testing.T) {
	pool := startInMemory(t, allPlugins...).pool
	tensors := tensor.New(pool)
	for _, c := range []struct {
		dtype         string
		elements      []byte
		sum, min, max any
		mean          float64
	}{
		{"float32", encode[float32](1.5, -4, 10), 7.5, -4.0, 10.0, 2.5},
		{"int8", encode[int8](-128, -128, 1), int64(-255), int64(-128), int64(1), -85},
		{"int64", encode[int64](math.MaxInt64, 4, math.MinInt64), int64(3), int64(math.MinInt64), int64(math.MaxInt64), 1},
		{"uint64", encode[uint64](math.MaxUint64-1, 1, 0), uint64(math.MaxUint64), uint64(0), uint64(math.MaxUint64 - 1), math.MaxUint64 / 3},
	} {
		check(t, pool.PutTensor(ctx, "t", shaped(c.dtype, 3), c.elements))
		sum := get(tensors.Sum(ctx, "t"))(t)
		wantEqual(t, sum.Value(), c.sum)
		wantEqual(t, sum.String(), fmt.Sprint(c.sum))
		wantEqual(t, sum.Float64()/3, c.mean)
		wantEqual(t, get(tensors.Min(ctx, "t"))(t).Value(), c.min)
		wantEqual(t, get(tensors.Max(ctx, "t"))(t).Value(), c.max)
		wantEqual(t, get(tensors.Mean(ctx, "t"))(t), c.mean)
	}
}

func TestAddedRowsOutliveARestart(t *testing.T) {
	eachBackend(t, func(t *testing.T, r rig) {
		tensors, empty := tensor.New(r.pool), r.used(t)
		for _, count := range []int64{3, 1000, 1 << 20} { // replaced whole, or patched
			last := count - 1
			check(t, r.pool.PutTensor(ctx, "t", shaped("int32", count, 2), make([]byte, 8*count)))
			check(t, tensors.AddRows(ctx, "t", []int64{last, 0, last}, shaped("int32", 3, 2), encode[int32](1, 2, 3, 4, 10, 20)))
			err := tensors.AddRows(ctx, "t", []int64{1, 0}, shaped("int32", 2, 2), encode[int32](5, 5, 5, math.MaxInt32))
			wantError(t, err, mcas.ErrOutOfBounds, "row 0 overflows int32")
			for range 2 {
				info, rows, err := tensors.Gather(ctx, "t", []int64{last, 1, 0, 0})
				check(t, err)
				wantEqual(t, fmt.Sprint(info), fmt.Sprint(shaped("int32", 4, 2)))
				wantEqual(t, string(rows), string(encode[int32](11, 22, 0, 0, 3, 4, 3, 4)))
				wantEqual(t, get(tensors.Sum(ctx, "t"))(t).Float64(), 40)
				r.restart(t)
			}
		}
		check(t, r.pool.Erase(ctx, "t"))
		wantEqual(t, r.used(t), empty)
	})
}

func TestTensorRefusals(t *testing.T) {
	pool := startInMemory(t, allPlugins...).pool
	tensors, row := tensor.New(pool), shaped("uint8", 1, 1<<20)
	check(t, pool.PutTensor(ctx, "t", row, make([]byte, 1<<20)))
	check(t, pool.Put(ctx, "cut", get(pool.Get(ctx, "t"))(t)[:1000]))
	check(t, pool.Put(ctx, "text", []byte("text")))
	gather := func(indices ...int64) error {
		_, _, err := tensors.Gather(ctx, "t", indices)
		return err
	}
	wantError(t, errorOf(tensors.Sum(ctx, "missing")), mcas.ErrKeyNotFound, "")
	wantError(t, errorOf(tensors.Sum(ctx, "")), mcas.ErrInvalid, "empty key")
	wantError(t, errorOf(tensors.Sum(ctx, "text")), mcas.ErrTensorMismatch, "no tensor header")
	wantError(t, errorOf(tensors.Sum(ctx, "cut")), mcas.ErrTensorMismatch, "and it has 936")
	wantError(t, gather(0, 1), mcas.ErrOutOfBounds, "no row 1")
	wantError(t, gather(-1), mcas.ErrOutOfBounds, "no row -1")
	wantError(t, gather(make([]int64, 1024)...), mcas.ErrTooLarge, "gather fewer")
	wantError(t, gather(make([]int64, 8<<20+1)...), mcas.ErrTooLarge, "send fewer")
	wantError(t, tensors.AddRows(ctx, "t", []int64{0}, shaped("uint8", 1, 1), []byte{1}), mcas.ErrTensorMismatch, "must be uint8[1 1048576]")
	wantError(t, tensors.AddRows(ctx, "t", []int64{0}, row, []byte{1}), mcas.ErrInvalid, "cannot have 1 bytes")
	wantError(t, tensors.AddRows(ctx, "missing", nil, row, nil), mcas.ErrKeyNotFound, "")

	request := personality.TensorRequest{Operation: schema.OperationAddRows, Indices: []int64{0}, Rows: format.Info(row), Elements: make([]byte, 1<<20)}.Marshal()
	wantError(t, errorOf(pool.InvokeADO(ctx, "t", request, 0, mcas.ADOReadOnly)), mcas.ErrReadOnly, "")
	wantError(t, errorOf(pool.InvokeADO(ctx, "t", request[:len(request)-1], 0)), mcas.ErrInvalid, "outside itself")
	wantError(t, errorOf(pool.InvokeADO(ctx, "t", personality.TensorRequest{Operation: 99}.Marshal(), 0)), mcas.ErrNotSupported, "no operation 99")
}

func TestPassthruAnswersNothingAndAdaptersSayWhatIsMissing(t *testing.T) {
	r := startInMemory(t, "--ado", "passthru")
	wantEqual(t, len(get(r.pool.InvokeADO(ctx, "key", []byte("request"), 8))(t)), 0)
	used := r.used(t)
	wantError(t, errorOf(tensor.New(r.pool).Sum(ctx, "key")), mcas.ErrNotSupported, "tensor plugin is not configured")
	wantError(t, versioning.New(r.pool).Put(ctx, "new", numbered(3)), mcas.ErrNotSupported, "versioning plugin is not configured")
	wantEqual(t, r.used(t), used)
}

func BenchmarkRows(b *testing.B) {
	const rows, width, chosen = 100_000, 128, 1000
	r := start(b, testserver.Options{Durability: "process", Flags: []string{"--ado", "tensor"}})
	check(b, r.pool.PutTensor(ctx, "t", shaped("float32", rows, width), make([]byte, 4*rows*width)))
	tensors, indices, ones := tensor.New(r.pool), make([]int64, chosen), encode(slices.Repeat([]float32{1}, chosen*width)...)
	for i := range indices {
		indices[i] = int64(i * 7919 % rows)
	}
	b.Run("gather", func(b *testing.B) {
		for b.Loop() {
			_, _, err := tensors.Gather(ctx, "t", indices)
			check(b, err)
		}
	})
	b.Run("add", func(b *testing.B) {
		for b.Loop() {
			check(b, tensors.AddRows(ctx, "t", indices, shaped("float32", chosen, width), ones))
		}
	})
}

package tensor

import (
	"bytes"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/tensor"
	"github.com/mcas-go/mcas/server/ado"
)

// value has only the methods that keep a call cheap.
type value struct {
	ado.Value
	bytes []byte
}

func (v value) Len() int                            { return len(v.bytes) }
func (v value) ReadRange(at, n int) ([]byte, error) { return v.bytes[at : at+n : len(v.bytes)], nil }
func (v value) EditRange(at, n int) ([]byte, error) { return v.ReadRange(at, n) }

type call struct {
	ado.Work
	request, value []byte
	responses      [][]byte
}

func (*call) Key() string         { return "key" }
func (*call) Signal() ado.Signal  { return ado.NoSignal }
func (*call) Detached() ado.Value { return nil }
func (c *call) Request() []byte   { return c.request }
func (c *call) Value() ado.Value  { return value{bytes: c.value} }

func (c *call) Respond(data []byte) error {
	c.responses = append(c.responses, bytes.Clone(data))
	return nil
}

func FuzzCall(f *testing.F) {
	for _, name := range slices.Sorted(maps.Keys(dtypes)) {
		info := tensor.Info{DType: name, Shape: []int64{2, 3}}
		size, _ := info.Size()
		elements := bytes.Repeat([]byte{0x3c}, int(size))
		for operation := range schema.OperationAddRows + 1 {
			request := personality.TensorRequest{Operation: operation, Indices: []int64{1, 1}, Rows: info, Elements: elements}
			f.Add(request.Marshal(), append(info.Header(), elements...))
			f.Add(request.Marshal(), tensor.Info{DType: name, Shape: []int64{math.MaxInt64, 0, math.MaxInt64}}.Header())
		}
	}
	f.Fuzz(func(t *testing.T, request, stored []byte) {
		c := &call{request: request, value: bytes.Clone(stored)}
		err := new(plugin).DoWork(c)
		if answered := len(c.responses) > 0; answered != (err == nil && personality.Tensor.Owns(request)) || status.Of(err) == status.Fail {
			t.Fatalf("got %d responses and %v", len(c.responses), err)
		}
		if info, err := tensor.Parse(stored); err == nil && !bytes.HasPrefix(c.value, info.Header()) {
			t.Fatal("the header has changed")
		}
	})
}

func TestExtremesAreFoundInEveryPlace(t *testing.T) {
	for length := 1; length < 20; length++ {
		for at := range length {
			for _, special := range []float64{-1, 1, math.NaN()} {
				elements := make([]float64, length)
				elements[at] = special
				got := []float64{extremeOf(elements, false), extremeOf(elements, true)}
				if want := []float64{slices.Min(elements), slices.Max(elements)}; slices.Compare(got, want) != 0 {
					t.Fatalf("got %v for %v", got, elements)
				}
			}
		}
	}
}

func TestNarrowingRoundsToNearestEven(t *testing.T) {
	for _, c := range []struct {
		table  *values
		narrow func(float32) uint16
	}{{float16Values(), toFloat16}, {bfloat16Values(), toBfloat16}} {
		for code := uint16(0); !math.IsInf(float64(c.table[code+1]), 0); code++ {
			low, high := c.table[code], c.table[code+1]
			middle := low + (high-low)/2
			for f, want := range map[float32]uint16{
				low: code, math.Nextafter32(middle, low): code, middle: code + code%2, math.Nextafter32(middle, high): code + 1,
			} {
				if c.narrow(f) != want || c.narrow(-f) != want|0x8000 {
					t.Fatalf("%g became %#x instead of %#x", f, c.narrow(f), want)
				}
			}
		}
	}
}

func BenchmarkLoops(b *testing.B) {
	elements, random := make([]byte, 16<<20), rand.New(rand.NewPCG(1, 1))
	for i := range elements {
		elements[i] = byte(random.Uint32()) &^ 0x40 // No float is NaN then.
	}
	for _, name := range []string{"int8", "int64", "float16", "bfloat16", "float32", "float64"} {
		loops, zeros := dtypes[name], make([]byte, len(elements))
		run := func(operation string, loop func()) {
			b.Run(name+"/"+operation, func(b *testing.B) {
				for b.SetBytes(int64(len(elements))); b.Loop(); {
					loop()
				}
			})
		}
		run("mean", func() { loops.reducer.mean(elements) })
		run("max", func() { loops.reducer.extreme(elements, true) })
		run("add", func() { loops.add(elements, zeros) })
	}
}

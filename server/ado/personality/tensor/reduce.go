package tensor

import (
	"bytes"
	"math"
	"math/big"
	"slices"

	"github.com/mcas-go/mcas/internal/personality"
	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
	"github.com/mcas-go/mcas/internal/status"
)

// reducer makes one number of elements. The loops take four at a time, so that each step need not wait for the
// one before.
type reducer interface {
	sum(elements []byte) (personality.TensorReply, error)
	mean(elements []byte) float64
	// extreme needs at least one element.
	extreme(elements []byte, highest bool) personality.TensorReply
}

func floatReply(f float64) personality.TensorReply {
	return personality.TensorReply{Kind: schema.KindFloat, Bits: math.Float64bits(f)}
}

func integerReply[T integer](n T) personality.TensorReply {
	if isSigned[T]() {
		return personality.TensorReply{Kind: schema.KindSigned, Bits: uint64(n)}
	}
	return personality.TensorReply{Kind: schema.KindUnsigned, Bits: uint64(n)}
}

func isSigned[T integer]() bool { return ^T(0) < 0 }

// extremeOf returns the highest or the lowest element, or a NaN if there is one. It compares instead of calling
// min and max, because a branch that is rarely taken is cheaper than their care for NaN.
func extremeOf[T integer | float](elements []T, highest bool) T {
	best := elements[0]
	for len(elements) > 0 {
		if highest {
			for len(elements) > 4 && elements[0] <= best && elements[1] <= best && elements[2] <= best && elements[3] <= best {
				elements = elements[4:]
			}
		} else {
			for len(elements) > 4 && elements[0] >= best && elements[1] >= best && elements[2] >= best && elements[3] >= best {
				elements = elements[4:]
			}
		}
		step := min(len(elements), 4)
		for _, v := range elements[:step] {
			if math.IsNaN(float64(v)) {
				return v
			}
			if highest && v > best || !highest && v < best {
				best = v
			}
		}
		elements = elements[step:]
	}
	return best
}

type integers[T integer] struct{}

// total is exact. Within a block, 64 bits have room for any sum of 32-bit numbers.
func (integers[T]) total(elements []byte) *big.Int {
	const block = 1 << 20
	total, part := new(big.Int), new(big.Int)
	for numbers := range slices.Chunk(view[T](elements), block) {
		var high, low int64
		if sizeOf[T]() == 8 {
			high, low = sumHalves(numbers)
		} else {
			low = sumNarrow(numbers)
		}
		total.Add(total, part.Lsh(part.SetInt64(high), 32)).Add(total, part.SetInt64(low))
	}
	return total
}

func sumHalves[T integer](numbers []T) (high, low int64) {
	for _, v := range numbers {
		if low += int64(uint32(v)); isSigned[T]() {
			high += int64(v) >> 32
		} else {
			high += int64(uint64(v) >> 32)
		}
	}
	return high, low
}

func sumNarrow[T integer](n []T) (sum int64) {
	for ; len(n) > 4; n = n[4:] {
		sum += int64(n[0]) + int64(n[1]) + int64(n[2]) + int64(n[3])
	}
	for _, v := range n {
		sum += int64(v)
	}
	return sum
}

func (r integers[T]) sum(elements []byte) (personality.TensorReply, error) {
	switch total := r.total(elements); {
	case isSigned[T]() && total.IsInt64():
		return integerReply(total.Int64()), nil
	case !isSigned[T]() && total.IsUint64():
		return integerReply(total.Uint64()), nil
	default:
		return personality.TensorReply{}, status.Errorf(status.OutOfBounds, "the sum is %v, which overflows 64 bits", total)
	}
}

func (r integers[T]) mean(elements []byte) float64 {
	if len(elements) == 0 {
		return math.NaN()
	}
	mean, _ := new(big.Rat).SetFrac(r.total(elements), big.NewInt(int64(len(elements)/sizeOf[T]()))).Float64()
	return mean
}

func (integers[T]) extreme(elements []byte, highest bool) personality.TensorReply {
	return integerReply(extremeOf(view[T](elements), highest))
}

// booleans are 1 wherever they are not 0.
type booleans struct{}

func countTrue(elements []byte) int64 { return int64(len(elements) - bytes.Count(elements, []byte{0})) }

func (booleans) sum(elements []byte) (personality.TensorReply, error) {
	return integerReply(countTrue(elements)), nil
}

func (booleans) mean(elements []byte) float64 {
	return float64(countTrue(elements)) / float64(len(elements))
}

func (booleans) extreme(elements []byte, highest bool) personality.TensorReply {
	if highest {
		return integerReply(min(countTrue(elements), 1))
	}
	return integerReply(countTrue(elements) / int64(len(elements)))
}

const floatBlock = 1024

// pairwise adds the sums of blocks in a tree, so that the rounding error grows only with its depth.
func pairwise[T any](elements []T, sumBlock func([]T) float64) float64 {
	if len(elements) <= floatBlock {
		return sumBlock(elements)
	}
	half := len(elements) / 2 &^ 7
	return pairwise(elements[:half], sumBlock) + pairwise(elements[half:], sumBlock)
}

type floats[T float] struct{}

func (floats[T]) total(elements []byte) float64 { return pairwise(view[T](elements), sumFloats[T]) }

func sumFloats[T float](n []T) float64 {
	var a, b float64
	for ; len(n) > 8; n = n[8:] {
		a += (float64(n[0]) + float64(n[1])) + (float64(n[2]) + float64(n[3]))
		b += (float64(n[4]) + float64(n[5])) + (float64(n[6]) + float64(n[7]))
	}
	for _, v := range n {
		a += float64(v)
	}
	return a + b
}

func (r floats[T]) sum(elements []byte) (personality.TensorReply, error) {
	return floatReply(r.total(elements)), nil
}

func (r floats[T]) mean(elements []byte) float64 {
	return r.total(elements) / float64(len(elements)/sizeOf[T]())
}

func (floats[T]) extreme(elements []byte, highest bool) personality.TensorReply {
	return floatReply(float64(extremeOf(view[T](elements), highest)))
}

// narrowFloats are widened to float32, a block at a time.
type narrowFloats[T uint8 | uint16] struct{ values func() *values }

func widen[T uint8 | uint16](to *[floatBlock]float32, codes []T, table *values) []float32 {
	wide := to[:len(codes)]
	for i, code := range codes {
		wide[i] = table[code]
	}
	return wide
}

func (r narrowFloats[T]) total(elements []byte) float64 {
	buffer, table := new([floatBlock]float32), r.values()
	return pairwise(view[T](elements), func(codes []T) float64 { return sumFloats(widen(buffer, codes, table)) })
}

func (r narrowFloats[T]) sum(elements []byte) (personality.TensorReply, error) {
	return floatReply(r.total(elements)), nil
}

func (r narrowFloats[T]) mean(elements []byte) float64 {
	return r.total(elements) / float64(len(elements)/sizeOf[T]())
}

func (r narrowFloats[T]) extreme(elements []byte, highest bool) personality.TensorReply {
	buffer, table := new([floatBlock]float32), r.values()
	best := table[view[T](elements)[0]]
	for codes := range slices.Chunk(view[T](elements), floatBlock-1) {
		best = extremeOf(append(widen(buffer, codes, table), best), highest)
	}
	return floatReply(float64(best))
}

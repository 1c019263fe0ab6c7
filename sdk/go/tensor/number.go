package tensor

import (
	"fmt"
	"math"

	schema "github.com/mcas-go/mcas/internal/personality/schema/tensor"
)

// Number is the result of a reduction. It keeps integers exact, which float64 alone could not.
type Number struct {
	kind schema.Kind
	bits uint64
}

// Value returns a float64 for a tensor of floats, a uint64 for one of unsigned integers, and otherwise an int64.
func (n Number) Value() any {
	switch n.kind {
	case schema.KindSigned:
		return int64(n.bits)
	case schema.KindUnsigned:
		return n.bits
	}
	return math.Float64frombits(n.bits)
}

// Float64 returns the nearest float64.
func (n Number) Float64() float64 {
	switch n.kind {
	case schema.KindSigned:
		return float64(int64(n.bits))
	case schema.KindUnsigned:
		return float64(n.bits)
	}
	return math.Float64frombits(n.bits)
}

func (n Number) String() string { return fmt.Sprint(n.Value()) }

package tensor

import (
	"math"
	"sync"
	"unsafe"
)

// dtype has the loops for one type of element. What the type cannot do is nil.
type dtype struct {
	reducer reducer
	add     func(to, from []byte) (fits bool)
}

var dtypes = map[string]dtype{
	"bool":            {reducer: booleans{}},
	"int8":            {integers[int8]{}, addIntegers[int8]},
	"int16":           {integers[int16]{}, addIntegers[int16]},
	"int32":           {integers[int32]{}, addIntegers[int32]},
	"int64":           {integers[int64]{}, addIntegers[int64]},
	"uint8":           {integers[uint8]{}, addIntegers[uint8]},
	"uint16":          {integers[uint16]{}, addIntegers[uint16]},
	"uint32":          {integers[uint32]{}, addIntegers[uint32]},
	"uint64":          {integers[uint64]{}, addIntegers[uint64]},
	"float16":         {narrowFloats[uint16]{float16Values}, addFloat16},
	"bfloat16":        {narrowFloats[uint16]{bfloat16Values}, addBfloat16},
	"float32":         {floats[float32]{}, addFloats[float32]},
	"float64":         {floats[float64]{}, addFloats[float64]},
	"complex64":       {add: addFloats[float32]},
	"complex128":      {add: addFloats[float64]},
	"float8_e4m3fn":   {reducer: narrowFloats[uint8]{valuesOf(8, float8E4M3FN)}},
	"float8_e4m3fnuz": {reducer: narrowFloats[uint8]{valuesOf(8, float8FNUZ(3, 8))}},
	"float8_e5m2":     {reducer: narrowFloats[uint8]{valuesOf(8, func(code int) float64 { return float16(code << 8) })}},
	"float8_e5m2fnuz": {reducer: narrowFloats[uint8]{valuesOf(8, float8FNUZ(2, 16))}},
	"float8_e8m0fnu":  {reducer: narrowFloats[uint8]{valuesOf(8, float8E8M0)}},
}

type (
	integer interface {
		int8 | int16 | int32 | int64 | uint8 | uint16 | uint32 | uint64
	}
	float interface{ float32 | float64 }
)

func sizeOf[T integer | float]() int { return int(unsafe.Sizeof(T(0))) }

// view returns bytes as elements, with no copy. Both amd64 and arm64 are little-endian, and need no alignment.
func view[T integer | float](b []byte) []T {
	if len(b) < sizeOf[T]() {
		return nil
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), len(b)/sizeOf[T]())
}

// values has the number that each code of a narrow float stands for.
type values = [1 << 16]float32

func valuesOf(bits int, decode func(code int) float64) func() *values {
	return sync.OnceValue(func() *values {
		table := new(values)
		for code := range 1 << bits {
			table[code] = float32(decode(code))
		}
		return table
	})
}

var (
	float16Values  = valuesOf(16, float16)
	bfloat16Values = valuesOf(16, func(code int) float64 { return float64(math.Float32frombits(uint32(code) << 16)) })
)

// finite decodes a sign, an exponent and a fraction, as if no code were special.
func finite(code, bits, fractionBits, bias int) float64 {
	signBit, one := 1<<(bits-1), 1<<fractionBits
	exponent, fraction := code&^signBit>>fractionBits, code&(one-1)
	if exponent > 0 {
		fraction += one
	}
	magnitude := math.Ldexp(float64(fraction), max(exponent, 1)-bias-fractionBits)
	if code&signBit != 0 {
		return -magnitude
	}
	return magnitude
}

const (
	float16Infinity = 0x7c00
	float16NaN      = 0x7e00
)

func float16(code int) float64 {
	switch magnitude := code & 0x7fff; {
	case magnitude > float16Infinity:
		return math.NaN()
	case magnitude == float16Infinity:
		return math.Inf(-(code >> 15))
	}
	return finite(code, 16, 10, 15)
}

func float8E4M3FN(code int) float64 {
	if code&0x7f == 0x7f {
		return math.NaN()
	}
	return finite(code, 8, 3, 7)
}

func float8FNUZ(fractionBits, bias int) func(int) float64 {
	return func(code int) float64 {
		if code == 0x80 {
			return math.NaN()
		}
		return finite(code, 8, fractionBits, bias)
	}
}

func float8E8M0(code int) float64 {
	if code == 0xff {
		return math.NaN()
	}
	return math.Ldexp(1, code-127)
}

// dropBits shifts right, and rounds to the nearest, with ties to even.
func dropBits(bits uint32, n uint) uint16 { return uint16((bits + 1<<(n-1) - 1 + bits>>n&1) >> n) }

func toFloat16(f float32) uint16 {
	const (
		infinity       = 0xff << 23
		tooLarge       = (127 + 16) << 23
		smallestNormal = (127 - 14) << 23
		rebias         = (127 - 15) << 23
		half           = (127 - 1) << 23
	)
	bits := math.Float32bits(f)
	sign, magnitude := uint16(bits>>16)&0x8000, bits&^(1<<31)
	switch {
	case magnitude > infinity:
		return sign | float16NaN
	case magnitude >= tooLarge:
		return sign | float16Infinity
	case magnitude >= smallestNormal:
		return sign | dropBits(magnitude-rebias, 13)
	}
	// Above 0.5, float32 has the same steps as a subnormal float16, so the addition does the rounding.
	return sign | uint16(math.Float32bits(math.Float32frombits(magnitude)+0.5)-half)
}

func toBfloat16(f float32) uint16 {
	if math.IsNaN(float64(f)) {
		return 0x7fc0
	}
	return dropBits(math.Float32bits(f), 16)
}

func addIntegers[T integer](to, from []byte) bool {
	sums := view[T](to)
	for i, v := range view[T](from)[:len(sums)] {
		sum := sums[i] + v
		if (sum < sums[i]) != (v < 0) {
			return false
		}
		sums[i] = sum
	}
	return true
}

func addFloats[T float](to, from []byte) bool {
	sums := view[T](to)
	for i, v := range view[T](from)[:len(sums)] {
		sums[i] += v
	}
	return true
}

func addFloat16(to, from []byte) bool {
	sums, table := view[uint16](to), float16Values()
	for i, v := range view[uint16](from)[:len(sums)] {
		sums[i] = toFloat16(table[sums[i]] + table[v])
	}
	return true
}

func addBfloat16(to, from []byte) bool {
	sums := view[uint16](to)
	for i, v := range view[uint16](from)[:len(sums)] {
		sums[i] = toBfloat16(math.Float32frombits(uint32(sums[i])<<16) + math.Float32frombits(uint32(v)<<16))
	}
	return true
}

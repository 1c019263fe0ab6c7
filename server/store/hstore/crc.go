package hstore

import (
	"hash/crc32"
	"math/bits"
)

// powers holds x^(8*2^i) modulo CRC-32's polynomial, whose bits are reversed.
var powers = func() (powers [64]uint32) {
	const xToThe8 = 1 << (31 - 8)
	powers[0] = xToThe8
	for i := 1; i < len(powers); i++ {
		powers[i] = multiplyPolynomials(powers[i-1], powers[i-1])
	}
	return powers
}()

// shiftCRC returns what a difference between two CRC-32s becomes when n equal bytes follow both messages.
// That is a multiplication by x^(8n).
func shiftCRC(difference uint32, n uint64) uint32 {
	for ; n != 0; n &= n - 1 {
		difference = multiplyPolynomials(difference, powers[bits.TrailingZeros64(n)])
	}
	return difference
}

func multiplyPolynomials(a, b uint32) (product uint32) {
	for ; a != 0; a <<= 1 {
		product ^= b * (a >> 31)
		b = b>>1 ^ crc32.IEEE*(b&1)
	}
	return product
}

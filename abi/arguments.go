package main

// #include "bridge.h"
import "C"

import (
	"math"
	"slices"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// No process has a longer run of addresses.
const longestBuffer = 1 << 48

// sliceOf lends out an array of the caller's until the call returns.
func sliceOf[T any](array C.span_t, limit uint64, name string) []T {
	switch {
	case array.count == 0:
		return nil
	case array.address == 0:
		refuse(mcas.ErrInvalid, "%s is a null pointer", name)
	case uint64(array.count) > limit:
		refuse(mcas.ErrTooLarge, "%s has a length of %d, which is over the limit of %d", name, array.count, limit)
	}
	return unsafe.Slice((*T)(unsafe.Add(nil, array.address)), array.count)
}

func bytesOf(array C.span_t, name string) []byte { return sliceOf[byte](array, longestBuffer, name) }

// stringOf makes no copy, so whatever keeps the string beyond the call must clone it.
func stringOf(array C.span_t, name string) string {
	b := bytesOf(array, name)
	return unsafe.String(unsafe.SliceData(b), len(b))
}

func spanOf(start unsafe.Pointer, count C.uint64_t) C.span_t {
	return C.span_t{address: C.uintptr_t(uintptr(start)), count: count}
}

func addressOf[T any](pointer *T) C.address_t { return C.address_t(uintptr(unsafe.Pointer(pointer))) }

// need refuses a null output before the call has any effect.
func need[T any](output *T, name string) {
	if output == nil {
		refuse(mcas.ErrInvalid, "%s is a null pointer", name)
	}
}

// signed refuses a number that would turn negative in the Go client.
func signed(number C.uint64_t, status mcas.Status, name string) int64 {
	if number > math.MaxInt64 {
		refuse(status, "%s is %d, which is over the limit of %d", name, number, int64(math.MaxInt64))
	}
	return int64(number)
}

// checkStructSize refuses a struct that is smaller than the first version of its type, or whose size
// is plainly not set.
func checkStructSize(size C.uint64_t, first uintptr, name string) {
	const largest = 4096
	if size < C.uint64_t(first) || size > largest {
		refuse(mcas.ErrInvalid, "struct_size is %d; set it to sizeof(%s)", size, name)
	}
}

// optionsOf copies a struct that a program of any version has filled. What an older one lacks is zero, and what
// a newer one adds must be.
func optionsOf[T any](given *T, size C.uint64_t, first uintptr, name string) (options T) {
	checkStructSize(size, first, name)
	all := bytesOf(spanOf(unsafe.Pointer(given), size), name)
	known := copy(unsafe.Slice((*byte)(unsafe.Pointer(&options)), unsafe.Sizeof(options)), all)
	if slices.ContainsFunc(all[known:], func(b byte) bool { return b != 0 }) {
		refuse(mcas.ErrVersionMismatch, "the program sets options in a %s of %d bytes, but this library, of ABI %d.%d, knows only the first %d; upgrade it",
			name, size, C.MCAS_ABI_MAJOR, C.MCAS_ABI_MINOR, known)
	}
	return options
}

package main

// #include "bridge.h"
import "C"

import (
	"fmt"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// block is the unused rest of one zeroed allocation of C's, which holds a result and all that it
// points to. Whatever is carved first is what the caller frees.
type block []byte

const blockAlignment = 8

func aligned(size int) int { return (size + blockAlignment - 1) &^ (blockAlignment - 1) }

// roomFor returns how much of a block count values of type T take.
func roomFor[T any](count int) int {
	var value T
	return aligned(count * int(unsafe.Sizeof(value)))
}

// roomForText returns how much of a block the texts take, each with its NUL.
func roomForText(texts ...string) (size int) {
	for _, text := range texts {
		size += aligned(len(text) + 1)
	}
	return size
}

func allocate(size int) block { return allocateOrRefuse(size, false) }

// allocateAfterWrite is for a call whose failure to allocate must not pass for having done nothing.
func allocateAfterWrite(size int) block { return allocateOrRefuse(size, true) }

func allocateOrRefuse(size int, written bool) block {
	size++ // Even an empty result, or one at the very end, has an address within the block.
	memory := C.calloc(1, C.size_t(size))
	if memory == nil {
		panic(&mcas.Error{Status: mcas.ErrTooLarge, Message: fmt.Sprintf("cannot allocate %d bytes for the result", size), MayHaveBeenApplied: written})
	}
	return unsafe.Slice((*byte)(memory), size)
}

func carve[T any](b *block, count int) []T {
	values := unsafe.Slice((*T)(unsafe.Pointer(&(*b)[0])), count)
	*b = (*b)[roomFor[T](count):]
	return values
}

func (b *block) text(text string) *C.char {
	room := carve[byte](b, len(text)+1)
	copy(room, text)
	return (*C.char)(unsafe.Pointer(&room[0]))
}

// data copies bytes, and leaves a NUL after them.
func (b *block) data(bytes []byte) unsafe.Pointer {
	return unsafe.Pointer(b.text(unsafe.String(unsafe.SliceData(bytes), len(bytes))))
}

func (b *block) bytes(text string) C.mcas_bytes_t {
	return C.mcas_bytes_t{data: unsafe.Pointer(b.text(text)), length: C.uint64_t(len(text))}
}

func (b *block) address() C.address_t { return addressOf(&(*b)[0]) }

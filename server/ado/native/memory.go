package native

// #include "bridge.h"
import "C"

import (
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado"
)

// arena is C memory that is freed all at once.
type arena []unsafe.Pointer

// take returns size zero bytes.
func (a *arena) take(size int) unsafe.Pointer {
	block := C.malloc(C.size_t(size + 1)) // cgo's malloc never returns null.
	clear(unsafe.Slice((*byte)(block), size+1))
	*a = append(*a, block)
	return block
}

func (a *arena) free() {
	for _, block := range *a {
		C.free(block)
	}
	*a = (*a)[:0]
}

func array[T any](a *arena, count int) []T {
	var element T
	return unsafe.Slice((*T)(a.take(count*int(unsafe.Sizeof(element)))), count)
}

// bytes copies text, and ends it with a NUL.
func (a *arena) bytes(text string) C.mcas_bytes_t {
	room := array[byte](a, len(text))
	copy(room, text)
	return C.mcas_bytes_t{data: unsafe.Pointer(unsafe.SliceData(room)), length: C.uint64_t(len(text))}
}

func (a *arena) text(text string) *C.char { return (*C.char)(a.bytes(text).data) }

func (a *arena) poolInfo(pool ado.PoolInfo) *C.mcas_pool_info_t {
	info := &array[C.mcas_pool_info_t](a, 1)[0]
	*info = C.mcas_pool_info_t{
		struct_size: C.uint64_t(unsafe.Offsetof(info.min_replicas)), // A plugin is not told the later fields.
		name:        a.bytes(pool.Name),
		size:        C.uint64_t(pool.Size),
		used:        C.uint64_t(pool.Used),
		count:       C.uint64_t(pool.Count),
		backend:     a.text(pool.Backend),
		medium:      a.text(pool.Medium),
		survives:    a.text(pool.Survives),
		fault:       a.text(""),
		degraded:    a.text(""),
		partitions:  C.uint64_t(pool.Partitions),
		replicas:    C.uint64_t(pool.Replicas),
	}
	if pool.Evict {
		info.evict = 1
	}
	return info
}

// nothing is where empty bytes point. That spares plugins a check for null.
var nothing = new(arena).take(0)

// address returns the start of data, which is not Go's memory.
func address(data []byte) unsafe.Pointer {
	if len(data) == 0 {
		return nothing
	}
	return unsafe.Pointer(&data[0])
}

func lend(data []byte) C.mcas_bytes_t {
	return C.mcas_bytes_t{data: address(data), length: C.uint64_t(len(data))}
}

func lendForWriting(data []byte) C.mcas_buffer_t {
	return C.mcas_buffer_t{data: address(data), length: C.uint64_t(len(data))}
}

var errNullOutput = status.Errorf(status.Invalid, "the place for a result is a null pointer")

// borrow returns a plugin's bytes with no copy.
func borrow(what string, data C.native_input_t, length, limit C.uint64_t) ([]byte, error) {
	switch {
	case data == nil && length > 0:
		return nil, status.Errorf(status.Invalid, "%s of %d bytes is a null pointer", what, length)
	case length > limit:
		return nil, status.Errorf(status.TooLarge, "%s of %d bytes is over the limit of %d", what, length, limit)
	}
	return unsafe.Slice((*byte)(data), length), nil
}

func copyKey(data C.native_input_t, length C.uint64_t) (string, error) {
	key, err := borrow("a key", data, length, C.MCAS_MAX_KEY_LENGTH)
	return string(key), err
}

// checkSize makes sure that a size fits an int.
func checkSize(size C.uint64_t) error {
	if size > wire.MaxValue {
		return status.Errorf(status.TooLarge, "%d bytes are over the limit of %d", size, int64(wire.MaxValue))
	}
	return nil
}

// checkRange makes sure that a range fits two ints.
func checkRange(offset, length C.uint64_t) error {
	if offset > wire.MaxValue || length > wire.MaxValue {
		return status.Errorf(status.OutOfBounds, "%d bytes at offset %d are not within the value", length, offset)
	}
	return nil
}

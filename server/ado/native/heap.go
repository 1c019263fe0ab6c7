package native

// #include "bridge.h"
import "C"

import (
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
)

//export nativeHeapOpen
func nativeHeapOpen(number C.mcas_ado_call_t, handle C.mcas_ado_value_t, out *C.mcas_ado_heap_t) C.mcas_status_t {
	return serveValue(number, handle, out, current.openHeap)
}

func (c *call) openHeap(value ado.Value) (C.mcas_ado_heap_t, error) {
	if len(c.heaps) == maxHandles {
		return 0, errTooManyHandles
	}
	// Opening rolls back, which an earlier Heap would not know of.
	if earlier, ok := c.latest[value]; ok {
		c.heaps[earlier].Heap = nil
	}
	heap, err := ccpm.Open(c.work, value)
	if err != nil {
		return 0, err
	}
	c.latest[value] = len(c.heaps)
	c.heaps = append(c.heaps, openHeap{heap, value})
	return c.firstHandle(heapKind) + C.uint64_t(len(c.heaps)-1), nil
}

func serveHeap(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, callback func(*openHeap) error) C.mcas_status_t {
	return serve(number, func(c *call) error {
		heap, err := c.heap(handle)
		if err != nil {
			return err
		}
		return callback(heap)
	})
}

func askHeap[T any](number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, out *T, learn func(*openHeap) (T, error)) C.mcas_status_t {
	return serveHeap(number, handle, func(heap *openHeap) error { return deliver(out, heap, learn) })
}

//export nativeHeapRoot
func nativeHeapRoot(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, out *C.uint64_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.uint64_t, error) { return C.uint64_t(heap.Root()), nil })
}

func allocate(heap *ccpm.Heap, size C.uint64_t, method func(*ccpm.Heap, int) (ccpm.Offset, error)) (C.uint64_t, error) {
	if err := checkSize(size); err != nil {
		return 0, err
	}
	offset, err := method(heap, int(size))
	return C.uint64_t(offset), err
}

//export nativeHeapAllocateRoot
func nativeHeapAllocateRoot(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, size C.uint64_t, out *C.uint64_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.uint64_t, error) { return allocate(heap.Heap, size, (*ccpm.Heap).AllocateRoot) })
}

//export nativeHeapEnsureRoot
func nativeHeapEnsureRoot(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, size C.uint64_t, out *C.uint64_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.uint64_t, error) { return allocate(heap.Heap, size, (*ccpm.Heap).EnsureRoot) })
}

//export nativeHeapAllocate
func nativeHeapAllocate(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, size C.uint64_t, out *C.uint64_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.uint64_t, error) { return allocate(heap.Heap, size, (*ccpm.Heap).Allocate) })
}

//export nativeHeapFree
func nativeHeapFree(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, offset C.uint64_t) C.mcas_status_t {
	return serveHeap(number, handle, func(heap *openHeap) error { return heap.Free(ccpm.Offset(offset)) })
}

func heapPart(heap *ccpm.Heap, offset, length C.uint64_t, method func(*ccpm.Heap, ccpm.Offset, int) ([]byte, error)) ([]byte, error) {
	if err := checkRange(offset, length); err != nil {
		return nil, err
	}
	return method(heap, ccpm.Offset(offset), int(length))
}

//export nativeHeapRead
func nativeHeapRead(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, offset, length C.uint64_t, out *C.mcas_bytes_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.mcas_bytes_t, error) {
		data, err := heapPart(heap.Heap, offset, length, (*ccpm.Heap).Read)
		if err != nil {
			return C.mcas_bytes_t{}, err
		}
		// A read-only heap with an unfinished transaction answers with a mended copy, which is Go's memory.
		if stored, _ := heap.value.ReadRange(int(offset), int(length)); address(stored) != address(data) {
			return current.given.bytes(string(data)), nil
		}
		return lend(data), nil
	})
}

//export nativeHeapEdit
func nativeHeapEdit(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t, offset, length C.uint64_t, out *C.mcas_buffer_t) C.mcas_status_t {
	return askHeap(number, handle, out, func(heap *openHeap) (C.mcas_buffer_t, error) {
		data, err := heapPart(heap.Heap, offset, length, (*ccpm.Heap).Edit)
		return lendForWriting(data), err
	})
}

//export nativeHeapCommit
func nativeHeapCommit(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t) C.mcas_status_t {
	return serveHeap(number, handle, (*openHeap).Commit)
}

//export nativeHeapRollback
func nativeHeapRollback(number C.mcas_ado_call_t, handle C.mcas_ado_heap_t) C.mcas_status_t {
	return serveHeap(number, handle, (*openHeap).Rollback)
}

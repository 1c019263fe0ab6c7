package ccpm

import (
	"iter"

	"github.com/mcas-go/mcas/internal/status"
)

// ContainerSize is the room that a Vector, Map or Bitset takes in an allocation of the plugin's. While those bytes
// are zero they are an empty container of any kind, so none has to be created. The one at offset 0 is empty for good.
const ContainerSize = 32

type kind uint32

const (
	vectorKind kind = 0x93<<24 | 'V'
	mapKind    kind = 0x93<<24 | 'M'
	bitsetKind kind = 0x93<<24 | 'B'
)

// container is a growing array. All its state is in the heap, so a handle stays right after a Rollback.
type container struct {
	heap        *Heap
	at          Offset
	kind        kind
	elementSize int
}

// array is the stored part of a container.
type array struct {
	detail           uint32 // the size of an element, or a map's seed
	length, capacity int
	data             Offset
}

func (c container) load() array {
	if c.elementSize <= 0 {
		fail(status.Invalid, "a vector's elements must be numbers, or arrays or structs of them")
	}
	if c.at == 0 {
		return array{}
	}
	c.heap.checkRange(c.at, ContainerSize)
	stored := c.heap.read(c.at, ContainerSize)
	if [ContainerSize]byte(stored) == [ContainerSize]byte{} {
		return array{}
	}
	a := array{le.Uint32(stored[4:]), int(le.Uint64(stored[8:])), int(le.Uint64(stored[16:])), Offset(le.Uint64(stored[24:]))}
	if kind(le.Uint32(stored)) != c.kind || c.kind != mapKind && int(a.detail) != c.elementSize {
		fail(status.Corrupt, "offset %d holds something other than this type of container", c.at)
	}
	if a.length < 0 || a.length > a.capacity || a.capacity == 0 || a.capacity > maxSize/c.elementSize ||
		!c.heap.holds(a.data, a.capacity*c.elementSize) {
		damaged("the container at offset %d lies outside it", c.at)
	}
	return a
}

func (c container) store(a array) {
	if c.kind != mapKind {
		a.detail = uint32(c.elementSize)
	}
	stored := c.heap.edit(c.at, ContainerSize)
	le.PutUint32(stored, uint32(c.kind))
	le.PutUint32(stored[4:], a.detail)
	le.PutUint64(stored[8:], uint64(a.length))
	le.PutUint64(stored[16:], uint64(a.capacity))
	le.PutUint64(stored[24:], uint64(a.data))
}

func (c container) element(a array, i int) Offset { return a.data + Offset(i*c.elementSize) }

// allocate returns room for so many elements.
func (c container) allocate(capacity int) Offset {
	if c.at == 0 {
		fail(status.Invalid, "the container at offset 0 cannot change; allocate %d bytes for it", ContainerSize)
	}
	if capacity < 0 || capacity > maxSize/c.elementSize {
		fail(status.PoolFull, "no heap has room for so many elements")
	}
	return c.heap.allocate(capacity * c.elementSize)
}

// resize stores a new length. Elements that it adds are zero.
func (c container) resize(a array, length int) array {
	switch h := c.heap; {
	case length == a.length:
		return a
	case length > a.capacity:
		old, used := a.data, a.length*c.elementSize
		a.capacity = max(length, 2*a.capacity, 64/c.elementSize)
		if a.data = c.allocate(a.capacity); used > 0 {
			copy(h.edit(a.data, used), h.read(old, used))
		}
		h.free(old)
	case length > a.length:
		if at, n := c.element(a, a.length), (length-a.length)*c.elementSize; !h.isZero(at, n) {
			clear(h.edit(at, n))
		}
	}
	a.length = length
	c.store(a)
	return a
}

func (c container) release(a array) {
	if a.data != 0 {
		c.heap.free(a.data)
		clear(c.heap.edit(c.at, ContainerSize))
	}
}

func (c container) length() (_ int, err error) {
	defer c.heap.finish(c.heap.changes, &err)
	return c.load().length, nil
}

func (c container) clear() (err error) {
	defer c.heap.finish(c.heap.changes, &err)
	c.release(c.load())
	return nil
}

// iterate yields what step finds, from position 0 until it returns a next position of 0, or fails.
func iterate[T any](h *Heap, step func(position int) (found T, next int)) iter.Seq2[T, error] {
	try := func(position int) (found T, next int, err error) {
		defer h.finish(h.changes, &err)
		found, next = step(position)
		return found, next, nil
	}
	return func(yield func(T, error) bool) {
		for position := 0; ; {
			found, next, err := try(position)
			if next == 0 && err == nil || !yield(found, err) || err != nil {
				return
			}
			position = next
		}
	}
}

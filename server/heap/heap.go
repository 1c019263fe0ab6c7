// Package heap divides space: a pool among its values, and a DAX device among its pools.
//
// A Heap lives in DRAM and deals in offsets, so it never touches the memory that it manages. At start it is
// either reconstituted from the references in a pool's table, by a Builder, or read from a Ledger that
// changes in the same transactions as the table.
package heap

import (
	"errors"
	"slices"
)

const (
	// ChunkSize is the size and alignment of a slab. Pool sizes are multiples of it.
	ChunkSize = 64 << 10
	// SlabLimit is the largest allocation that shares a slab with others of its size class.
	SlabLimit = 4096
	// Larger allocations are extents: multiples of granule, and aligned to it.
	granule = 64
	// From this size an extent starts on a page if it can, so that writing it rewrites no neighbour.
	// A row of them must not leave gaps of more than 1/maxPaddingShare.
	pageAlignedFrom = 256 << 10
	maxPaddingShare = 128
	pageSize        = 4096
)

// ErrFull means that no free range is long enough.
var ErrFull = errors.New("no room")

// Heap hands out ranges of a pool.
type Heap struct {
	free      extents
	slabs     map[uint64]*slab // by offset
	partial   [classCount]*slab
	spare     [classCount]*slab // emptied, so that a slab that comes and goes costs no allocation
	freeSlots uint64            // in bytes
	ledger    *Ledger           // nil for a reconstituted heap
	cordon    cordon
}

func roundUp(n, unit uint64) uint64 { return (n + unit - 1) &^ (unit - 1) }

// Allocate reserves size bytes, at least one. That is all: until Record, a restart forgets them.
func (h *Heap) Allocate(size uint64) (uint64, error) {
	if size <= SlabLimit {
		return h.allocateSlot(classOf(size))
	}
	if size > h.free.total { // It also keeps the rounding from overflowing.
		return 0, ErrFull
	}
	size = roundUp(size, granule)
	if size >= pageAlignedFrom && roundUp(size, pageSize)-size <= size/maxPaddingShare {
		if offset, ok := h.free.take(size, pageSize); ok {
			return offset, nil
		}
	}
	if offset, ok := h.free.take(size, granule); ok {
		return offset, nil
	}
	return 0, ErrFull
}

// AllocateAligned is Allocate for a multiple of alignment, which is a power of two and at least ChunkSize.
// Whole chunks of it can be freed apart from the rest.
func (h *Heap) AllocateAligned(size, alignment uint64) (uint64, error) {
	if offset, ok := h.free.take(size, alignment); ok {
		return offset, nil
	}
	return 0, ErrFull
}

// Free undoes Allocate. A recorded range must have been struck, in a transaction that is durable by now.
func (h *Heap) Free(offset, size uint64) {
	if size <= SlabLimit {
		h.freeSlot(offset)
	} else {
		h.release(extent{offset, roundUp(size, granule)})
	}
}

// Record notes in the open transaction that the table refers to a range.
func (h *Heap) Record(offset, size uint64) {
	if h.ledger != nil {
		h.ledger.flip(offset, size)
	}
}

// Prepare reads what Strike will need, so that a transaction does not fail half way.
func (h *Heap) Prepare(offset, size uint64) error {
	if h.ledger == nil || size > SlabLimit {
		return nil
	}
	s := h.slabs[offset&^(ChunkSize-1)]
	if s != nil && s.unread {
		if err := h.ledger.readSlab(s); err != nil {
			return err
		}
	}
	if s == nil || s.class != classOf(size) || !s.holds(offset) {
		return errDisagrees(offset)
	}
	return nil
}

// Strike undoes Record, in the open transaction, for a range that has been prepared.
func (h *Heap) Strike(offset, size uint64) { h.Record(offset, size) }

// Extend adds the space by which a pool has grown. With a ledger, that is part of the open transaction.
func (h *Heap) Extend(from, to uint64) {
	if h.ledger != nil {
		to = h.ledger.addArena(from, to)
	}
	h.free.add(extent{from, to - from})
}

// Available returns how many bytes are free in all.
func (h *Heap) Available() uint64 { return h.free.total + h.cordon.free.total + h.freeSlots }

// Longest returns the length of the longest free extent.
func (h *Heap) Longest() uint64 {
	longest, _ := h.free.bySize.Max()
	return longest.size
}

// Compare reports the first place where h differs from one that was rebuilt from the table.
func (h *Heap) Compare(rebuilt *Heap) error {
	for offset, s := range h.slabs {
		if s.unread {
			if err := h.ledger.readSlab(s); err != nil {
				return err
			}
		}
		if other := rebuilt.slabs[offset]; other == nil || other.class != s.class || other.used != s.used {
			return errDisagrees(offset)
		}
	}
	for offset := range rebuilt.slabs {
		if h.slabs[offset] == nil {
			return errDisagrees(offset)
		}
	}
	own, other := h.free.byOffset.Items(), rebuilt.free.byOffset.Items()
	for _, e := range slices.Concat(own, other) {
		mine, _ := h.free.byOffset.Get(e)
		if theirs, _ := rebuilt.free.byOffset.Get(e); mine != theirs {
			return errDisagrees(e.offset)
		}
	}
	return nil
}

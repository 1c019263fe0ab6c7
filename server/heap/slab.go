package heap

import "math/bits"

// The size classes, which are part of the format: steps of 16 bytes from 32 to 256, and then eight for
// each doubling. Class 0 is none.
const (
	smallestSlot = 32
	classCount   = 48
	maxSlots     = ChunkSize / smallestSlot
)

type class uint8

func classOf(size uint64) class {
	if size <= 256 {
		return class((max(size, smallestSlot) - 1) / 16)
	}
	shift := bits.Len64(size-1) - 4
	return class(8*(shift-4) + int((size-1)>>shift))
}

func (c class) slotSize() uint64 {
	if c < 16 {
		return uint64(c+1) * 16
	}
	return uint64(c%8+9) << (c/8 + 3)
}

func (c class) slots() uint16 { return uint16(ChunkSize / c.slotSize()) }

// bitmap has a bit for each slot of a slab.
type bitmap [maxSlots / 64]uint64

// slab is a chunk of equal slots.
type slab struct {
	offset         uint64
	previous, next *slab // among those of its class with a free slot
	class          class
	unread         bool // used is still in the ledger, where its bits must hash to expected
	count          uint16
	expected       uint32
	used           bitmap
}

func (s *slab) slotOf(offset uint64) uint64 {
	return uint64(uint32(offset-s.offset) / uint32(s.class.slotSize()))
}

func (s *slab) holds(offset uint64) bool {
	slot := s.slotOf(offset)
	return s.used[slot/64]&(1<<(slot%64)) != 0
}

func (h *Heap) allocateSlot(c class) (uint64, error) {
	s := h.partial[c]
	if s == nil {
		offset, ok := h.free.take(ChunkSize, ChunkSize)
		if !ok {
			return 0, ErrFull
		}
		if s, h.spare[c] = h.spare[c], nil; s == nil {
			s = new(slab)
		}
		*s = slab{offset: offset, class: c}
		h.adopt(s)
	} else if s.unread {
		if err := h.ledger.readSlab(s); err != nil {
			return 0, err
		}
	}
	word := 0
	for s.used[word] == ^uint64(0) {
		word++
	}
	bit := bits.TrailingZeros64(^s.used[word])
	s.used[word] |= 1 << bit
	if s.count++; s.count == c.slots() {
		h.unlink(s)
	}
	h.freeSlots -= c.slotSize()
	return s.offset + uint64(64*word+bit)*c.slotSize(), nil
}

func (h *Heap) freeSlot(offset uint64) {
	s := h.slabs[offset&^(ChunkSize-1)]
	slot := s.slotOf(offset)
	s.used[slot/64] &^= 1 << (slot % 64)
	if s.count == s.class.slots() {
		h.link(s)
	}
	h.freeSlots += s.class.slotSize()
	if s.count--; s.count == 0 { // The chunk goes back, so that small values leave no trace.
		h.unlink(s)
		delete(h.slabs, s.offset)
		h.freeSlots -= uint64(s.class.slots()) * s.class.slotSize()
		h.release(extent{s.offset, ChunkSize})
		h.spare[s.class] = s
	}
}

func (h *Heap) adopt(s *slab) {
	h.slabs[s.offset] = s
	if s.count < s.class.slots() {
		h.link(s)
		h.freeSlots += uint64(s.class.slots()-s.count) * s.class.slotSize()
	}
}

func (h *Heap) link(s *slab) {
	if h.cordon.holds(s.offset) {
		return
	}
	if s.previous, s.next = nil, h.partial[s.class]; s.next != nil {
		s.next.previous = s
	}
	h.partial[s.class] = s
}

func (h *Heap) unlink(s *slab) {
	if h.cordon.holds(s.offset) {
		return
	}
	if s.previous != nil {
		s.previous.next = s.next
	} else {
		h.partial[s.class] = s.next
	}
	if s.next != nil {
		s.next.previous = s.previous
	}
}

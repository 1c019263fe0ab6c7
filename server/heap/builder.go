package heap

import (
	"cmp"
	"slices"

	"github.com/mcas-go/mcas/server/pmem"
)

// Builder reconstitutes a heap from the ranges that are in use. It trusts none of them.
type Builder struct {
	size  uint64
	taken []extent
	slabs map[uint64]*slab
}

// NewBuilder starts on a pool of size bytes.
func NewBuilder(size uint64) *Builder {
	return &Builder{size: size, taken: []extent{{0, pmem.DataStart}}, slabs: map[uint64]*slab{}}
}

func errDisagrees(offset uint64) error {
	return pmem.Corrupt("its table and its allocator disagree about the space at offset %d", offset)
}

// Claim takes a range that Allocate once returned.
func (b *Builder) Claim(offset, size uint64) error {
	if size == 0 || size > b.size || offset > b.size-size {
		return errDisagrees(offset)
	}
	if size > SlabLimit {
		b.taken = append(b.taken, extent{offset, roundUp(size, granule)})
		return nil
	}
	c, chunk := classOf(size), offset&^(ChunkSize-1)
	s := b.slabs[chunk]
	if s == nil {
		s = &slab{offset: chunk, class: c}
		b.claimSlab(s)
	}
	slot := s.slotOf(offset)
	if s.class != c || chunk+slot*c.slotSize() != offset || slot >= uint64(c.slots()) || s.holds(offset) {
		return errDisagrees(offset)
	}
	s.used[slot/64] |= 1 << (slot % 64)
	s.count++
	return nil
}

func (b *Builder) claimSlab(s *slab) {
	b.slabs[s.offset] = s
	b.taken = append(b.taken, extent{s.offset, ChunkSize})
}

// Finish returns the heap in which everything else is free.
func (b *Builder) Finish() (*Heap, error) {
	h := &Heap{free: newExtents(), slabs: b.slabs}
	slices.SortFunc(b.taken, func(a, b extent) int { return cmp.Compare(a.offset, b.offset) })
	var end uint64
	for _, e := range append(b.taken, extent{offset: b.size}) {
		if e.offset < end || e.offset%granule != 0 {
			return nil, errDisagrees(e.offset)
		}
		h.free.insert(extent{end, e.offset - end})
		end = e.end()
		if s := b.slabs[e.offset]; s != nil {
			h.adopt(s)
		}
	}
	return h, nil
}

package ccpm

import (
	"iter"
	"maps"
	"math/bits"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
)

// Blocks lie end to end from the arena's start to the top. Each starts with a tag, which has its size and that of
// the block before it. A free block is in the list of its bin, and never touches another one or the top.
const (
	tagSize  = 16
	nextAt   = tagSize
	priorAt  = tagSize + 8
	minBlock = tagSize + 16

	binCount   = 96 // four for each power of two; the last takes all the rest
	quickSteps = 8  // through a bin whose blocks may be too small, before trying elsewhere

	sizeMask = 1<<40 - 1
	freeBit  = 1 << 40
)

type block struct {
	at, size, before Offset
	free             bool
}

func (b block) end() Offset { return b.at + b.size }

// tag mixes the block's place into its check bits, so that neither data nor a copied tag passes for one.
func (b block) tag() (low, high uint64) {
	low, high = uint64(b.size/granule), uint64(b.before/granule)
	if b.free {
		high |= freeBit
	}
	const odd = 0x9e3779b97f4a7c15
	check := uint64(b.at)
	for _, word := range [...]uint64{low, high, 0} {
		check = (check ^ check>>32 ^ word) * odd
	}
	return low | check>>40<<40, high | check>>17<<41
}

func (h *Heap) findBlock(at Offset) (block, bool) {
	if at%granule != 0 || !h.holds(at+tagSize, minBlock-tagSize) {
		return block{}, false
	}
	tag := h.read(at, tagSize)
	low, high := le.Uint64(tag), le.Uint64(tag[8:])
	b := block{at, Offset(low&sizeMask) * granule, Offset(high&sizeMask) * granule, high&freeBit != 0}
	wantLow, wantHigh := b.tag()
	return b, low == wantLow && high == wantHigh && b.size >= minBlock && b.end() <= h.offset(topAt)
}

func (h *Heap) block(at Offset) block {
	b, ok := h.findBlock(at)
	if !ok {
		damaged("there is no block at offset %d", at)
	}
	return b
}

func (h *Heap) freeBlock(at Offset) block {
	b := h.block(at)
	if !b.free {
		damaged("the block at offset %d is in use and in a free list", at)
	}
	return b
}

func (h *Heap) setTag(b block) {
	low, high := b.tag()
	tag := h.edit(b.at, tagSize)
	le.PutUint64(tag, low)
	le.PutUint64(tag[8:], high)
}

// tellNext gives b's size to whatever follows it.
func (h *Heap) tellNext(b block) {
	if b.end() == h.offset(topAt) {
		h.setOffset(lastSizeAt, b.size)
	} else if next := h.block(b.end()); next.before != b.size {
		next.before = b.size
		h.setTag(next)
	}
}

// binOf returns where the head of the list for a size is.
func binOf(size Offset) Offset {
	granules := uint64(size / granule)
	shift := max(bits.Len64(granules)-3, 0)
	return binsAt + 8*Offset(min(4*shift+int(granules>>shift)-minBlock/granule, binCount-1))
}

func (h *Heap) link(b block) {
	b.free = true
	bin := binOf(b.size)
	next := h.offset(bin)
	if next != 0 {
		h.setOffset(h.freeBlock(next).at+priorAt, b.at)
	}
	h.log(b.at, minBlock) // One record, instead of two.
	h.setTag(b)
	h.setOffset(b.at+nextAt, next)
	h.setOffset(b.at+priorAt, 0)
	h.setOffset(bin, b.at)
	h.setOffset(listedAt, h.offset(listedAt)+b.size)
	h.tellNext(b)
}

func (h *Heap) unlink(b block) {
	next, prior := h.offset(b.at+nextAt), h.offset(b.at+priorAt)
	from := binOf(b.size)
	if prior != 0 {
		from = h.freeBlock(prior).at + nextAt
	}
	if h.offset(from) != b.at || h.offset(listedAt) < b.size {
		damaged("the free block at offset %d is not in its list", b.at)
	}
	h.setOffset(from, next)
	if next != 0 {
		h.setOffset(h.freeBlock(next).at+priorAt, prior)
	}
	h.setOffset(listedAt, h.offset(listedAt)-b.size)
}

// list visits a bin. Checking each link back rules out a cycle.
func (h *Heap) list(bin Offset) iter.Seq[block] {
	return func(yield func(block) bool) {
		for prior, at := Offset(0), h.offset(bin); at != 0; prior, at = at, h.offset(at+nextAt) {
			b := h.freeBlock(at)
			if h.offset(at+priorAt) != prior || binOf(b.size) != bin {
				damaged("the free block at offset %d is in the wrong place", at)
			}
			if !yield(b) {
				return
			}
		}
	}
}

// findFree looks for a free block of at least size bytes. Unless it is thorough, it may miss a close fit.
func (h *Heap) findFree(size Offset, thorough bool) (block, bool) {
	if h.offset(listedAt) < size {
		return block{}, false
	}
	first := binOf(size)
	heads := h.read(0, logAt)
	for bin := first; bin < logAt; bin += 8 {
		if le.Uint64(heads[bin:]) == 0 {
			continue
		}
		steps := 0
		for b := range h.list(bin) {
			if b.size >= size {
				return b, true
			}
			if steps++; steps == quickSteps && !thorough {
				break
			}
		}
	}
	return block{}, false
}

func (h *Heap) allocate(n int) Offset {
	h.checkUsable()
	if n < 0 {
		fail(status.Invalid, "an allocation's size cannot be negative, as %d is", n)
	}
	size := max(tagSize+roundUp(Offset(n)), minBlock)
	top := h.offset(topAt)
	fitsOnTop := top <= h.end() && size <= h.end()-top
	b, found := h.findFree(size, !fitsOnTop)
	switch {
	case found:
		b = h.take(b, size)
	case fitsOnTop:
		b = block{at: top, size: size, before: h.offset(lastSizeAt)}
		h.setOffset(topAt, b.end())
		h.setOffset(lastSizeAt, size)
	default:
		fail(status.PoolFull, "the heap has no piece of %d bytes, and %d free in all; use a larger value", n, h.Available())
	}
	h.setTag(b)
	h.zero(b.at+tagSize, int(b.size-tagSize))
	return b.at + tagSize
}

// take cuts size bytes off the start of a free block.
func (h *Heap) take(b block, size Offset) block {
	h.log(b.at, minBlock) // Of a free block, Rollback needs only the tag and the links.
	h.unlink(b)
	if rest := b.size - size; rest >= minBlock {
		b.size = size
		h.link(block{at: b.end(), size: rest, before: size})
	}
	h.cover(b.at, b.end())
	b.free = false
	return b
}

func (h *Heap) isAllocated(at Offset) bool {
	b, ok := h.findBlock(at - tagSize)
	_, freed := h.freed[at]
	return ok && !b.free && !freed
}

// free only takes a note, since Rollback needs the contents, which are not logged.
func (h *Heap) free(at Offset) {
	if at == 0 {
		return
	}
	h.checkUsable()
	if !h.isAllocated(at) {
		damaged("offset %d is not an allocation", at)
	}
	h.log(at-tagSize, minBlock) // So a read-only value, and mostly a full log, fail here and not at Commit.
	if at == h.offset(rootAt) {
		h.setOffset(rootAt, 0)
	}
	if h.freed == nil {
		h.freed = make(map[Offset]struct{})
	}
	h.freed[at] = struct{}{}
	h.changes++
}

func (h *Heap) releaseFreed() {
	if len(h.freed) == 0 {
		return
	}
	for _, at := range slices.Sorted(maps.Keys(h.freed)) {
		h.release(h.block(at - tagSize))
	}
}

// release merges b with the free space on either side.
func (h *Heap) release(b block) {
	b.free = true
	h.setTag(b) // Even if b is merged away, a second Free must find it free.
	if b.before != 0 {
		if left := h.block(b.at - b.before); left.end() != b.at {
			damaged("the blocks at offsets %d and %d do not meet", left.at, b.at)
		} else if left.free {
			h.unlink(left)
			left.size += b.size
			b = left
		}
	}
	if b.end() == h.offset(topAt) {
		h.setOffset(topAt, b.at)
		h.setOffset(lastSizeAt, b.before)
		return
	}
	if right := h.block(b.end()); right.free {
		h.unlink(right)
		b.size += right.size
	}
	h.link(b)
}

// Check reads every block's tag and every free list, and fails with ado.ErrCorrupt unless they agree.
func (h *Heap) Check() (err error) {
	defer h.finish(h.changes, &err)
	h.checkState()
	var last block
	var listed Offset
	free := make(map[Offset]bool)
	for at := h.arena; at < h.offset(topAt); at = last.end() {
		b := h.block(at)
		if b.before != last.size || b.free && last.free {
			damaged("the block at offset %d does not fit the one before it", at)
		}
		if last = b; b.free {
			free[at], listed = true, listed+b.size
		}
	}
	if last.free || last.size != h.offset(lastSizeAt) || listed != h.offset(listedAt) {
		damaged("its header does not fit its blocks")
	}
	for bin := Offset(binsAt); bin < logAt; bin += 8 {
		for b := range h.list(bin) {
			if !free[b.at] {
				damaged("a free list names offset %d, which is inside a block", b.at)
			}
			delete(free, b.at)
		}
	}
	if len(free) > 0 {
		damaged("%d free blocks are in no list", len(free))
	}
	return nil
}

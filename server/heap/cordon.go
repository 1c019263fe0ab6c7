package heap

// cordon is a run of whole chunks from which nothing is allocated, so that it can be emptied.
type cordon struct {
	extent
	free extents
}

func (c *cordon) holds(offset uint64) bool { return offset-c.offset < c.size }

func overlap(a, b extent) extent {
	start := max(a.offset, b.offset)
	return extent{start, max(start, min(a.end(), b.end())) - start}
}

// release makes e free.
func (h *Heap) release(e extent) {
	inside := overlap(e, h.cordon.extent)
	if inside.size == 0 {
		h.free.add(e)
		return
	}
	h.cordon.free.add(inside)
	for _, outside := range [...]extent{{e.offset, inside.offset - e.offset}, {inside.end(), e.end() - inside.end()}} {
		if outside.size > 0 {
			h.free.add(outside)
		}
	}
}

// freeWithin visits the free extents that overlap run.
func (h *Heap) freeWithin(run extent, visit func(extent)) {
	first := run
	h.free.byOffset.Descend(run, func(e extent) bool {
		first = e
		return false
	})
	h.free.byOffset.Ascend(first, func(e extent) bool {
		if overlap(e, run).size > 0 {
			visit(e)
		}
		return e.end() < run.end()
	})
}

// partialWithin visits the slabs in run that have a free slot.
func (h *Heap) partialWithin(run extent, visit func(*slab)) {
	for offset := run.offset; offset < run.end(); offset += ChunkSize {
		if s := h.slabs[offset]; s != nil && s.count < s.class.slots() {
			visit(s)
		}
	}
}

// Cordon stops all allocation from a run of whole chunks, until Lift. There is one such run at most.
func (h *Heap) Cordon(offset, size uint64) {
	run := extent{offset, size}
	var inside []extent
	h.freeWithin(run, func(e extent) { inside = append(inside, e) })
	h.partialWithin(run, h.unlink)
	h.cordon = cordon{run, newExtents()}
	for _, e := range inside {
		h.free.remove(e)
		h.release(e)
	}
}

// Cleared reports whether all of the cordoned run is free.
func (h *Heap) Cleared() bool { return h.cordon.free.total == h.cordon.size }

// Lift undoes Cordon, if there is one.
func (h *Heap) Lift() {
	lifted := h.cordon
	if h.cordon = (cordon{}); lifted.size == 0 {
		return
	}
	for _, e := range lifted.free.byOffset.Items() {
		h.free.add(e)
	}
	h.partialWithin(lifted.extent, h.link)
}

// FreeIn estimates how many bytes are free in a run of whole chunks.
func (h *Heap) FreeIn(offset, size uint64) (free uint64) {
	const slabsMatterUpTo = 256 * ChunkSize
	run := extent{offset, size}
	h.freeWithin(run, func(e extent) { free += overlap(e, run).size })
	if size <= slabsMatterUpTo {
		h.partialWithin(run, func(s *slab) { free += uint64(s.class.slots()-s.count) * s.class.slotSize() })
	}
	return free
}

// LongestAt returns the offsets of the longest free extents, at most count of them.
func (h *Heap) LongestAt(count int) (offsets []uint64) {
	h.free.bySize.Reverse(func(e extent) bool {
		offsets = append(offsets, e.offset)
		return len(offsets) < count
	})
	return offsets
}

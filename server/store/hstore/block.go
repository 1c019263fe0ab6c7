package hstore

import (
	"math/bits"

	"github.com/mcas-go/mcas/server/pmem"
)

// block is the newest state of one block of the table: a hopscotch table whose slots form a circle. A key
// lies within the neighbourhood of its home slot, so a lookup reads few lines, and those close together.
type block struct {
	volume *pmem.Volume
	offset uint64
	// draft, if set, stands in for the pool's memory.
	draft *[blockSize]byte
}

func (b block) read(slot uint64) *entry {
	at := slot % blockSlots * pmem.LineSize
	if b.draft != nil {
		return (*entry)(b.draft[at:])
	}
	return (*entry)(b.volume.Line(b.offset + at))
}

func (b block) edit(slot uint64) *entry {
	if b.draft != nil {
		return b.read(slot)
	}
	return (*entry)(b.volume.Edit(b.offset + slot%blockSlots*pmem.LineSize))
}

// flipHop adds or removes the key that lies distance slots from home.
func (b block) flipHop(home, distance uint64) {
	e := b.edit(home)
	e.setHop(e.hop() ^ 1<<distance)
}

// vacancy returns the distance from home of a free slot in its neighbourhood. It finds the nearest free
// slot, and hops that closer by moving other keys into it.
func (b block) vacancy(home uint64) (distance uint64, ok bool) {
	for !b.read(home + distance).empty() {
		if distance++; distance == blockSlots {
			return 0, false
		}
	}
	for distance >= neighbourhood {
		gained := b.hopBack(home + distance)
		if gained == 0 {
			return 0, false
		}
		distance -= gained
	}
	return distance, true
}

// hopBack fills a free slot from an earlier one, and returns how much earlier that is, or 0.
func (b block) hopBack(free uint64) uint64 {
	for reach := uint64(neighbourhood - 1); reach > 0; reach-- {
		home := free - reach
		if candidates := b.read(home).hop() & (1<<reach - 1); candidates != 0 {
			distance := uint64(bits.TrailingZeros64(candidates))
			b.move(home, distance, reach)
			return reach - distance
		}
	}
	return 0
}

// move takes a key of home from one distance to another, where the slot is free.
func (b block) move(home, from, to uint64) {
	b.insert(home, to, b.read(home+from))
	b.remove(home, from)
}

func (b block) insert(home, distance uint64, e *entry) {
	b.edit(home + distance).take(e)
	b.flipHop(home, distance)
}

func (b block) remove(home, distance uint64) {
	b.edit(home + distance).vacate()
	b.flipHop(home, distance)
}

// each visits every key, as the hops were when its home was reached.
func (b block) each(visit func(home, distance uint64)) {
	for home := range uint64(blockSlots) {
		for hop := b.read(home).hop(); hop != 0; hop &= hop - 1 {
			visit(home, uint64(bits.TrailingZeros64(hop)))
		}
	}
}

// tighten moves each key to the nearest free slot, which after a split is mostly its home.
func (b block) tighten() {
	b.each(func(home, distance uint64) {
		for nearer := range distance {
			if b.read(home + nearer).empty() {
				b.move(home, distance, nearer)
				return
			}
		}
	})
}

// copyTo fills a draft with the block.
func (b block) copyTo(draft *[blockSize]byte) block {
	copied := block{draft: draft}
	for slot := range uint64(blockSlots) {
		*copied.edit(slot) = *b.read(slot)
	}
	return copied
}

// become edits the lines in which b differs from draft.
func (b block) become(draft block) {
	for slot := range uint64(blockSlots) {
		if e := draft.read(slot); *e != *b.read(slot) {
			*b.edit(slot) = *e
		}
	}
}

package hstore

import (
	"errors"

	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// A doubling starts when the blocks are 72% full, and is over before those that wait for their split are
// 79% full. Below that, a neighbourhood of 63 slots practically never overflows. The table shrinks again
// when it is sparse, so that the keys of the past do not keep space from values.
const (
	splitFrom    = blockSlots * 72 / 100
	keysPerSplit = 64
	mergeBelow   = blockSlots / 8
)

// resizeIfDue splits or merges one block, and reports whether it did.
func (p *Pool) resizeIfDue() bool {
	r := &p.root
	n := level(r.blocks)
	switch {
	case r.count > n*splitFrom+(r.blocks-n)*keysPerSplit:
		return p.split() == nil // If there is no space, the table goes on filling.
	case r.count < r.blocks*mergeBelow && r.blocks > 1<<r.firstLog && (p.overflowedAt == 0 || r.count < p.overflowedAt/2):
		p.overflowedAt = 0
		return p.merge()
	}
	return false
}

// findVacancy sets pl to a free slot. Where there is none it splits a block, and the caller comes again.
func (p *Pool) findVacancy(pl *place) error {
	var ok bool
	if pl.distance, ok = pl.vacancy(pl.home); ok {
		return nil
	}
	return p.overflow()
}

// overflow splits a block because a key has found no slot. It never returns nil.
func (p *Pool) overflow() error {
	p.overflowedAt = p.root.count
	err := p.makeRoom()
	if err == nil {
		err = p.split()
	}
	switch {
	case err == nil:
		return store.ErrAgain
	case errors.Is(err, heap.ErrFull):
		return p.explainShortage(err, level(p.root.blocks)*blockSize)
	}
	return err
}

func (p *Pool) drafts() (first, second *[blockSize]byte) {
	if p.scratch == nil {
		p.scratch = new([2][blockSize]byte)
	}
	return &p.scratch[0], &p.scratch[1]
}

// split adds a block, and moves into it the keys of one other that now belong there.
func (p *Pool) split() error {
	if p.mergedIn > p.volume.Durable() {
		return store.ErrAgain // Readers may still be using the very block that this would overwrite.
	}
	r := &p.root
	n := level(r.blocks)
	source, err := p.newestBlock(r.blocks - n)
	if err != nil {
		return err
	}
	if r.blocks == n {
		piece := n * blockSize
		if p.fence != nil {
			piece += 2 * p.fence.Granule()
		}
		if !p.tableMayDouble(n * blockSize) {
			return p.awaitSlots(n*blockSize, piece)
		}
		p.claimClearing(piece)
		offset, err := p.allocateSegment(n * blockSize)
		if p.cache != nil && errors.Is(err, heap.ErrFull) {
			return p.awaitSlots(n*blockSize, piece)
		} else if err != nil {
			return err
		}
		p.heap.Record(offset, n*blockSize)
		p.setSegment(r.segments(), offset)
	}

	first, second := p.drafts()
	clear(second[:])
	stays, goes := source.copyTo(first), block{draft: second}
	stays.each(func(home, distance uint64) {
		if e := stays.read(home + distance); e.keyHash(r.seed)&n != 0 {
			goes.insert(home, distance, e)
			stays.remove(home, distance)
		}
	})
	stays.tighten()
	goes.tighten()
	source.become(stays)
	p.volume.Write(r.blockOffset(r.directory[:], r.blocks), second[:])
	r.blocks++
	p.touchRoot()
	return nil
}

// merge undoes the last split.
func (p *Pool) merge() bool {
	r := &p.root
	last := r.blocks - 1
	source, sourceErr := p.newestBlock(last)
	target, targetErr := p.newestBlock(last - level(last))
	if sourceErr != nil || targetErr != nil {
		return false
	}
	first, _ := p.drafts()
	merged, fits := target.copyTo(first), true
	source.each(func(home, distance uint64) {
		free, ok := merged.vacancy(home)
		if fits = fits && ok; fits {
			merged.insert(home, free, source.read(home+distance))
		}
	})
	if !fits {
		return false
	}
	target.become(merged)
	p.retired = append(p.retired, retired{span: span{source.offset, blockSize}, ticket: p.volume.Open(), block: true})
	if last == level(last) { // It was the only block left in its segment.
		number := r.segments() - 1
		offset, size := r.segment(number)
		p.retire(span{offset, size})
		p.retired[len(p.retired)-1].segment = true
		p.setSegment(number, 0)
	}
	r.blocks--
	p.touchRoot()
	p.mergedIn = p.volume.Open()
	return true
}

func (p *Pool) setSegment(number, offset uint64) {
	p.root.setSegment(number, offset)
	at := directoryAt + 8*number
	p.volume.Edit(at&^(pmem.LineSize-1)).SetWord(int(at%pmem.LineSize), offset)
}

package hstore

import (
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// Source implements store.Pool.
func (p *Pool) Source() (pmem.Source, error) { return p.volume.Source() }

// Table implements store.Pool.
func (p *Pool) Table() []pmem.Run {
	offset, size := p.root.segment(0)
	runs := []pmem.Run{{Offset: 0, Size: offset + size}}
	for number := uint64(1); number < p.root.segments(); number++ {
		offset, size := p.root.segment(number)
		runs = append(runs, pmem.Run{Offset: offset, Size: size})
	}
	for _, r := range p.retired { // Readers still use a segment that is on its way out.
		if r.segment {
			runs = append(runs, pmem.Run{Offset: r.offset, Size: r.size})
		}
	}
	return runs
}

// SetFence implements store.Pool.
func (p *Pool) SetFence(fence store.Fence) { p.fence = fence }

// allocateSegment returns space for a new segment of the table, which nobody else has mapped.
func (p *Pool) allocateSegment(size uint64) (uint64, error) {
	if p.fence == nil {
		p.dropFenced()
		return p.heap.Allocate(size)
	}
	// Whole granules, so that unmapping them takes no value away from under a reader.
	granule := p.fence.Granule()
	if whole := (size + granule - 1) / granule * granule; p.fenced.size != whole {
		p.dropFenced()
		offset, err := p.heap.AllocateAligned(whole, granule)
		if err != nil {
			return 0, err
		}
		p.fenced = span{offset, whole}
	}
	if !p.fence.Hide(pmem.Run{Offset: p.fenced.offset, Size: p.fenced.size}) {
		return 0, store.ErrAgain
	}
	offset := p.fenced.offset
	p.free(span{offset + size, p.fenced.size - size})
	p.fenced = span{}
	return offset, nil
}

func (p *Pool) dropFenced() {
	p.free(p.fenced)
	p.fenced = span{}
}

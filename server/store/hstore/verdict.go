package hstore

import (
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/store"
)

// Verdicts go by a value's offset, so they follow it through a rename and end when its space is freed.

// maxDamaged bounds the memory that a ruined pool takes. Further damage is found afresh by each read.
const maxDamaged = 1 << 16

// Trusted implements store.Pool.
func (p *Pool) Trusted(offset uint64) bool {
	_, trusted := p.trusted[offset]
	return trusted
}

// Damaged implements store.Pool.
func (p *Pool) Damaged(id uint64) bool {
	_, damaged := p.damaged[id]
	return damaged
}

// NoteIntact implements store.Pool.
func (p *Pool) NoteIntact(value *store.Value) {
	delete(p.damaged, value.ID())
	if len(value.Bytes) > heap.SlabLimit {
		p.trusted[value.Offset] = struct{}{}
	}
}

// NoteDamaged implements store.Pool.
func (p *Pool) NoteDamaged(value *store.Value) {
	delete(p.trusted, value.Offset)
	if len(p.damaged) < maxDamaged {
		p.damaged[value.ID()] = struct{}{}
	}
}

// forgetGarbled is for an entry that is being replaced or removed.
func (p *Pool) forgetGarbled(pl *place) {
	if pl.garbled {
		delete(p.damaged, garbledID|pl.hash)
	}
}

func (p *Pool) forgetVerdict(s span) {
	if s.size > heap.SlabLimit {
		delete(p.trusted, s.offset)
	}
	if len(p.damaged) > 0 {
		delete(p.damaged, s.offset)
	}
}

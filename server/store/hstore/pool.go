// Package hstore is the storage engine: a hopscotch hash table in a pool's mapped memory, and a heap for
// the keys and values that do not fit its entries. docs/format.md describes what it stores.
//
// It serves as hstore, hstore-cc or mapstore. They differ in where the heap's state comes from, and in
// whether the memory outlives the server.
package hstore

import (
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// Pool implements store.Pool.
type Pool struct {
	volume *pmem.Volume
	heap   *heap.Heap
	// root is the newest state of the table. Readers use the durable one, in the mapping.
	root      root
	rootDirty bool
	mergedIn  pmem.Ticket
	// overflowedAt is the count when a full neighbourhood last forced a split, which a merge must not undo.
	overflowedAt uint64

	// hstore-cc verifies a block when it is first used. Until then it has not changed since the start.
	unverified   []bool
	openedBlocks uint64

	retired []retired
	pins    map[uint64]pin
	trusted map[uint64]struct{}
	damaged map[uint64]struct{}
	patches []*patch
	scratch *[2][blockSize]byte
	steps   []step // Apply's
	fence   store.Fence
	fenced  span   // set aside for the next segment, until the fence has hidden it
	renamed entry  // Rename's copy, which would otherwise be allocated
	dropped entry  // the same for drop
	uploads int    // that have not ended
	cache   *cache // nil unless the pool evicts
}

// Advance implements store.Pool.
func (p *Pool) Advance() bool {
	before := p.volume.Durable()
	patched := len(p.patches) > 0 && p.advancePatches()
	tended := p.cache != nil && p.volume.Fault() == nil && p.tend()
	p.commit()
	return patched || tended || p.volume.Durable() != before
}

func (p *Pool) commit() {
	if p.rootDirty {
		p.root.encode(p.volume.Edit(rootAt))
		p.rootDirty = false
	}
	p.volume.Commit()
	if len(p.retired) > 0 {
		p.releaseRetired()
	}
}

// drain blocks until every write is durable.
func (p *Pool) drain() error {
	p.commit()
	err := p.volume.Drain()
	p.releaseRetired()
	return err
}

// makeRoom returns nil if the open transaction can take another step.
func (p *Pool) makeRoom() error {
	if p.volume.Crowded() {
		if p.commit(); p.volume.Fault() == nil && p.volume.Crowded() {
			return store.ErrAgain
		}
	}
	return p.volume.Fault()
}

// Busy implements store.Pool.
func (p *Pool) Busy() bool {
	return p.volume.Busy() || (len(p.patches) > 0 || p.cache != nil && p.tending()) && p.volume.Fault() == nil
}

// Newest implements store.Pool.
func (p *Pool) Newest() pmem.Ticket { return p.volume.Newest() }

// Durable implements store.Pool.
func (p *Pool) Durable() pmem.Ticket { return p.volume.Durable() }

// Fault implements store.Pool.
func (p *Pool) Fault() error { return p.volume.Fault() }

// Fail implements store.Pool.
func (p *Pool) Fail(err error) { p.volume.Fail(err) }

// Share implements store.Pool.
func (p *Pool) Share() (int, bool) { return p.volume.File().Share() }

// Mapping implements store.Pool.
func (p *Pool) Mapping() []byte { return p.volume.Bytes() }

// Info implements store.Pool.
func (p *Pool) Info() store.Info {
	durable := (*pmem.Line)(p.volume.Bytes()[rootAt:])
	return store.Info{
		Label: p.volume.Label, Medium: p.volume.Medium(), Survives: p.volume.Survives(),
		Size: durable.Word(rootSizeAt), Count: durable.Word(rootCountAt) - durable.Word(rootFirstLogAt)>>8,
		Used: min(p.root.size-p.heap.Available(), durable.Word(rootSizeAt)), Damaged: uint64(len(p.damaged)),
	}
}

// touchRoot makes the root part of the open transaction, where no other line need have changed.
func (p *Pool) touchRoot() {
	p.volume.Edit(rootAt)
	p.rootDirty = true
}

// Close implements store.Pool. A range write that has begun is finished at the next start.
func (p *Pool) Close() error {
	p.commit()
	return p.volume.Close()
}

// Abandon implements store.Pool.
func (p *Pool) Abandon() { p.volume.Abandon() }

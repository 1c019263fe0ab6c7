package hstore

import (
	"fmt"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// Layout is what a new pool starts with.
type Layout struct {
	pmem.Label
	Size uint64 // a multiple of heap.ChunkSize
	// ExpectedCount sizes the table's first segment, up to a quarter of the pool.
	ExpectedCount uint64
	Seed          uint64
}

const typicalCachedValue = 16 << 10

// minSize holds the header, a ledger and one block.
const minSize = pmem.DataStart + heap.ChunkSize + blockSize

// Check returns nil if a pool can have this layout.
func (l Layout) Check() error {
	if len(l.Name)+len(l.Owner) > pmem.MaxName {
		return status.Errorf(status.TooLarge, "a name of %d bytes is over the limit of %d", len(l.Name), pmem.MaxName)
	}
	if l.Size < minSize || l.Size%heap.ChunkSize != 0 {
		return status.Errorf(status.Invalid, "its size of %d bytes must be a multiple of %d, and at least %d", l.Size, heap.ChunkSize, minSize)
	}
	return nil
}

// Format makes an empty pool in a new file.
func Format(file pmem.File, medium pmem.Medium, layout Layout) error {
	r := root{size: layout.Size, firstSize: layout.Size, seed: layout.Seed}
	if layout.Evicts { // A later segment would lie among the values, and limit how long one can be.
		layout.ExpectedCount = max(layout.ExpectedCount, layout.Size/typicalCachedValue)
	}
	for splitFrom<<r.firstLog < layout.ExpectedCount && 2*blockSize<<r.firstLog <= layout.Size/4 {
		r.firstLog++
	}
	r.blocks = 1 << r.firstLog
	table := uint64(pmem.DataStart)
	if store.Engine(layout.Engine) == store.HStoreCC {
		offset, size := heap.Books(0, layout.Size)
		table = offset + size
	}
	r.setSegment(0, table)
	return pmem.Format(file, medium, layout.Label, func() {
		mapping := file.Bytes()
		file.Clear(mapping[pmem.DataStart : table+r.blocks*blockSize])
		copy(mapping[directoryAt:], r.directory[:])
		r.encode((*pmem.Line)(mapping[rootAt:]))
	})
}

// Open returns the pool in a recovered volume. With power set, its writes survive a power loss if the
// medium can. If Open fails, the caller abandons the volume.
func Open(recovery *pmem.Recovery, power bool) (*Pool, error) {
	p, intents, err := load(recovery.Volume)
	if err == nil && recovery.Suspect {
		err = p.checkWith(intents)
	}
	if err != nil && recovery.Suspect {
		err = fmt.Errorf("%w (the machine went down while it ran with `durability: process`)", err)
	}
	if err != nil {
		return nil, err
	}
	if recovery.Evicts {
		if err := p.loadCache(); err != nil {
			return nil, err
		}
	}
	if err := recovery.Begin(power); err != nil {
		return nil, err
	}
	err = p.releaseLeftovers()
	if err != nil {
		return nil, err
	}
	recovery.Redone.RangeWrites = len(intents)
	return p, p.keepIntents(intents)
}

// Inspect checks everything in a recovered volume, which the caller then abandons. With its first finding, it returns
// the keys of all damaged values.
func Inspect(recovery *pmem.Recovery) (_ store.Info, damaged []string, _ error) {
	p, intents, err := load(recovery.Volume)
	if p == nil {
		return store.Info{}, nil, err
	}
	if copyErr := p.previewIntents(intents); copyErr != nil {
		return store.Info{}, nil, copyErr
	}
	if err == nil {
		err = p.check()
	}
	if err != nil {
		return store.Info{}, p.damagedKeys(), err
	}
	return p.Info(), nil, nil
}

// checkWith checks the pool as it will be once the intents are kept.
func (p *Pool) checkWith(intents map[uint64]intent) error {
	if err := p.previewIntents(intents); err != nil {
		return err
	}
	return p.check()
}

// previewIntents makes the intents' copies in the mapping alone.
func (p *Pool) previewIntents(intents map[uint64]intent) error {
	for _, in := range intents {
		if err := in.each(p.volume.Bytes(), func(pc piece) error {
			copy(pc.target.in(p.volume.Bytes()), pc.bytes)
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

func load(volume *pmem.Volume) (*Pool, map[uint64]intent, error) {
	p := &Pool{volume: volume, pins: map[uint64]pin{}, trusted: map[uint64]struct{}{}, damaged: map[uint64]struct{}{}}
	if err := p.root.decode(volume.Bytes()); err != nil {
		return nil, nil, err
	}
	intents, err := p.readIntents()
	if err != nil {
		return nil, nil, err
	}
	if store.Engine(volume.Engine) == store.HStoreCC {
		p.unverified, p.openedBlocks = slices.Repeat([]bool{true}, int(p.root.blocks)), p.root.blocks
		p.heap, err = p.readHeap()
	} else {
		p.heap, err = p.rebuildHeap(false)
	}
	return p, intents, err
}

// startHeap claims what is in use whatever the table holds: the first segment, and the ledger if any.
func (p *Pool) startHeap() (*heap.Builder, *heap.Ledger, error) {
	builder := heap.NewBuilder(p.root.size)
	if err := builder.Claim(p.root.segment(0)); err != nil || store.Engine(p.volume.Engine) != store.HStoreCC {
		return builder, nil, err
	}
	ledger, err := heap.OpenLedger(p.volume, p.root.firstSize, p.root.size)
	if err == nil {
		ledger.ClaimBooks(builder)
	}
	return builder, ledger, err
}

func (p *Pool) readHeap() (*heap.Heap, error) {
	builder, ledger, err := p.startHeap()
	if err != nil {
		return nil, err
	}
	return ledger.Load(builder)
}

package hstore

import (
	"bytes"
	"math/bits"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/cacheline"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

func (p *Pool) hash(key []byte) uint64 { return xxh3.HashSeed(key, p.root.seed) }

// durableBlock returns a block as readers see it.
func (p *Pool) durableBlock(mapping []byte, index uint64) *[blockSize]byte {
	return (*[blockSize]byte)(mapping[p.root.blockOffset(mapping[directoryAt:], index):])
}

func durableBlocks(mapping []byte) uint64 { return le.Uint64(mapping[rootAt+rootBlocksAt:]) }

func slotOf(block *[blockSize]byte, slot uint64) *entry {
	return (*entry)(block[slot%blockSlots*pmem.LineSize:])
}

// Get implements store.Pool.
func (p *Pool) Get(key []byte, value *store.Value) error {
	if len(p.patches) > 0 {
		if err := p.awaitPatch(key); err != nil {
			return err
		}
	}
	e, garbled, err := p.durableEntry(key)
	if err != nil {
		return err
	}
	if e == nil || e.expired() {
		return status.KeyNotFound
	}
	e.value(p.volume.Bytes(), value)
	if garbled {
		value.Garble(garbledID | p.hash(key))
	}
	return nil
}

// Latest implements store.Pool.
func (p *Pool) Latest(key []byte, value *store.Value) error {
	var pl place
	err := p.awaitPatch(key)
	if err == nil {
		err = p.locate(key, &pl)
	}
	if err == nil && !pl.live() {
		return status.KeyNotFound
	} else if err == nil {
		pl.value(value)
	}
	return err
}

// durableEntry returns key's entry as readers see it, or nil.
func (p *Pool) durableEntry(key []byte) (_ *entry, garbled bool, _ error) {
	mapping, hash := p.volume.Bytes(), p.hash(key)
	index, home := blockOf(hash, durableBlocks(mapping)), homeOf(hash)
	damage := p.ensureVerified(index) // It makes a miss uncertain, but not a sound entry.
	block := p.durableBlock(mapping, index)
	cacheline.Fetch(&slotOf(block, home)[0]) // A key that is not at home is mostly in the next slot.
	for hop := slotOf(block, home).hop(); hop != 0; hop &= hop - 1 {
		if e := slotOf(block, home+uint64(bits.TrailingZeros64(hop))); e.mayHold(key, hash) {
			if damage != nil && !e.wellFormed(p.root.size) {
				break
			}
			found, garbled, err := p.confirm(e, key, hash)
			if err != nil {
				return nil, false, err
			}
			if found {
				return e, garbled, nil
			}
		}
	}
	if damage != nil || p.cache != nil { // A cache may forget any key.
		return nil, false, damage
	}
	return nil, false, p.checkMiss(block, index, home)
}

// checkMiss returns an error if a key that was not found at its home may be there, in a damaged entry.
func (p *Pool) checkMiss(block *[blockSize]byte, index, home uint64) error {
	if !slotOf(block, home).hopIsWhole() {
		return errEntry(index, home)
	}
	for hop := slotOf(block, home).hop(); hop != 0; hop &= hop - 1 {
		slot := (home + uint64(bits.TrailingZeros64(hop))) % blockSlots
		e := slotOf(block, slot)
		if e.check() != e.sum() && (e.empty() || !p.isListed(block, index, durableBlocks(p.volume.Bytes()), slot)) {
			return errEntry(index, slot)
		}
	}
	return nil
}

// Prefetch implements store.Pool.
func (p *Pool) Prefetch(key []byte) {
	mapping, hash := p.volume.Bytes(), p.hash(key)
	block, home := p.durableBlock(mapping, blockOf(hash, durableBlocks(mapping))), homeOf(hash)
	cacheline.Fetch(&slotOf(block, home)[0])
}

// confirm reports whether an entry that may hold key does. Damage is an error, never a miss.
func (p *Pool) confirm(e *entry, key []byte, hash uint64) (found, garbled bool, _ error) {
	garbled = e.check() != e.sum()
	if garbled && !p.isGarbled(e) {
		return false, false, pmem.Corrupt("the entry of key %s fails its checksum", status.Quote(string(key)))
	}
	if e[keyFormAt] != external {
		return true, garbled, nil
	}
	stored := e.key(p.volume.Bytes())
	if bytes.Equal(stored, key) {
		return true, garbled, nil
	}
	if p.hash(stored) != hash {
		return false, false, pmem.Corrupt("the stored copy of key %s fails its checksum", status.Quote(string(key)))
	}
	return false, false, nil
}

// place is where a key is in the newest state of the table, or where it belongs.
type place struct {
	block
	hash, home, distance uint64
	found, garbled       bool
}

func (pl *place) entry() *entry { return pl.read(pl.home + pl.distance) }

func (pl *place) value(value *store.Value) {
	pl.entry().value(pl.volume.Bytes(), value)
	if pl.garbled {
		value.Garble(garbledID | pl.hash)
	}
}

// live reports whether the key exists, and its time is not over.
func (pl *place) live() bool { return pl.found && !pl.entry().expired() }

func (p *Pool) newestBlock(index uint64) (block, error) {
	return block{volume: p.volume, offset: p.root.blockOffset(p.root.directory[:], index)}, p.ensureVerified(index)
}

func (p *Pool) locate(key []byte, pl *place) (err error) {
	pl.hash, pl.found, pl.garbled = p.hash(key), false, false
	if pl.block, err = p.newestBlock(blockOf(pl.hash, p.root.blocks)); err != nil {
		return err
	}
	pl.home = homeOf(pl.hash)
	cacheline.Fetch(&p.volume.Bytes()[pl.offset+pl.home*pmem.LineSize])
	for hop := pl.read(pl.home).hop(); hop != 0 && !pl.found && err == nil; hop &= hop - 1 {
		pl.distance = uint64(bits.TrailingZeros64(hop))
		if e := pl.entry(); e.mayHold(key, pl.hash) {
			pl.found, pl.garbled, err = p.confirm(e, key, pl.hash)
		}
	}
	return err
}

// Scan implements store.Pool.
func (p *Pool) Scan(cursor uint64, visit func(key []byte)) (uint64, error) {
	return p.scanEntries(cursor, func(e *entry) { visit(e.key(p.volume.Bytes())) })
}

// scanEntries visits one durable block. The cursor counts with its bits reversed, so that the
// blocks behind it stay behind it however they are split or merged in the meantime.
func (p *Pool) scanEntries(cursor uint64, visit func(*entry)) (uint64, error) {
	mapping := p.volume.Bytes()
	blocks := durableBlocks(mapping)
	index := blockOf(cursor, blocks)
	damage := p.ensureVerified(index)
	block := p.durableBlock(mapping, index)
	for slot := range uint64(blockSlots) {
		e := slotOf(block, slot)
		switch {
		case e.empty() && e.check() == 0:
		case !e.empty() && p.isListed(block, index, blocks, slot) && p.keyIsWhole(e):
			visit(e)
		case damage == nil:
			damage = errEntry(index, slot)
		}
	}
	return cursorAfter(cursor, blocks), damage
}

// cursorAfter returns the cursor of the next block, or 0 after the last.
func cursorAfter(cursor, blocks uint64) uint64 {
	index, n := blockOf(cursor, blocks), level(blocks)
	mask := n - 1
	if index&mask < blocks-n { // It has been split.
		mask = 2*n - 1
	}
	return bits.Reverse64(bits.Reverse64(cursor|^mask) + 1)
}

func (p *Pool) keyIsWhole(e *entry) bool {
	return e[keyFormAt] != external || p.hash(e.key(p.volume.Bytes())) == e.keyHash(p.root.seed)
}

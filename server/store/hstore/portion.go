package hstore

import (
	"bytes"
	"cmp"
	"math/bits"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/store"
)

// A key's position is its hash with the bits reversed. Each block then holds one unbroken range of positions,
// however the table is split or merged.

func (p *Pool) blockAt(position uint64) uint64 {
	return blockOf(bits.Reverse64(position), durableBlocks(p.volume.Bytes()))
}

// TableAt implements store.Pool.
func (p *Pool) TableAt(position uint64) []byte {
	return p.durableBlock(p.volume.Bytes(), p.blockAt(position))[:]
}

// Portion implements store.Pool.
func (p *Pool) Portion(position uint64) store.Portion {
	mapping, index := p.volume.Bytes(), p.blockAt(position)
	blocks, block := durableBlocks(mapping), p.durableBlock(mapping, index)
	portion := store.Portion{
		Next:  bits.Reverse64(cursorAfter(bits.Reverse64(position), blocks)),
		Fault: p.verifyBlock(index, blocks, false, &census{}),
	}
	for slot := range uint64(blockSlots) {
		e := slotOf(block, slot)
		if e.empty() || portion.Fault != nil && !p.isListed(block, index, blocks, slot) {
			continue
		}
		pair := store.Pair{Position: bits.Reverse64(e.keyHash(p.root.seed))}
		if pair.Position < position {
			continue
		}
		portion.Pairs = append(portion.Pairs, p.describePair(e, pair))
	}
	slices.SortFunc(portion.Pairs, func(a, b store.Pair) int { return cmp.Compare(a.Position, b.Position) })
	return portion
}

func (p *Pool) describePair(e *entry, pair store.Pair) store.Pair {
	mapping := p.volume.Bytes()
	e.value(mapping, &pair.Value)
	seed := p.root.seed
	hash := e.keyHash(seed)
	if e.check() != e.sum() {
		pair.Value.Garble(garbledID | hash)
	}
	pair.Key, pair.Damaged = e.key(mapping), p.Damaged(pair.Value.ID())
	if e[keyFormAt] != external {
		pair.Key = bytes.Clone(pair.Key)
		return pair
	}
	pair.IsKey = func(key []byte) bool { return xxh3.HashSeed(key, seed) == hash }
	return pair
}

// CheckKey implements store.Pool.
func (p *Pool) CheckKey(position uint64) error {
	index := p.blockAt(position)
	block := p.durableBlock(p.volume.Bytes(), index)
	for slot := range uint64(blockSlots) {
		e := slotOf(block, slot)
		if !e.empty() && e.sound(p.root.size) && bits.Reverse64(e.keyHash(p.root.seed)) == position && !p.keyIsWhole(e) {
			return errKey(e)
		}
	}
	return nil
}

package ccpm

import (
	"iter"
	"math/bits"

	"github.com/mcas-go/mcas/internal/status"
)

// Bitset is a row of bits, all clear at first. It takes memory up to the highest that has been set. A negative
// index gives ado.ErrOutOfBounds.
type Bitset struct{ c container }

// BitsetAt returns the bitset whose ContainerSize bytes are at the offset.
func BitsetAt(h *Heap, at Offset) Bitset { return Bitset{container{h, at, bitsetKind, 8}} }

// Get reports whether a bit is set.
func (b Bitset) Get(i int) (_ bool, err error) {
	defer b.c.heap.finish(b.c.heap.changes, &err)
	return b.get(b.c.load(), i), nil
}

// Set gives a bit a value.
func (b Bitset) Set(i int, value bool) (err error) {
	defer b.c.heap.finish(b.c.heap.changes, &err)
	if a := b.c.load(); b.get(a, i) != value {
		b.flip(a, i)
	}
	return nil
}

// Flip inverts a bit, and returns its new value.
func (b Bitset) Flip(i int) (_ bool, err error) {
	defer b.c.heap.finish(b.c.heap.changes, &err)
	a := b.c.load()
	was := b.get(a, i)
	b.flip(a, i)
	return !was, nil
}

// Count returns how many bits are set.
func (b Bitset) Count() (count int, err error) {
	defer b.c.heap.finish(b.c.heap.changes, &err)
	a := b.c.load()
	for words := b.c.heap.read(a.data, 8*a.length); len(words) >= 8; words = words[8:] {
		count += bits.OnesCount64(le.Uint64(words))
	}
	return count, nil
}

// Clear clears every bit and frees the memory.
func (b Bitset) Clear() error { return b.c.clear() }

// All visits the index of each bit that is set, in order. An error comes last.
func (b Bitset) All() iter.Seq2[int, error] {
	return iterate(b.c.heap, func(i int) (found, next int) {
		for a := b.c.load(); i/64 < a.length; i += 64 - i%64 {
			if word := b.c.heap.word(b.c.element(a, i/64)) >> (i % 64); word != 0 {
				i += bits.TrailingZeros64(word)
				return i, i + 1
			}
		}
		return 0, 0
	})
}

func (b Bitset) get(a array, i int) bool {
	if i < 0 {
		fail(status.OutOfBounds, "a bit's index cannot be negative, as %d is", i)
	}
	return i/64 < a.length && b.c.heap.word(b.c.element(a, i/64))>>(i%64)&1 != 0
}

func (b Bitset) flip(a array, i int) {
	at := b.c.element(b.c.resize(a, max(a.length, i/64+1)), i/64)
	b.c.heap.setWord(at, b.c.heap.word(at)^1<<(i%64))
}

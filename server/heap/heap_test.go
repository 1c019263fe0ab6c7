package heap

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestEachSizeGetsTheSmallestClassThatHoldsIt(t *testing.T) {
	for size := uint64(1); size <= SlabLimit; size++ {
		c := classOf(size)
		slot := c.slotSize()
		if c == 0 || c >= classCount || slot < size || c > 1 && (c-1).slotSize() >= size || slot%16 != 0 || slot > max(32, size+15, size+size/8) {
			t.Fatalf("%d bytes get class %d, of %d", size, c, slot)
		}
	}
	for c, want := range map[class]uint64{1: 32, 15: 256, 16: 288, 23: 512, 24: 576, 47: 4096} { // part of the format
		if c.slotSize() != want {
			t.Errorf("class %d has %d bytes, want %d", c, c.slotSize(), want)
		}
	}
}

func TestBuilderRefusesRangesThatCannotBe(t *testing.T) {
	const start, size = pmem.DataStart, 1 << 20
	for name, claims := range map[string][]extent{
		"empty":             {{start, 0}},
		"past the end":      {{size - 4096, 8192}},
		"overflow":          {{^uint64(0) - 63, 8192}},
		"in the header":     {{4096, 8192}},
		"unaligned extent":  {{start + 8, 8192}},
		"overlap":           {{start, 8192}, {start + 8128, 8192}},
		"unaligned slot":    {{start + 8, 32}},
		"slot twice":        {{start, 32}, {start, 30}},
		"two classes":       {{start, 32}, {start + 64, 64}},
		"slot past the end": {{start + ChunkSize/48*48, 48}},
		"extent in a slab":  {{start, 32}, {start + 8192, 8192}},
	} {
		b := NewBuilder(size)
		var err error
		for _, e := range claims {
			err = errors.Join(err, b.Claim(e.offset, e.size))
		}
		if _, finishErr := b.Finish(); status.Of(errors.Join(err, finishErr)) != status.Corrupt {
			t.Errorf("%s was accepted", name)
		}
	}
}

// books is a heap with a ledger, and a plain list of what is in use.
type books struct {
	*Heap
	t      *testing.T
	volume *pmem.Volume
	size   uint64
	used   map[uint64]uint64
}

const firstSize = 1 << 20

func newBooks(t *testing.T) *books {
	folder := pmem.NewDRAM()
	t.Cleanup(folder.Close)
	file, err := folder.Create("pool", 8*firstSize)
	must(t, err)
	t.Cleanup(file.Close)
	b := &books{t: t, volume: pmem.NewRecovery(folder, file, "").Volume, size: firstSize, used: map[uint64]uint64{}}
	must(t, b.load())
	return b
}

func (b *books) load() error {
	ledger, err := OpenLedger(b.volume, firstSize, b.size)
	if err == nil {
		builder := NewBuilder(b.size)
		ledger.ClaimBooks(builder)
		b.Heap, err = ledger.Load(builder)
	}
	return err
}

// compare holds the heap against one built from the list, which fails if any two ranges overlap.
func (b *books) compare() error {
	builder := NewBuilder(b.size)
	b.ledger.ClaimBooks(builder)
	for offset, size := range b.used {
		must(b.t, builder.Claim(offset, size))
	}
	rebuilt, err := builder.Finish()
	must(b.t, err)
	if err := b.Compare(rebuilt); err != nil {
		return err
	}
	if b.Available() != rebuilt.Available() || b.Longest() != rebuilt.Longest() {
		return errors.New("the amounts of free space differ")
	}
	return nil
}

func (b *books) allocate(size uint64) {
	if offset, err := b.Allocate(size); !errors.Is(err, ErrFull) {
		must(b.t, err)
		b.used[offset] = size
		b.Record(offset, size)
		b.volume.Commit()
	}
}

func (b *books) release(offset uint64) {
	size := b.used[offset]
	must(b.t, b.Prepare(offset, size))
	b.Strike(offset, size)
	b.volume.Commit()
	b.Free(offset, size)
	delete(b.used, offset)
}

func (b *books) extend(by uint64) {
	b.Extend(b.size, b.size+by)
	b.volume.Commit()
	b.size += by
}

func TestLedgerAndBuilderAgreeWithTheHeap(t *testing.T) {
	sizes := []uint64{1, 48, 3000, SlabLimit, SlabLimit + 1, 20_000, ChunkSize, 2 * ChunkSize, pageAlignedFrom}
	for seed := range uint64(10) {
		b, random := newBooks(t), rand.New(rand.NewPCG(seed, 0))
		for step := range 1000 {
			switch offsets := slices.Sorted(maps.Keys(b.used)); {
			case step%200 == 199:
				b.extend(ChunkSize * (1 + random.Uint64N(16)))
			case step%20 == 0:
				must(t, b.compare())
				must(t, b.load())
			case len(offsets) > 0 && random.IntN(5) < 2:
				b.release(offsets[random.IntN(len(offsets))])
			default:
				b.allocate(sizes[random.IntN(len(sizes))])
			}
		}
		for offset := range b.used {
			b.release(offset)
		}
		must(t, b.load())
		if must(t, b.compare()); len(b.slabs) > 0 {
			t.Fatal("an empty heap has slabs")
		}
	}
}

func TestExtentMayEndAtAnArenaOrCrossIt(t *testing.T) {
	b := newBooks(t)
	b.allocate(b.Longest())
	b.extend(firstSize)
	b.allocate(ChunkSize)
	must(t, b.load())
	must(t, b.compare())
	for offset := range b.used {
		b.release(offset)
	}
	b.allocate(b.Available())
	must(t, b.load())
	if must(t, b.compare()); b.Available() != 0 {
		t.Fatal("the free space is not in one piece")
	}
}

func TestFlippedBitInALedgerIsNoticedOrHarmless(t *testing.T) {
	b := newBooks(t)
	for _, size := range []uint64{100, 100, 5000, ChunkSize, 9000} {
		b.allocate(size)
	}
	b.extend(ChunkSize)
	noticed := 0
	for _, a := range b.ledger.arenas {
		stored := b.volume.Bytes()[a.books().offset:a.books().end()]
		for i := range stored {
			stored[i] ^= 1 << (i % 8)
			err := b.load()
			if err == nil {
				// A slab's bitmap is read late. Any other complaint means that a wrong heap was loaded.
				if err = b.compare(); err != nil && !strings.Contains(err.Error(), "checksum") {
					t.Fatalf("byte %d: %v", i, err)
				}
			}
			if stored[i] ^= 1 << (i % 8); err != nil {
				if noticed++; status.Of(err) != status.Corrupt {
					t.Fatalf("byte %d: %v", i, err)
				}
			}
		}
	}
	if noticed < 2*bitmapSize {
		t.Fatalf("only %d flips were noticed", noticed)
	}
}

package ccpm

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/ado"
)

func TestOpenRefusesOtherValuesAndLeavesThemAlone(t *testing.T) {
	_, good := newHeap(t, 2*MinSize)
	for _, c := range []struct {
		change func([]byte) []byte
		want   error
		words  string
	}{
		{func([]byte) []byte { return make([]byte, MinSize-1) }, ado.ErrInvalid, "at least 4096"},
		{func([]byte) []byte { return append(make([]byte, 2*MinSize), 1) }, ado.ErrCorrupt, "neither a heap"},
		{func(b []byte) []byte { b[logSizeAt] ^= 16; return b }, ado.ErrCorrupt, "checksum"},
		{func(b []byte) []byte { b[loggedAt] = 32; return b }, ado.ErrCorrupt, "its log"},
		{func(b []byte) []byte { b[topAt+2] = 1; return b }, ado.ErrCorrupt, "blocks end at"},
		{func(b []byte) []byte { b[rootAt] = 16; return b }, ado.ErrCorrupt, "its root"},
		{func(b []byte) []byte {
			b[versionAt] = 2
			le.PutUint32(b[checksumAt:], uint32(xxh3.Hash(b[:checksumAt])))
			return b
		}, ado.ErrNotSupported, "version 2"},
	} {
		m := &medium{bytes: c.change(bytes.Clone(good.bytes))}
		_, err := m.open()
		if wantError(t, err, c.want); !strings.Contains(err.Error(), c.words) || m.edited > 0 {
			t.Errorf("got %q after editing %d bytes, want %q", err, m.edited, c.words)
		}
	}
	wantError(t, errorOf(Open(nil, nil)), ado.ErrInvalid)
}

func TestMisuseIsRefusedAndDoesNoHarm(t *testing.T) {
	h, _ := newHeap(t, 1<<16)
	root, freed, merged := get(h.AllocateRoot(100))(t), get(h.Allocate(10))(t), get(h.Allocate(10))(t)
	pending := get(h.Allocate(0))(t)
	check(t, errors.Join(h.Free(freed), h.Free(merged), h.Commit(), h.Free(pending), h.Free(0)))
	for _, at := range []Offset{1, 16, root + 1, root + 16, freed, merged, pending, 1 << 15, math.MaxUint64} {
		wantError(t, h.Free(at), ado.ErrInvalid)
	}
	for _, r := range [][2]int{{0, 8}, {logAt, 8}, {int(root), -1}, {int(root), 1 << 12}, {int(root), math.MaxInt}, {-1, 1}} {
		wantError(t, errorOf(h.Read(Offset(r[0]), r[1])), ado.ErrOutOfBounds)
		wantError(t, errorOf(h.Edit(Offset(r[0]), r[1])), ado.ErrOutOfBounds)
	}
	wantError(t, errorOf(h.AllocateRoot(1)), ado.ErrInvalid)
	wantError(t, errorOf(h.EnsureRoot(200)), ado.ErrInvalid)
	wantError(t, errorOf(h.Allocate(-1)), ado.ErrInvalid)
	wantError(t, errorOf(h.Allocate(h.Available())), ado.ErrPoolFull)
	wantError(t, errorOf(h.Allocate(math.MaxInt)), ado.ErrPoolFull)
	check(t, errors.Join(h.Commit(), h.Check()))
}

func TestMisuseOfContainers(t *testing.T) {
	h, _ := newHeap(t, 1<<16)
	root := get(h.AllocateRoot(rootSize))(t)
	list, _, bits := containers(h, root)
	check(t, list.Append(1))
	wantError(t, errorOf(list.Get(1)), ado.ErrOutOfBounds)
	wantError(t, list.Set(-1, 0), ado.ErrOutOfBounds)
	wantError(t, list.Resize(-1), ado.ErrInvalid)
	wantError(t, list.Resize(math.MaxInt), ado.ErrPoolFull)
	wantError(t, bits.Set(-1, true), ado.ErrOutOfBounds)
	wantError(t, bits.Set(math.MaxInt, true), ado.ErrPoolFull)
	wantError(t, errorOf(MapAt(h, root).Len()), ado.ErrCorrupt)
	wantError(t, errorOf(VectorAt[int64](h, root).Len()), ado.ErrCorrupt)
	wantError(t, errorOf(MapAt(h, 8).Len()), ado.ErrOutOfBounds)
	wantError(t, MapAt(h, 0).Put(nil, nil), ado.ErrInvalid)
	unused := root + ContainerSize
	wantError(t, VectorAt[int](h, unused).Append(1), ado.ErrInvalid)
	wantError(t, VectorAt[[]byte](h, unused).Append(nil), ado.ErrInvalid)
	wantError(t, VectorAt[struct{ hidden int8 }](h, unused).Resize(1), ado.ErrInvalid)
	check(t, errors.Join(h.Commit(), h.Check()))
}

func TestHalfDoneOperationCannotBeCommitted(t *testing.T) {
	h, _ := newHeap(t, MinSize)
	table := MapAt(h, get(h.AllocateRoot(ContainerSize))(t))
	check(t, h.Commit())
	available := h.Available()
	wantError(t, table.Put(nil, make([]byte, MinSize)), ado.ErrPoolFull) // after it has made its table
	wantError(t, h.Commit(), ado.ErrPoolFull)
	wantError(t, errorOf(h.Allocate(1)), ado.ErrPoolFull)
	if check(t, errors.Join(h.Rollback(), h.Commit())); h.Available() != available {
		t.Fatalf("%d bytes leaked", available-h.Available())
	}
}

func TestLogTakesEachOldByteOnce(t *testing.T) {
	const size, logSize = 1 << 16, 1 << 13
	h, m := newHeap(t, size)
	at := get(h.Allocate(4 * logSize))(t)
	get(h.Edit(at, 4*logSize))(t) // It is fresh.
	check(t, h.Commit())
	wantError(t, errorOf(h.Edit(at, logSize-recordHeader+1)), ado.ErrTooLarge)
	for range 3 {
		get(h.Edit(at, logSize-recordHeader))(t)
	}
	if check(t, h.Commit()); !bytes.Equal(m.bytes[logAt:][:logSize], make([]byte, logSize)) {
		t.Fatal("the commit left something in the log")
	}
}

func TestFreedSpaceWaitsForTheCommit(t *testing.T) {
	h, _ := newHeap(t, 1<<16)
	half := h.Available()/2 - tagSize
	at := get(h.Allocate(half))(t)
	get(h.Allocate(half - granule))(t)
	check(t, errors.Join(h.Commit(), h.Free(at)))
	wantError(t, errorOf(h.Allocate(half)), ado.ErrPoolFull)
	check(t, h.Commit())
	get(h.Edit(get(h.Allocate(half))(t), half))(t) // Though longer than the log.
}

func TestReadOnlyValue(t *testing.T) {
	m := &medium{bytes: make([]byte, MinSize), readOnly: true}
	h := get(m.open())(t)
	if get(MapAt(h, h.Root()).Len())(t) != 0 {
		t.Fatal("zeros are not an empty heap")
	}
	wantError(t, errorOf(h.EnsureRoot(1)), ado.ErrReadOnly)

	m.readOnly = false
	h = get(m.open())(t)
	root := get(h.AllocateRoot(1))(t)
	check(t, h.Commit())
	m.readOnly = true
	h = get(m.open())(t)
	wantError(t, errorOf(h.Edit(root, 1)), ado.ErrReadOnly)
	wantError(t, h.Free(root), ado.ErrReadOnly)
	check(t, errors.Join(h.Rollback(), h.Commit()))
}

func TestHeapGrowsWithItsValue(t *testing.T) {
	h, m := newHeap(t, MinSize)
	wantError(t, errorOf(h.Allocate(MinSize)), ado.ErrPoolFull)
	m.bytes = append(m.bytes, make([]byte, MinSize)...)
	get(h.Allocate(MinSize))(t)
	check(t, errors.Join(h.Commit(), h.Check()))
	m.bytes = m.bytes[:MinSize]
	wantError(t, errorOf(m.open()), ado.ErrCorrupt)
}

func TestSmallTransactionTouchesLittleOfALargeHeap(t *testing.T) {
	h, m := newHeap(t, 16<<20)
	table := MapAt(h, get(h.AllocateRoot(ContainerSize))(t))
	for i := range 10_000 {
		check(t, table.Put(fmt.Append(nil, i), nil))
	}
	check(t, h.Commit())
	m.read, m.edited = 0, 0
	h = get(m.open())(t)
	check(t, errors.Join(MapAt(h, h.Root()).Put([]byte("7"), []byte("longer")), h.Commit()))
	if m.read > 8<<10 || m.edited > 2<<10 {
		t.Fatalf("it read %d bytes and edited %d", m.read, m.edited)
	}
}

func TestVectorOfStructs(t *testing.T) {
	type sample struct {
		Time  int64
		Value [3]float32
		Valid bool
	}
	h, _ := newHeap(t, MinSize)
	samples, want := VectorAt[sample](h, get(h.AllocateRoot(ContainerSize))(t)), []sample{{1, [3]float32{2, 3, 4}, true}, {Time: -5}}
	check(t, samples.Append(want...))
	if got := []sample{get(samples.Get(0))(t), get(samples.Get(1))(t)}; !slices.Equal(got, want) {
		t.Fatalf("got %v", got)
	}
}

// Once a release has written this format, every later one must read it.
func TestStoredFormat(t *testing.T) {
	h, m := newHeap(t, MinSize)
	list, table, bits := containers(h, get(h.AllocateRoot(rootSize))(t))
	check(t, errors.Join(table.Put([]byte("key"), []byte("old")), list.Append(1, 2), bits.Set(70, true),
		table.Put([]byte("key"), []byte("longer")), h.Commit(), list.Set(0, 3)))
	if sum := xxh3.Hash(m.bytes); sum != 0x59040baf5cd33d7c {
		t.Fatalf("the bytes have changed, and now have the hash %#x", sum)
	}
}

package store_test

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// apply makes random changes to keys, and enters them in the model if they succeed.
func (s *subject) apply(random *rand.Rand, keys []string, sizes ...int) error {
	s.clock++
	want, patches := maps.Clone(s.want), 0
	var edits []storetest.Edit
	for _, key := range keys {
		edit, value := storetest.Edit{Kind: store.Set, Key: key}, bytes.Clone(want[key].Bytes)
		switch choice := random.IntN(4); {
		case choice == 0:
			edits = append(edits, storetest.Edit{Kind: store.Erase, Key: key})
			delete(want, key)
			continue
		case len(value) >= store.PatchFrom && patches < store.MaxPatches && choice > 1:
			patches++
			edit.Kind, edit.Bytes = store.Patch, storetest.Scatter(random, value, []int{1, 9, 6000}[random.IntN(3)], 400*kib)
		default:
			value = storetest.Bytes(random.Uint64(), sizes[random.IntN(len(sizes))])
			edit.Bytes = value
		}
		edits, want[key] = append(edits, edit), storetest.Record{Bytes: value, UnixNano: s.clock}
	}
	err := storetest.Apply(s, edits, store.Write{UnixNano: s.clock})
	if err == nil {
		s.want = want
	}
	return err
}

func someKeys(random *rand.Rand, among, count int) (keys []string) {
	for _, n := range random.Perm(among)[:count] {
		keys = append(keys, strings.Repeat("k", n%3*20)+fmt.Sprint(n))
	}
	return keys
}

func TestApplyIsAllOrNothing(t *testing.T) {
	onEachBackend(t, 3*mib, func(t *testing.T, s *subject) {
		random, refused := rand.New(rand.NewPCG(1, 2)), 0
		for range effort(30, 80, 1000) {
			if err := s.apply(random, someKeys(random, 24, 1+random.IntN(16)), 0, 8, 30, 1024, 5000, 70*kib, 200*kib, 500*kib); err != nil {
				wantStatus(t, err, status.PoolFull)
				refused++
			}
			s.verify()
		}
		if refused == 0 {
			t.Fatal("the pool was never full")
		}
	})
}

func TestApplyFillsATableThatCannotGrow(t *testing.T) {
	onEachBackend(t, 512*kib, func(t *testing.T, s *subject) {
		random := rand.New(rand.NewPCG(3, 4))
		var err error
		for first := 0; err == nil; first += store.MaxChanges {
			keys := make([]string, store.MaxChanges)
			for i := range keys {
				keys[i] = fmt.Sprint(first + i)
			}
			err = s.apply(random, keys, 8)
		}
		wantStatus(t, err, status.PoolFull)
		s.verify()
	})
}

func TestApplyTakesItsLimits(t *testing.T) {
	onEachBackend(t, 32*mib, func(t *testing.T, s *subject) {
		random := rand.New(rand.NewPCG(5, 6))
		for _, size := range []int{store.MaxChangeValue, 70 * kib, 70 * kib} {
			must(t, s.apply(random, someKeys(random, store.MaxChanges, store.MaxChanges), size))
		}
		wantStatus(t, s.apply(random, someKeys(random, 200, store.MaxChanges+1), 8), status.TooLarge)
		wantStatus(t, s.apply(random, []string{"twice", "twice"}, 8), status.Invalid)
		s.verify()
	})
}

func TestApplyRefusesRangesThatDoNotFit(t *testing.T) {
	const size = 100 * kib
	s := newSubject(t, backends[0], 2*mib)
	s.put("large", size)
	s.put("small", 100)
	list := func(ranges ...uint64) (b []byte) {
		for pair := range slices.Chunk(ranges, 2) {
			b = append(store.AppendRange(b, pair[0], pair[1]), make([]byte, min(pair[1], 10))...)
		}
		return b
	}
	for _, patch := range [][]byte{nil, {1}, list(size-1, 2), list(1<<64-1, 2), list(0, 0), list(0, 11), list(0, 1<<64-1), list(5, 2, 6, 2), list(5, 2, 0, 2)} {
		wantStatus(t, storetest.Apply(s, []storetest.Edit{{Kind: store.Erase, Key: "small"}, {Kind: store.Patch, Key: "large", Bytes: patch}}, store.Write{}), status.OutOfBounds)
	}
	wantStatus(t, storetest.Apply(s, []storetest.Edit{{Kind: store.Patch, Key: "small", Bytes: list(0, 1)}}, store.Write{}), status.OutOfBounds)
	s.verify()
}

// slowFence hides a run at its third asking.
type slowFence struct {
	asked  int
	hidden []pmem.Run
}

func (f *slowFence) Granule() uint64 { return 4 * heap.ChunkSize }

func (f *slowFence) Hide(run pmem.Run) bool {
	if f.asked++; f.asked%3 == 0 {
		f.hidden = append(f.hidden, run)
	}
	return f.asked%3 == 0
}

func TestTheTableGrowsOnlyIntoWhatIsHidden(t *testing.T) {
	onEachBackend(t, 4*mib, func(t *testing.T, s *subject) {
		fence := new(slowFence)
		s.SetFence(fence)
		for i := range 7000 {
			s.put(fmt.Sprint(i), 8)
		}
		s.verify()
		segments := s.Table()[1:]
		if len(segments) < 4 || !slices.EqualFunc(segments, fence.hidden, func(segment, hidden pmem.Run) bool {
			return segment.Offset == hidden.Offset && segment.Size <= hidden.Size && (hidden.Offset|hidden.Size)%fence.Granule() == 0
		}) {
			t.Fatalf("the table has %v, and %v were hidden", segments, fence.hidden)
		}
	})
}

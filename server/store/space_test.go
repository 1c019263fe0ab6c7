package store_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

func TestSixThousandPairsOf4KiBFit32MiB(t *testing.T) {
	onEachBackend(t, 32*mib, func(_ *testing.T, s *subject) {
		for i := range 6000 {
			s.put(fmt.Sprintf("%064d", i), 4*kib)
		}
		s.reopen(false)
		s.verify()
	})
}

func TestLargeValuesWasteUnderTwoPercent(t *testing.T) {
	onEachBackend(t, 32*mib, func(t *testing.T, s *subject) {
		for _, size := range []int{4*kib + 1, 64*kib + 1, 256*kib + 1, mib + 1} {
			s.settle()
			before, count := s.Info().Used, min(200, 3*mib/size)
			for i := range count {
				s.put(fmt.Sprint(size, "/", i%200), size)
			}
			s.settle()
			if used := s.Info().Used - before; used*100 >= uint64(count*size)*102 {
				t.Errorf("%d values of %d bytes take %d", count, size, used)
			}
		}
		if testing.Short() {
			return
		}
		// Gaps between values count as free, so only a full pool shows them.
		for key := range s.want {
			s.erase(key)
		}
		s.settle()
		must(t, storetest.Grow(s.Pool, 32*mib, 64*mib))
		const size = 256*kib + 1
		upload := func(n int) error {
			return storetest.Upload(s.Pool, fmt.Append(nil, n), make([]byte, size), store.Write{})
		}
		for n := range 64*mib*98/100/size + 1 {
			if err := upload(n); err != nil {
				t.Fatalf("value %d: %v", n, err)
			}
		}
	})
}

func TestEmptiedPoolTakesOneValueOf80Percent(t *testing.T) {
	size := effort(4, 8, 32) * mib
	onEachBackend(t, uint64(size), func(_ *testing.T, s *subject) {
		for i := 0; s.tryPut(fmt.Sprint(i), i*7%effort(1500, 300, 300)) == nil; i++ {
			if i%1000 == 0 {
				s.Advance()
			}
		}
		s.fill("inline", 8)
		s.verify()
		for _, key := range slices.Sorted(maps.Keys(s.want)) {
			s.erase(key)
		}
		s.put("large", size*8/10)
		s.reopen(false)
		s.verify()
	})
}

func TestFullPoolKeepsOldValuesAndErases(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		longKey := strings.Repeat("k", 100)
		s.put("large", 300*kib)
		s.put(longKey, 3000)
		s.fill("extent", 5000)
		s.fill("slot", 3000)
		s.fill("inline", 8)

		wantStatus(t, s.tryPut("large", 300*kib), status.PoolFull)
		wantStatus(t, s.tryPut(longKey, 3000), status.PoolFull)
		wantStatus(t, storetest.PutRange(s.Pool, []byte("large"), 0, make([]byte, 9000), s.now()), status.PoolFull)
		s.verify()
		s.reopen(false)
		s.erase(longKey)
		s.erase("large")
		s.put("extent0", 300*kib)
		s.verify()
	})
}

func TestSmallOperationsDoNotAllocate(t *testing.T) {
	onEachBackend(t, 8*mib, func(t *testing.T, s *subject) {
		keys := [][]byte{[]byte("short"), []byte(strings.Repeat("long", 16))}
		other, data := []byte("other"), make([]byte, 4*kib)
		var value store.Value
		check := func(err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		allocations := testing.AllocsPerRun(effort(10, 40, 40), func() {
			for _, key := range keys {
				for _, size := range [...]int{8, 100, 4 * kib} {
					check(s.Put(key, data[:size], store.Write{}))
				}
				check(s.Rename(key, other, store.Write{}))
				for s.Busy() {
					s.Advance()
				}
				s.Prefetch(other)
				check(s.Get(other, &value))
				s.Pin(value.Offset, false)
				s.Unpin(value.Offset, false)
				check(s.Erase(other))
				if status.Of(s.Get(key, &value)) != status.KeyNotFound {
					t.Fatal("the renamed key is still there")
				}
			}
		})
		if allocations > 0 {
			t.Fatalf("a round of small operations allocates %v times", allocations)
		}
	})
}

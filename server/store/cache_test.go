package store_test

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// cacheSubject learns from the pool what that drops, so that all else must still be there.
type cacheSubject struct {
	*subject
	held             string
	evicted, expired int
}

func (s *cacheSubject) Holds(key []byte) bool { return string(key) == s.held }

func (s *cacheSubject) Dropped(key []byte, expired bool) {
	if delete(s.want, string(key)); expired {
		s.expired++
	} else {
		s.evicted++
	}
}

func onEachCache(t *testing.T, size uint64, test func(t *testing.T, s *cacheSubject)) {
	onEachBackend(t, mib, func(t *testing.T, plain *subject) {
		plain.Abandon()
		plain.Pool = nil
		must(t, plain.entry.Delete())
		var err error
		plain.entry, plain.Pool, err = plain.catalog.Create(pmem.Label{Name: poolName, Evicts: true}, size, 0)
		must(t, err)
		s := &cacheSubject{subject: plain}
		s.SetKeeper(s)
		test(t, s)
	})
}

func (s *cacheSubject) restart() {
	s.reopen(false)
	s.SetKeeper(s)
}

func (s *cacheSubject) mark(key string, mark store.Mark, expires int64) {
	s.t.Helper()
	must(s.t, storetest.Retry(s.Pool, func() error { return s.Mark([]byte(key), mark, expires) }))
}

func (s *cacheSubject) wantKept(keys ...string) {
	s.t.Helper()
	for _, key := range keys {
		if _, kept := s.want[key]; !kept {
			s.t.Fatalf("key %q was evicted, after %d others", key, s.evicted)
		}
	}
}

// The hot and the pinned keys are written again now and then, which scatters them over the pool.
func TestCacheKeepsScatteredHotKeysAmongMixedSizes(t *testing.T) {
	const size = 8 * mib
	onEachCache(t, size, func(t *testing.T, s *cacheSubject) {
		random := rand.New(rand.NewPCG(1, 2))
		sizeUpTo := func(longest float64) int { return int(math.Pow(longest, random.Float64())) }
		hot := make([]string, 60)
		for i := range hot {
			hot[i] = fmt.Sprint("hot", i, strings.Repeat(".", i))
			if s.put(hot[i], sizeUpTo(64*kib)); i%3 == 0 {
				s.mark(hot[i], store.Pin, 0)
			}
		}
		// One large put can evict half the pool, so its use is averaged from when it was first full.
		var used, samples uint64
		for n, written := 0, 0; written < effort(3, 10, 100)*size; n++ {
			length := sizeUpTo(2 * mib)
			s.put(fmt.Sprint("cold", n, strings.Repeat("-", n%50)), length)
			s.wantKept(hot...)
			s.put(hot[random.IntN(len(hot))], sizeUpTo(64*kib))
			for i, key := range hot {
				if i%3 != 0 {
					s.Touch([]byte(key))
				}
			}
			if written += length; written > size {
				used, samples = used+s.Info().Used, samples+1
			}
		}
		if used/samples < size/2 {
			t.Fatalf("only %d bytes are in use on average", used/samples)
		}
		s.verify()
		s.restart()
		s.verify()
	})
}

func TestCacheEvictsInTheOrderOfUseAndAfterARestartOfWriting(t *testing.T) {
	onEachCache(t, 4*mib, func(_ *testing.T, s *cacheSubject) {
		for _, key := range []string{"held", "touched", "a", "b", "c", "d"} {
			s.put(key, 512*kib)
		}
		s.restart()
		s.held = "held"
		s.Touch([]byte("touched"))
		for n := 0; s.evicted < 2; n++ {
			s.put(fmt.Sprint(n), 512*kib)
		}
		s.wantKept("held", "touched", "c", "d")
		s.verify()
	})
}

func TestCacheOfTinyValuesStopsItsTable(t *testing.T) {
	onEachCache(t, mib, func(t *testing.T, s *cacheSubject) {
		for n := range 20_000 {
			s.put(fmt.Sprint(n), 4)
		}
		s.wantKept("19999", "18000")
		s.put("large", 100*kib)
		if s.verify(); s.evicted == 0 {
			t.Fatal("20,000 entries cannot fit")
		}
	})
}

func TestCacheRefusesWhatCannotFitAndEvictsNothingForIt(t *testing.T) {
	onEachCache(t, 4*mib, func(t *testing.T, s *cacheSubject) {
		s.put("pinned", 2*mib)
		s.mark("pinned", store.Pin, 0)
		s.put("other", mib)
		s.restart()
		wantStatus(t, s.tryPut("huge", 5*mib), status.PoolFull)
		wantStatus(t, s.tryPut("large", 2*mib), status.PoolFull)
		s.wantKept("pinned", "other")
		s.mark("pinned", store.Unpin, 0)
		s.put("large", 3*mib)
		s.verify()
	})
}

func TestCacheNeverReusesAValueThatIsBeingRead(t *testing.T) {
	onEachCache(t, 4*mib, func(t *testing.T, s *cacheSubject) {
		s.put("read", 2*mib)
		value, want := s.get("read"), s.want["read"].Bytes
		s.Pin(value.Offset, true)
		for n := range 20 {
			s.put(fmt.Sprint(n), 300*kib)
		}
		wantStatus(t, s.tryPut("large", 3*mib), status.PoolFull)
		if _, kept := s.want["read"]; kept || !bytes.Equal(value.Bytes, want) {
			t.Fatalf("kept: %v; or else its bytes have changed", kept)
		}
		s.Unpin(value.Offset, true)
		s.put("large", 3*mib)
		s.verify()
	})
}

func TestCacheMarksFollowTheirKeysAndExpire(t *testing.T) {
	onEachCache(t, 4*mib, func(t *testing.T, s *cacheSubject) {
		later := time.Now().Add(time.Hour).UnixNano()
		for length := range 45 { // Each layout of an entry must leave room for the time.
			key := strings.Repeat("k", length)
			s.put(key, 45-length)
			s.mark(key, store.Expire, later)
			s.mark(key, store.Pin, 0)
		}
		must(t, storetest.Retry(s.Pool, func() error { return s.Rename([]byte("k"), []byte("renamed"), s.now()) }))
		s.want["renamed"] = s.want["k"]
		delete(s.want, "k")
		s.restart()
		for key := range s.want {
			if value := s.get(key); value.Expires != later || !value.Pinned {
				t.Fatalf("%q: %+v", key, value)
			}
		}
		if s.put("kk", 5); s.get("kk").Expires != 0 || !s.get("kk").Pinned || s.NextExpiry() != later {
			t.Fatalf("after a put: %+v", s.get("kk"))
		}
		s.held = "kkk"
		s.mark("kkk", store.Expire, 1)
		s.settle()
		wantStatus(t, s.Get([]byte("kkk"), new(store.Value)), status.KeyNotFound)
		wantStatus(t, s.Erase([]byte("kkk")), status.KeyNotFound)
		s.held = ""
		if s.Advance(); s.expired != 1 {
			t.Fatalf("%d keys expired", s.expired)
		}
		s.verify()
	})
}

func TestOtherPoolsHaveNoMarks(t *testing.T) {
	s := newSubject(t, backends[0], mib)
	s.put("key", 1)
	wantStatus(t, s.Mark([]byte("key"), store.Pin, 0), status.NotSupported)
	wantStatus(t, s.Put([]byte("key"), nil, store.Write{Expires: 1}), status.NotSupported)
	s.verify()
}

func TestCacheKeepsItsKeysWhenWhatCannotMoveIsInTheWay(t *testing.T) {
	for name, block := range map[string]func(s *cacheSubject){
		"a view": func(s *cacheSubject) { s.put("middle", 100*kib); s.Pin(s.get("middle").Offset, true) },
		"a pin":  func(s *cacheSubject) { s.put("middle", 3*mib); s.mark("middle", store.Pin, 0) },
	} {
		t.Run(name, func(t *testing.T) {
			onEachCache(t, 8*mib, func(t *testing.T, s *cacheSubject) {
				s.put("before", 3*mib-200*kib)
				block(s)
				s.put("after", 100*kib)
				wantStatus(t, s.tryPut("large", map[string]int{"a view": 6 * mib, "a pin": 4 * mib}[name]), status.PoolFull)
				s.wantKept("before", "middle", "after")
			})
		})
	}
}

func TestCacheDoesNotEvictForSpaceWhatHasNone(t *testing.T) {
	onEachCache(t, 3*mib, func(_ *testing.T, s *cacheSubject) {
		s.put("tiny", 4)
		for n := range 5 {
			s.put(fmt.Sprint(n), mib)
		}
		s.wantKept("tiny")
		s.verify()
	})
}

func TestCacheKeyThatExpiresDuringAPluginsCallStaysExpired(t *testing.T) {
	onEachCache(t, mib, func(t *testing.T, s *cacheSubject) {
		for since, want := range map[int64]status.Code{1: status.KeyNotFound, 3: status.OK} {
			s.held = "key"
			s.put("key", 4)
			s.mark("key", store.Expire, 2)
			must(t, storetest.Apply(s.Pool, []storetest.Edit{{Kind: store.Set, Key: "key"}}, store.Write{Since: since}))
			s.settle()
			wantStatus(t, s.Get([]byte("key"), new(store.Value)), want)
		}
	})
}

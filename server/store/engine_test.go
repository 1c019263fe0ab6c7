package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

func TestReadsSeeOnlyWhatIsDurable(t *testing.T) {
	onEachBackend(t, mib, func(t *testing.T, s *subject) {
		s.put("key", 100)
		wantStatus(t, s.Get([]byte("key"), new(store.Value)), status.KeyNotFound)
		wantStatus(t, s.Put([]byte("key"), nil, store.Write{DontStomp: true}), status.KeyExists)
		if s.Newest() <= s.Durable() || !s.Busy() || s.Info().Count != 0 {
			t.Fatal("the write counts as durable before the pool has advanced")
		}
		s.verify()
		info := s.Info()
		t.Log("medium:", info.Medium)
		if info.Survives != pmem.Survives(info.Medium, info.Medium != pmem.Tmpfs, s.power) || info.Name != poolName {
			t.Fatalf("got %+v", info)
		}
	})
}

func TestPinKeepsAValueThatIsReplaced(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		for _, size := range []int{100, 300 * kib} {
			s.put("key", size)
			pinned := s.get("key")
			s.Pin(pinned.Offset, false)
			s.Pin(pinned.Offset, true)
			for i := range 6 {
				if s.put("key", size); i == 2 {
					s.Unpin(pinned.Offset, false)
				}
				if s.get("key").Offset == pinned.Offset || !pinned.Intact() {
					t.Fatalf("a pinned value of %d bytes was overwritten", size)
				}
			}
			s.Unpin(pinned.Offset, true)
			s.verify()
		}
	})
}

// rangeWrite is a range write that the test moves on by hand.
type rangeWrite struct {
	store.Upload
	s     *subject
	key   string
	data  []byte
	write store.Write
}

func (s *subject) startRangeWrite(key string, size int) *rangeWrite {
	w := &rangeWrite{s: s, key: key, write: s.now(), data: storetest.Bytes(uint64(s.clock), size)}
	var err error
	w.Upload, err = storetest.Send(s.Pool, nil, w.data, store.Write{})
	must(s.t, err)
	return w
}

func (w *rangeWrite) try() error { return w.PutRange([]byte(w.key), 0, w.write) }

func (w *rangeWrite) mustWait() {
	w.s.t.Helper()
	for range 20 {
		if err := w.try(); !errors.Is(err, store.ErrAgain) {
			w.s.t.Fatalf("a range write to a pinned value gave %v", err)
		}
		w.s.Advance()
		w.s.settle()
	}
}

func (w *rangeWrite) applied() {
	value := w.s.want[w.key].Bytes
	copy(value, w.data)
	w.s.want[w.key] = storetest.Record{Bytes: value, UnixNano: w.write.UnixNano}
}

func (w *rangeWrite) finish() {
	must(w.s.t, storetest.Retry(w.s.Pool, w.try))
	w.applied()
}

func TestRangeWriteWaitsForPins(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		s.put("key", 200*kib)
		for _, lasting := range []bool{false, true} {
			pinned := s.get("key")
			s.Pin(pinned.Offset, lasting)
			w := s.startRangeWrite("key", 1000)
			w.mustWait()
			if err := s.Get([]byte("key"), new(store.Value)); (err == nil) != lasting || !pinned.Intact() {
				t.Fatalf("behind a pin with lasting=%t, a new reader got %v", lasting, err)
			}
			s.Unpin(pinned.Offset, lasting)
			w.finish()
			s.verify()
		}
	})
}

func TestRangeWriteWaitsForAReaderOfTheOldName(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		s.put("old", 200*kib)
		s.settle()
		must(t, s.Rename([]byte("old"), []byte("new"), store.Write{}))
		s.want = map[string]storetest.Record{"new": s.want["old"]}
		w := s.startRangeWrite("new", 1000)
		if err := w.try(); !errors.Is(err, store.ErrAgain) {
			t.Fatal(err)
		}
		s.Advance()
		// Only a log takes longer than that to make the rename durable.
		var pinned store.Value
		if s.Get([]byte("old"), &pinned) == nil {
			s.Pin(pinned.Offset, false)
			if w.mustWait(); !pinned.Intact() {
				t.Fatal("the pinned value changed")
			}
			s.Unpin(pinned.Offset, false)
		}
		w.finish()
		s.verify()
	})
}

func TestAbortSaysWhetherARangeWriteWasApplied(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		s.put("key", 200*kib)
		outcomes := map[bool]int{}
		for steps := range 5 {
			w := s.startRangeWrite("key", 1000)
			for range steps {
				if err := w.try(); !errors.Is(err, store.ErrAgain) {
					t.Fatal(err)
				}
				s.Advance()
				s.settle()
			}
			applied := w.Abort()
			if outcomes[applied]++; applied {
				w.applied()
			}
			s.get("key")
			s.verify()
		}
		if len(outcomes) != 2 {
			t.Fatalf("got only the outcomes %v", outcomes)
		}
	})
}

func TestManyRangeWritesAtOnce(t *testing.T) {
	onEachBackend(t, 8*mib, func(t *testing.T, s *subject) {
		var writes []*rangeWrite
		for i := range 40 { // More than there are intents.
			s.put(fmt.Sprint(i), 70*kib)
		}
		for i := range 80 {
			writes = append(writes, s.startRangeWrite(fmt.Sprint(i%40), 5000-i))
		}
		for _, w := range writes[:40] {
			if err := w.try(); !errors.Is(err, store.ErrAgain) {
				t.Fatal(err)
			}
		}
		for _, w := range writes {
			w.finish()
		}
		s.verify()
		s.reopen(false)
		s.verify()
	})
}

func TestTrustEndsWithTheValue(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		s.put("key", 300*kib)
		offset := s.get("key").Offset
		written := s.Trusted(offset)
		s.reopen(true)
		reopened := s.Trusted(offset)
		value := s.get("key")
		s.NoteIntact(&value)
		verified := s.Trusted(offset)
		s.erase("key")
		s.settle()
		if written || reopened || !verified || s.Trusted(offset) {
			t.Fatalf("trusted when written: %t, reopened: %t, verified: %t, erased: %t", written, reopened, verified, s.Trusted(offset))
		}
	})
}

func TestSharedFileShowsValuesAndCannotBeWritten(t *testing.T) {
	onEachBackend(t, mib, func(t *testing.T, s *subject) {
		s.put("key", 5000)
		value := s.get("key")
		fd, ok := s.Share()
		if ok != (s.Info().Medium != pmem.DeviceDAX) {
			t.Fatalf("Share gave %t on %s", ok, s.Info().Medium)
		}
		if !ok {
			return
		}
		file, got := os.NewFile(uintptr(fd), "shared"), make([]byte, len(value.Bytes))
		defer file.Close()
		_, err := file.ReadAt(got, int64(value.Offset))
		must(t, err)
		if _, err := file.WriteAt([]byte{1}, 0); err == nil || !bytes.Equal(got, value.Bytes) {
			t.Fatal("the descriptor can write, or shows other bytes")
		}
	})
}

func TestDeletedPoolLeavesNothingToItsSuccessor(t *testing.T) {
	onEachBackend(t, mib, func(t *testing.T, s *subject) {
		s.put("key", 5000)
		s.settle()
		identity := s.Info().Identity
		s.Abandon()
		s.Pool = nil
		must(t, s.entry.Delete())
		entries, err := s.catalog.List()
		must(t, err)
		for _, e := range entries {
			if e.Stem == s.entry.Stem {
				t.Fatal("the pool is still listed")
			}
		}
		clear(s.want)
		s.create(mib)
		s.reopen(false)
		if s.verify(); s.Info().Identity == identity {
			t.Fatal("the new pool has the old one's identity")
		}
	})
}

func TestSizesPastALimitAreRefused(t *testing.T) {
	onEachBackend(t, 2*mib, func(t *testing.T, s *subject) {
		long := make([]byte, pmem.LoggedLimit+1)
		wantStatus(t, s.Put(nil, long, store.Write{}), status.TooLarge)
		wantStatus(t, s.Put(long, nil, store.Write{}), status.TooLarge)
		for _, size := range []uint64{2 * mib, math.MaxInt64, math.MaxUint64} {
			_, err := s.Reserve(nil, size, store.Write{})
			wantStatus(t, err, status.PoolFull)
		}
		wantStatus(t, s.Grow(1<<40), status.Fail)
		for _, size := range []uint64{0, pmem.DataStart, mib + 1} {
			_, _, err := s.catalog.Create(pmem.Label{Name: "other"}, size, 0)
			wantStatus(t, err, status.Invalid)
		}
		_, _, err := s.catalog.Create(pmem.Label{Name: string(long[:2000])}, mib, 0)
		wantStatus(t, err, status.TooLarge)
		_, _, err = s.catalog.Create(pmem.Label{Name: "other"}, 1<<50, 0)
		wantStatus(t, err, status.DiskFull)
		s.verify()
	})
}

// On a DAX device, space that is given back may soon be another pool's.
func TestOthersNeverMapSpaceThatIsOnlyReserved(t *testing.T) {
	const size = heap.RegionUnit
	onEachBackend(t, size, func(t *testing.T, s *subject) {
		s.put("key", 5000)
		must(t, s.PrepareGrowth(size, 3*size))
		must(t, storetest.Grow(s.Pool, size, 2*size))
		source, err := s.Source()
		must(t, err)
		must(t, unix.Close(source.FD))
		var offered uint64
		for _, run := range source.Runs {
			offered += run.Size
		}
		if offered != 2*size || len(s.Mapping()) != 2*size {
			t.Fatalf("a plugin host would map %d bytes, and a card %d", offered, len(s.Mapping()))
		}
		must(t, s.ReleaseSpace(2*size))
		s.put("after", 5000)
		s.verify()
	})
}

package sim_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/storetest"
)

// killedServer leaves a pool with every kind of key and value, and a log that has wrapped.
func killedServer(t *testing.T, setup setup) *run {
	s := sweep{setup: setup, noCrashes: true, scenario: scenario{size: 640 * kib, logSize: 96 * kib, play: func(r *run) {
		r.grow(128 * kib)
		for i := range 16 {
			r.put(fmt.Sprint(i), []int{8, 100, 100, 4200}[i%4])
			r.put(longKey+fmt.Sprint(i%3), 10)
			r.drain()
		}
	}}}
	r := s.start()
	t.Cleanup(r.machine.Release)
	if err := attempt(func() { s.playOn(r) }); err != nil {
		t.Fatal(err)
	}
	return r
}

// useDamaged returns the first error in reading all of a damaged copy, changing it, and reading it again.
// It does not run the checker, because a server does not.
func useDamaged(original *run, damage func(*sim.Machine)) error {
	r := &run{setup: original.setup, machine: original.machine.Crash(sim.Crash{Kill: true, Keep: 1})}
	defer r.machine.Release()
	damage(r.machine)
	return attempt(func() {
		r.boot()
		must(r.open().Err)
		must(storetest.Compare(r.pool, original.values))
		for _, key := range []string{"1", "3", "5", longKey + "0"} {
			record := original.values[key]
			must(storetest.Put(r.pool, []byte(key), record.Bytes, store.Write{UnixNano: record.UnixNano}))
		}
		must(r.pool.Close())
		must(r.open().Err)
		must(storetest.Compare(r.pool, original.values))
	})
}

func refused(err error) bool {
	return !errors.Is(err, storetest.ErrWrongData) && slices.Contains([]status.Code{status.Corrupt, status.VersionMismatch}, status.Of(err))
}

func TestFlippedBitGivesAnErrorOrTheRightData(t *testing.T) {
	for _, setup := range setups() {
		if setup.medium == pmem.DeviceDAX { // Its pools are as on FSDAX, and heap tests its table.
			continue
		}
		t.Run(setup.String(), func(t *testing.T) {
			t.Parallel()
			r, random, refusals := killedServer(t, setup), rand.New(rand.NewPCG(1, 1)), 0
			for file, contents := range r.machine.Contents() {
				for _, offset := range placesToFlip(contents, random) {
					bit := random.IntN(8)
					err := useDamaged(r, func(m *sim.Machine) { m.Contents()[file][offset] ^= 1 << bit })
					if err != nil && !refused(err) {
						t.Fatalf("bit %d of byte %d in file %d: %v", bit, offset, file, err)
					} else if err != nil {
						refusals++
					}
				}
			}
			if refusals == 0 {
				t.Fatal("no damage was noticed")
			}
		})
	}
}

// placesToFlip favours lines with some zeros in them, which are records rather than values or free space.
func placesToFlip(contents []byte, random *rand.Rand) (offsets []int) {
	oneIn := map[bool]int{false: 32, true: 2}[long]
	for start := 0; start < len(contents); start += pmem.LineSize {
		zeros := strings.Count(string(contents[start:][:pmem.LineSize]), "\x00")
		if zeros > 4 && zeros < pmem.LineSize {
			for i := range pmem.LineSize {
				if random.IntN(oneIn) == 0 {
					offsets = append(offsets, start+i)
				}
			}
		} else if random.IntN(4*oneIn) == 0 && (zeros <= 4 || random.IntN(4) == 0) {
			offsets = append(offsets, start+random.IntN(pmem.LineSize))
		}
	}
	return offsets
}

func TestTruncatedFileGivesAnError(t *testing.T) {
	for _, setup := range setups() {
		if setup.medium == pmem.DeviceDAX {
			continue
		}
		r := killedServer(t, setup)
		names, _ := r.machine.Folder().Names()
		for _, name := range names {
			whole, _ := r.machine.Folder().Open(name)
			for size := len(whole.Bytes()) - 1; size > 0; size = size * 7 / 8 {
				for _, size := range []int{size, size &^ (pmem.BlockSize - 1)} {
					err := useDamaged(r, func(m *sim.Machine) {
						cut, err := m.Folder().Create(name, uint64(size))
						must(err)
						copy(cut.Bytes(), whole.Bytes())
					})
					if !refused(err) {
						t.Fatalf("%s: %s cut to %d bytes gave %v", setup, name, size, err)
					}
				}
			}
		}
	}
}

// A crash can tear the last frame, so damage to it would pass for a write that was never acknowledged.
func TestDamageToTheLastFrameIsNoticed(t *testing.T) {
	r := killedServer(t, setup{store.HStoreCC, pmem.OrdinaryFile, true})
	const last = "the last key"
	if err := attempt(func() { r.put(last, 8); r.drain() }); err != nil {
		t.Fatal(err)
	}
	err := useDamaged(r, func(m *sim.Machine) {
		log := m.Contents()[1]
		log[strings.Index(string(log), last)] ^= 1
	})
	if !refused(err) || !strings.Contains(err.Error(), "had been acknowledged") {
		t.Fatalf("got %v", err)
	}
}

// A page that was not written back can keep bits in a bitmap that the ledger says is unused.
func TestJunkInAnUnusedBitmapIsHarmless(t *testing.T) {
	r := killedServer(t, setup{store.HStoreCC, pmem.FSDAX, true})
	err := attempt(func() {
		r.grow(256 * kib)
		r.drain()
		pool := r.machine.Contents()[0]
		copy(pool[len(pool)-pmem.BlockSize:], strings.Repeat("\xff", 4*256))
		r.put("extent", 150*kib)
		r.put("slot", 1000)
		r.reopen(true)
		must(r.pool.Check())
	})
	if err != nil {
		t.Fatal(err)
	}
}

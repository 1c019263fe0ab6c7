package sim_test

import (
	"maps"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/pmem/sim"
)

func newFile(t *testing.T, medium pmem.Medium) (*sim.Machine, pmem.File) {
	m := sim.New(medium, 1)
	t.Cleanup(m.Release)
	m.OnStep = func(sim.Step) error { return nil }
	file, err := m.Folder().Create("file", pmem.BlockSize)
	if err != nil {
		t.Fatal(err)
	}
	return m, file
}

// wantOutcomes checks the values that a power loss can leave in a byte.
func wantOutcomes(t *testing.T, m *sim.Machine, offset int, want ...byte) {
	t.Helper()
	m.Pause()
	outcomes := map[byte]bool{}
	for seed := range uint64(100) {
		crashed := m.Crash(sim.Crash{Keep: 0.6, Seed: seed})
		outcomes[crashed.Contents()[0][offset]] = true
		crashed.Release()
	}
	if got := slices.Sorted(maps.Keys(outcomes)); !slices.Equal(got, want) {
		t.Fatalf("byte %d can be %v, want %v", offset, got, want)
	}
}

func TestLineIsDurableAfterAFlushAndAFenceOfOneThread(t *testing.T) {
	m, file := newFile(t, pmem.FSDAX)
	b := file.Bytes()
	b[0], b[pmem.LineSize] = 1, 1
	file.Fence()
	b[0] = 2
	file.Flush(b[:1])
	m.Elsewhere(file.Fence)
	wantOutcomes(t, m, 0, 0, 1, 2)
	b[0] = 3
	file.Fence()
	wantOutcomes(t, m, 0, 2, 3)
	wantOutcomes(t, m, pmem.LineSize, 0, 1)
}

func TestSyncCoversOnlyEarlierStores(t *testing.T) {
	m, file := newFile(t, pmem.OrdinaryFile)
	file.Bytes()[0] = 1
	job := file.Sync(file.Bytes())
	file.Bytes()[0] = 2
	wantOutcomes(t, m, 0, 0, 1, 2)
	if err := job.Wait(); err != nil {
		t.Fatal(err)
	}
	wantOutcomes(t, m, 0, 1, 2)
}

func TestKillKeepsWhatAPowerLossCanStillTake(t *testing.T) {
	m, file := newFile(t, pmem.OrdinaryFile)
	file.Bytes()[0] = 1
	m.Pause()
	killed := m.Crash(sim.Crash{Kill: true, Keep: 1})
	defer killed.Release()
	killed.OnStep = m.OnStep
	wantOutcomes(t, killed, 0, 0, 1)
	lost := killed.Crash(sim.Crash{})
	defer lost.Release()
	before, _ := killed.Folder().Names()
	after, _ := lost.Folder().Names()
	if killed.Contents()[0][0] != 1 || len(before) != 1 || len(after) != 0 || killed.Folder().Boot() == lost.Folder().Boot() {
		t.Fatalf("the names are %q after the kill, and %q after the power loss", before, after)
	}
}

// Package sim is a machine that can crash. It stands behind the interfaces of pmem, knows which bytes and
// names are durable, and at any ordering step makes a copy of itself as a crash would leave it.
//
// Killing a real process cannot show a missing flush, because the caches survive. This can. It is for
// tests, and a Machine belongs to one goroutine.
package sim

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/mcas-go/mcas/server/pmem"
)

// Machine has one folder, or one DAX device.
type Machine struct {
	// OnStep is called before each ordering step takes effect. If it returns an error, a step that can fail
	// does. A machine without it runs faster, but cannot crash.
	OnStep func(Step) error
	// Omit names a site whose steps do nothing, as if the code lacked them.
	Omit string
	// LogSize, if not 0, replaces the size that a new log is asked to have.
	LogSize uint64

	medium pmem.Medium
	boot   uint64
	random *rand.Rand
	clock  int // counts the steps

	contents []*content // with those that have lost their names, whose blocks stay on the medium
	names    map[string]int
	synced   map[string]int
	unsynced []nameChange
	flushed  []flush // by this thread, since its last fence
	aliases  []alias
}

// nameChange gives a content a name, or with an empty one takes it away.
type nameChange struct {
	content int
	name    string
}

func (c nameChange) apply(names map[string]int) {
	maps.DeleteFunc(names, func(_ string, content int) bool { return content == c.content })
	if c.name != "" {
		names[c.name] = c.content
	}
}

// New returns a machine with an empty folder on the medium, or a blank device. Call Release at the end.
func New(medium pmem.Medium, seed uint64) *Machine {
	m := &Machine{medium: medium, boot: 1, random: rand.New(rand.NewPCG(seed, 0)), names: map[string]int{}, synced: map[string]int{}}
	if medium == pmem.DeviceDAX {
		m.contents = []*content{newDeviceContent()}
	}
	return m
}

// Release frees the machine's memory. Nothing may use its files afterwards.
func (m *Machine) Release() {
	for _, a := range m.aliases {
		pmem.UnmapRuns(a.mapping)
	}
	for _, c := range m.contents {
		c.memory.release()
	}
	m.aliases, m.contents = nil, nil
}

// Elsewhere runs work as another thread would: a fence covers only the flushes of its own thread.
func (m *Machine) Elsewhere(work func()) {
	own := m.flushed
	m.flushed = nil
	work()
	m.flushed = own
}

// Crash says how a machine stops.
type Crash struct {
	// Kill ends only the process. What is not durable stays in the caches, where a later crash can lose it.
	Kill bool
	// Keep is the share that survives, from 0 to 1: for a kill, of the stores since the last step, and
	// otherwise of everything that is not durable.
	Keep float64
	Seed uint64
}

// Crash returns the machine as a crash now would leave it. It is for OnStep, and does not disturb m.
func (m *Machine) Crash(crash Crash) *Machine {
	if m.OnStep == nil {
		panic("sim: a machine without OnStep does not know what is durable")
	}
	next := &Machine{
		Omit: m.Omit, LogSize: m.LogSize, medium: m.medium, boot: m.boot, clock: m.clock,
		random: rand.New(rand.NewPCG(crash.Seed, uint64(m.clock))), synced: maps.Clone(m.synced),
	}
	fate := fate{random: next.random, keep: crash.Keep, unit: wordSize}
	if crash.Kill {
		next.names, next.unsynced = maps.Clone(m.names), slices.Clone(m.unsynced)
		for _, c := range m.contents {
			next.contents = append(next.contents, c.afterKill(m.clock, fate))
		}
		return next
	}

	next.boot++
	for _, change := range m.unsynced {
		if fate.survives() {
			change.apply(next.synced)
		}
	}
	next.names = maps.Clone(next.synced)
	// Larger units are a special case of the smallest, but one that chance would rarely give.
	units := []int{sectorSize, sectorSize, pageSize}
	if m.medium.IsDAX() {
		units = []int{wordSize, wordSize, pmem.LineSize}
	}
	fate.unit = units[next.random.IntN(len(units))]
	for _, c := range m.contents {
		next.contents = append(next.contents, c.afterPowerLoss(fate))
	}
	return next
}

// Move makes the machine's folder one on another medium, as if its files had been copied there.
func (m *Machine) Move(medium pmem.Medium) { m.medium = medium }

// Contents returns everything on the medium, with the blocks of removed files.
func (m *Machine) Contents() [][]byte {
	var all [][]byte
	for _, c := range m.contents {
		all = append(all, c.live)
	}
	return all
}

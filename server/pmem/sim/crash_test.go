package sim_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/mcas-go/mcas/server/pmem/sim"
)

var (
	long   = os.Getenv("MCAS_TEST_LONG") != ""
	images atomic.Int64
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(800) // Each recovery leaves buffers behind, and almost nothing else is alive.
	code := m.Run()
	fmt.Println("crash images checked:", images.Load())
	os.Exit(code)
}

// sweep plays a scenario, and at its steps checks what crashes would leave.
type sweep struct {
	scenario
	setup setup
	seed  uint64
	omit  string
	// One image in this many is crashed again, during its recovery and after it.
	againEvery int
	// killFirst makes every first crash a kill, and follows it with power losses at every step.
	killFirst bool
	// onStep, if set, hears of every step, and may fail it. With noCrashes, that is all.
	onStep    func(*run, sim.Step) error
	noCrashes bool
}

func (s *sweep) run() error {
	r := s.start()
	defer r.machine.Release()
	return attempt(func() { s.playOn(r) })
}

func (s *sweep) start() *run {
	r := &run{setup: s.setup, model: model{base: state{}}, machine: sim.New(s.setup.medium, s.seed), random: rand.New(rand.NewPCG(s.seed, 1))}
	r.machine.Omit, r.machine.LogSize = s.omit, s.logSize
	s.watch(r, 0)
	return r
}

func (s *sweep) playOn(r *run) {
	r.quiet = s.size > 0
	if r.boot(); s.size > 0 {
		r.quietly(func() { r.create(s.size) })
	}
	if s.play(r); r.pool != nil {
		r.drain()
	}
}

// watch makes r crash at each step. depth is how many crashes r has behind it.
func (s *sweep) watch(r *run, depth int) {
	random := rand.New(rand.NewPCG(s.seed, r.random.Uint64()))
	var last sim.Step
	repeats := 0
	r.machine.OnStep = func(step sim.Step) error {
		if repeats++; step != last {
			last, repeats = step, 0
		}
		// A long row of flushes is sampled. It makes nothing durable, so the fence after it has every
		// outcome of a power loss that they have.
		const everyFlushUpTo, thenOneIn = 4, 100
		if !r.quiet && !s.noCrashes && (step.Kind != sim.Flush || repeats < everyFlushUpTo || random.IntN(thenOneIn) == 0) {
			for _, crash := range s.crashes(random, depth) {
				again := depth == 0 && (s.killFirst || random.IntN(s.againEvery) == 0)
				if err := s.check(r, crash, again); err != nil {
					must(fmt.Errorf("%+v before the %s: %w", crash, step.Site, err))
				}
			}
		}
		if s.onStep != nil {
			return s.onStep(r, step)
		}
		return nil
	}
}

func (s *sweep) crashes(random *rand.Rand, depth int) []sim.Crash {
	share := func() float64 { return []float64{0.1, 0.5, 0.5, 0.9, 0.99}[random.IntN(5)] }
	all := []sim.Crash{
		{Keep: 0}, {Keep: share(), Seed: random.Uint64()},
		{Keep: 1}, {Kill: true, Keep: []float64{share(), 1}[random.IntN(2)], Seed: random.Uint64()},
	}
	switch {
	case s.killFirst && depth == 0:
		return []sim.Crash{{Kill: true, Keep: 1}}
	case s.killFirst:
		return all[:2]
	case depth > 0:
		return []sim.Crash{all[[]int{0, 0, 1, 1, 1, 3}[random.IntN(6)]]}
	}
	return all
}

func (s *sweep) check(crashed *run, crash sim.Crash, again bool) error {
	images.Add(1)
	r := &run{
		setup: crashed.setup, model: crashed.clone(), machine: crashed.machine.Crash(crash),
		random: rand.New(rand.NewPCG(crash.Seed, 2)), clock: crashed.clock, twice: crashed.lostWrites,
	}
	defer r.machine.Release()
	// Even a pool that is only being made is exposed from its first opening on.
	r.exposed = r.exposed || r.exposes() && len(r.base) == 0
	if again {
		if r.medium == s.setup.medium && onFiles(r.setup) && r.random.IntN(4) == 0 {
			r.power = !r.power
		}
		r.lostWrites = !crash.Kill && r.exposed
		s.watch(r, 1)
	}
	return attempt(func() {
		if r.restart(!crash.Kill || crashed.lostWrites) && again {
			r.afterwards()
		}
	})
}

func TestPowerLossAfterAKillIsSurvived(t *testing.T) {
	for _, s := range sweeps() {
		if s.killFirst = true; long && s.size < 1024*kib || slices.Contains([]string{"create and delete", "growth", "move to DAX with a log"}, s.name) {
			t.Run(s.name+"/"+s.setup.String(), func(t *testing.T) {
				t.Parallel()
				if err := s.run(); err != nil {
					t.Fatal(err)
				}
			})
		}
	}
}

func TestEveryCrashIsSurvived(t *testing.T) {
	seeds, againEvery := uint64(1), 30
	if long {
		seeds, againEvery = 3, 12
	}
	for _, scenario := range scenarios {
		for _, setup := range setups() {
			if scenario.only != nil && !scenario.only(setup) {
				continue
			}
			t.Run(scenario.name+"/"+setup.String(), func(t *testing.T) {
				t.Parallel()
				for seed := range seeds {
					s := sweep{scenario: scenario, setup: setup, seed: 2*seed + uint64(setup.engine), againEvery: againEvery}
					if err := s.run(); err != nil {
						t.Fatalf("seed %d: %v", s.seed, err)
					}
				}
			})
		}
	}
}

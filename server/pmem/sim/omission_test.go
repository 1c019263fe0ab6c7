package sim_test

import (
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcas-go/mcas/server/pmem/sim"
	"github.com/mcas-go/mcas/server/store"
)

// sweeps returns each scenario on each medium. hstore-cc takes every step that hstore does.
func sweeps() (all []sweep) {
	for _, scenario := range scenarios {
		for _, setup := range setups() {
			if setup.engine == store.HStoreCC && (scenario.only == nil || scenario.only(setup)) {
				all = append(all, sweep{scenario: scenario, setup: setup, againEvery: math.MaxInt})
			}
		}
	}
	return all
}

// findSites returns the sweeps that reach each flush, fence and sync.
func findSites(t *testing.T) map[string][]sweep {
	sites := map[string][]sweep{}
	for _, s := range sweeps() {
		reached, probe := map[string]bool{}, s
		probe.noCrashes, probe.onStep = true, func(r *run, step sim.Step) error {
			needless := !r.medium.IsDAX() && (step.Kind == sim.Flush || step.Kind == sim.Fence) || strings.Contains(step.Site, "_test.go")
			if step.Kind.Orders() && !needless && !reached[step.Site] {
				reached[step.Site], sites[step.Site] = true, append(sites[step.Site], s)
			}
			return nil
		}
		if err := probe.run(); err != nil {
			t.Fatal(err)
		}
	}
	return sites
}

// The tester is tested, and so is each ordering step: without it, some crash must lose data.
func TestEveryOmissionIsNoticed(t *testing.T) {
	sites := findSites(t)
	for _, site := range slices.Sorted(maps.Keys(sites)) {
		t.Run(strings.ReplaceAll(site, "/", "."), func(t *testing.T) {
			t.Parallel()
			// Some steps matter only if a second crash follows, which costs more to find.
			for seed := range uint64(6) {
				for _, s := range sites[site][:min(len(sites[site]), 5<<seed)] {
					s.omit, s.killFirst, s.seed = site, seed%2 == 1, seed
					if err := s.run(); err != nil {
						t.Logf("%s on %s: %v", s.name, s.setup, err)
						return
					}
				}
			}
			t.Fatal("no scenario needs this step: remove it, or add the scenario")
		})
	}
}

func TestScenariosReachEveryOrderingCall(t *testing.T) {
	reached := strings.Join(slices.Collect(maps.Keys(findSites(t))), " ") + " "
	call := regexp.MustCompile(`\b(\w+\.(Flush|Fence|Sync|Copy|setState|Read)|persist|pmem\.Zero)\(`)
	// These are what the simulator replaces.
	media := []string{"memory.go", "file.go", "logfile.go", "directory.go", "dram.go", "device.go", "word.go"}
	calls := 0
	for _, pattern := range []string{"../../pmem/*.go", "../../heap/*.go", "../../store/hstore/*.go", "../../store/catalog/*.go"} {
		paths, _ := filepath.Glob(pattern)
		for _, path := range paths {
			name := filepath.Base(path)
			if strings.HasSuffix(name, "_test.go") || slices.Contains(media, name) {
				continue
			}
			text, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			for i, line := range strings.Split(string(text), "\n") {
				if !call.MatchString(line) || strings.HasPrefix(line, "func persist") {
					continue
				}
				calls++
				if place := fmt.Sprintf("%s/%s:%d", filepath.Base(filepath.Dir(path)), name, i+1); !strings.Contains(reached, place+" ") {
					t.Errorf("no scenario reaches %s: %s", place, strings.TrimSpace(line))
				}
			}
		}
	}
	if calls < 30 {
		t.Fatalf("found only %d ordering calls in the source", calls)
	}
}

//go:build cluster

package replication

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Each mutant takes one safeguard out of the source.
var mutants = []struct{ name, file, old, new string }{
	{"an election does not wait for the whole set", "election.go", "len(unheard) > 0", "len(unheard) < 0"},
	{"an election ignores positions", "election.go", "b.place.Compare(a.place),", ""},
	{"an election ignores the floor", "election.go", "!c.place.Before(e.latest.Floor) ||", "true ||"},
	{"a copy outside the set can vouch", "election.go", "return c.member && (", "return ("},
	{"an election ignores the memos", "election.go", "\te.findLatestState()\n", ""},
	{"an orderly stop is not recorded", "term.go", "!t.recordStop(ctx, plan)", "false"},
	{"catching up rolls back a diverged copy", "follow.go", "diverged && !s.isForfeited(c.self(), own.Position)", "false"},
	{"a restored etcd goes unnoticed", "copy.go", "old.revision != 0 && !next.follows(old)", "false"},
	{"a namesake takes its original's place", "registration.go", "other.Link != own.Link", "false"},
	{"a node that wakes takes its replacement for itself", "copy.go", "joined == 0 ||", "true ||"},
	{"a creation that seems to have failed is undone", "creation.go", "pause(n.ctx, etcdTimeout, nil)", "n.registry.deletePool(n.ctx, pool)"},
	{"writes need no minimum of copies", "term.go", "copies < c.minReplicas", "false"},
	{"damage is not mended", "peers.go", "!isSameWrite(damaged, theirs, inStep)", "true"},
	{"a primary needs no lease", "term.go", "until = min(until, l.leaseUntil)", "continue"},
}

func TestTheSimulationNoticesEachMissingSafeguard(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			source, err := os.ReadFile(m.file)
			if err != nil || strings.Count(string(source), m.old) != 1 {
				t.Fatalf("%s must have %q once: %v", m.file, m.old, err)
			}
			mutated, overlay := filepath.Join(t.TempDir(), m.file), filepath.Join(t.TempDir(), "overlay.json")
			replacements, _ := json.Marshal(map[string]any{"Replace": map[string]string{m.file: mutated}})
			for path, content := range map[string]string{mutated: strings.Replace(string(source), m.old, m.new, 1), overlay: string(replacements)} {
				if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
					t.Fatal(err)
				}
			}
			output, _ := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "-ldflags=-s -w", "-run", "^TestSimulation$", ".", "-seeds=1500").CombinedOutput()
			_, finding, noticed := strings.Cut(string(output), "with -seed=")
			if !noticed {
				t.Fatalf("the simulation has not failed by a check:\n%s", output)
			}
			t.Log("seed", strings.SplitN(finding, "\n", 2)[0])
		})
	}
}

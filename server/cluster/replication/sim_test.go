package replication

import (
	"context"
	"flag"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire"
)

var (
	seeds     = flag.Uint64("seeds", 280, "how many runs the simulation makes")
	keepGoing = flag.Bool("keep-going", false, "go on after a run has failed")
	onlySeed  = flag.Uint64("seed", 0, "the one run to make, whose whole log is then printed")
)

// run is a world with a script.
type run struct {
	clients
	// folders and etcds are the backups that an operator has made.
	folders []*image
	etcds   []*etcdData
}

// TestSimulation puts real nodes through faults of their clocks, network, disks and etcd, and an operator's mistakes.
func TestSimulation(t *testing.T) {
	first, last := uint64(1), *seeds
	if os.Getenv("MCAS_TEST_LONG") != "" {
		last *= 20
	}
	if *onlySeed != 0 {
		first, last = *onlySeed, *onlySeed
	}
	for seed := first; seed <= last; seed++ {
		w := simulate(t, seed)
		if *onlySeed != 0 {
			t.Log("\n" + strings.Join(w.log, "\n"))
		}
		if len(w.failures) > 0 {
			t.Errorf("with -seed=%d: %s", seed, strings.Join(w.failures, "; "))
		}
		if t.Failed() && !*keepGoing {
			return
		}
	}
}

func TestSimulationRepeats(t *testing.T) {
	for seed := uint64(1); seed <= *seeds/15; seed++ {
		first, second := simulate(t, seed).story, simulate(t, seed).story
		for i := range first {
			if i >= len(second) || first[i] != second[i] {
				t.Errorf("with -seed=%d, one run has\n%s\nand another\n%s", seed, strings.Join(first[max(i-3, 0):i+1], "\n"), second[min(i, len(second)-1)])
				break
			}
		}
	}
}

func simulate(t *testing.T, seed uint64) (w *world) {
	synctest.Test(t, func(*testing.T) {
		w = newWorld(seed)
		ctx, cancel := context.WithCancel(context.Background())
		w.background.Go(func() {
			for pause(ctx, w.latency("leases", simFailover), nil) {
				w.look(w.expireLeases)
			}
		})
		r := &run{clients: clients{world: w}}
		r.play()
		for _, m := range w.machines {
			m.kill()
		}
		cancel()
		w.background.Wait()
		r.checkHistory()
	})
	return w
}

func newWorld(seed uint64) *world {
	choice := rand.New(rand.NewPCG(seed, 0))
	w := &world{
		seed: seed, choice: choice, began: time.Now(), changed: make(chan struct{}), etcdMachine: &machine{name: "etcd"},
		etcd: &etcdData{keys: map[string]keyValue{}}, renewedAt: map[string]time.Time{}, cuts: map[[2]*machine]bool{},
		replicas: pick(choice, 2, 3, 3), minReplicas: pick(choice, 1, 1, 2), replaceAfter: pick(choice, time.Hour, time.Hour, time.Second),
	}
	for _, name := range []string{"a", "b", "c", "d"} {
		w.machines = append(w.machines, &machine{world: w, name: name, node: name, clockRate: time.Duration(90 + choice.IntN(21))})
	}
	return w
}

func pick[T any](choice *rand.Rand, from ...T) T { return from[choice.IntN(len(from))] }

func (r *run) play() {
	for _, m := range r.servers() {
		m.start()
	}
	request := wire.OpenPool{Name: "p", Size: 1, Part: placement.Part{Count: 1, Replicas: uint16(r.replicas)}, MinReplicas: uint16(r.minReplicas)}
	time.Sleep(50 * time.Millisecond)
	if err := (directory{r.machines[0].process.server}).Create(context.Background(), request, ""); err != nil {
		r.failf("%v", err)
	}
	// The seed picks the first episode, so that any range of seeds has them all.
	for _, e := range []episode{episodes[r.seed%uint64(len(episodes))], pick(r.choice, episodes...)} {
		if r.hasFailed() {
			return
		}
		r.look(func() { r.note("EPISODE %s", e.name) })
		r.callFor(simFailover / 2)
		e.play(r)
		r.converge(e.needsOperator)
	}
}

// servers returns the machines that are meant to run. The last one is a spare.
func (w *world) servers() []*machine { return w.machines[:3] }

func (w *world) failf(format string, args ...any) { w.look(func() { w.fail(format, args...) }) }

func (w *world) hasFailed() (failed bool) {
	w.look(func() { failed = len(w.failures) > 0 })
	return failed
}

// state returns the partition's state in etcd. The caller has the lock.
func (w *world) state() *state {
	for key, kv := range w.etcd.keys {
		if strings.HasPrefix(key, stateKeys) {
			s, _ := decodeState(kv)
			return s
		}
	}
	return new(state)
}

// members returns the machines that have the copies of the current set, the primary's first.
func (w *world) members() (members []*machine) {
	w.look(func() {
		for _, h := range w.state().members() {
			if m := w.machine(h.Shard); m.disk != nil && m.disk.label.Identity == h.Copy {
				members = append(members, m)
			}
		}
	})
	return members
}

// isHealthy reports whether the partition serves, on all the copies that it should have, and no other.
func (r *run) isHealthy() bool {
	members, healthy := r.members(), r.primary(r.choice) != nil
	r.look(func() {
		for _, m := range r.machines {
			if m.process == nil {
				healthy = healthy && !slices.Contains(members, m)
				continue
			}
			roles := m.process.server.Health().Copies
			healthy = healthy && (m.disk == nil || roles[Primary]+roles[Backup] == 1)
		}
	})
	return healthy && len(members) == r.replicas
}

func (r *run) awaitHealth(longest time.Duration) bool {
	for end := time.Now().Add(longest); time.Now().Before(end); r.sleep("health", simFailover/4) {
		if r.isHealthy() {
			return true
		}
	}
	return false
}

// converge ends all faults, and checks that the cluster heals. It may need an operator's help only if that is allowed.
func (r *run) converge(needsOperator bool) {
	r.heal()
	for _, m := range r.servers() {
		m.start()
	}
	if r.machines[3].starts > 0 {
		r.machines[3].start()
	}
	healthy := r.awaitHealth(8 * simFailover)
	for attempt := 0; attempt < 3 && !healthy; attempt++ {
		if needsOperator {
			r.recover(r.machines[0], wire.Recover{Promote: true})
		}
		healthy = r.awaitHealth(12 * simFailover)
	}
	if !healthy {
		r.failf("the cluster does not heal")
		return
	}
	r.checkCopies()
}

func (r *run) checkCopies() {
	members := r.members()
	for _, m := range members {
		m.process.copy.scrub()
	}
	time.Sleep(simFailover / 8)
	for _, m := range members {
		_ = m.process.copy.sync(context.Background()) // A disk may still be stalled.
	}
	if !r.readAll() && r.isHealthy() {
		r.failf("a key cannot be read")
	}
	r.look(func() {
		for _, m := range members {
			if m.disk != nil && members[0].disk != nil && m.disk.values != members[0].disk.values {
				r.fail("the copies on %s and %s differ", m.name, members[0].name)
			}
		}
	})
}

// recover does what `mcas cluster recover --yes` does.
func (r *run) recover(on *machine, request wire.Recover) {
	d := directory{on.process.server}
	recovery, err := d.Recover(context.Background(), request)
	r.look(func() { r.note("recover: %+v, %v", recovery.Findings, err) })
	if request.Promote && err == nil {
		request.Confirm = recovery.Digest
		recovery, err = d.Recover(context.Background(), request)
		r.look(func() { r.note("promote: %+v, %v", recovery.Findings, err) })
	}
}

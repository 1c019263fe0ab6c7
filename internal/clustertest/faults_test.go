//go:build cluster

package clustertest

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// underLoad runs faults against a pool that is in use, and then checks all that its clients were told.
func underLoad(t *testing.T, s settings, replicas int, faults func(*workload)) {
	c := newCluster(t, s)
	c.create(6, replicas)
	w := c.startWorkload(allSizes)
	faults(w)
	c.settle(replicas)
	w.progress()
	w.verify(c.nodes...)
	c.stopAndCheck(c.nodes...)
}

func killPrimaries(replicas int) func(*workload) {
	return func(w *workload) {
		victim := w.killPrimary(replicas)
		w.progress()
		w.awaitExpelled(victim)
		w.restart(victim)

		// This one is back before it is missed, with writes that only some copies have.
		victim = w.busiest(replicas)
		w.progress()
		w.kill(victim)
		w.restart(victim)
		w.progress()
	}
}

func TestKilledPrimary(t *testing.T) { underLoad(t, settings{}, 3, killPrimaries(3)) }

func TestKilledPrimaryOverSharedMemory(t *testing.T) {
	underLoad(t, settings{besideClients: true, shard: object{"default_backend": "hstore-cc"}}, 2, func(w *workload) {
		if transport := w.connect(w.nodes[0]).Transport(); transport != "shm" {
			w.Fatalf("the clients use %s", transport)
		}
		killPrimaries(2)(w)
	})
}

func TestStoppedPrimary(t *testing.T) {
	underLoad(t, settings{}, 3, func(w *workload) {
		witness := w.newWitness()
		victim := w.strikePrimary(3, (*node).Pause, (*node).Resume)
		w.progress()
		w.awaitExpelled(victim)
		witness.overwrite(w.others(victim)...)
		// The old primary finds these reads waiting when it wakes, and only its clock can tell it that it is deposed.
		victim.cutFrom(append(ips(w.others(victim)), w.etcd.ip)...)
		reads := witness.startReads()
		time.Sleep(20 * time.Millisecond)
		victim.Resume()
		witness.checkReads(reads)
		victim.heal()

		// It wakes at about the time when the others give up on it.
		victim = w.busiest(3)
		victim.Pause()
		time.Sleep(testserver.Scale(failover))
		victim.Resume()
		w.progress()
	})
}

func TestPartitionedPrimary(t *testing.T) {
	underLoad(t, settings{}, 2, func(w *workload) {
		victim := w.strikePrimary(2, func(n *node) { n.cutFrom(append(ips(w.others(n)), w.etcd.ip, w.network.clientIP)...) }, (*node).heal)
		w.progress()
		w.awaitExpelled(victim)
		victim.heal()
	})
}

func TestPartitionedPrimaryThatClientsStillReach(t *testing.T) {
	underLoad(t, settings{}, 3, func(w *workload) {
		witness := w.newWitness()
		victim := w.strikePrimary(3, func(n *node) { n.cutFrom(append(ips(w.others(n)), w.etcd.ip)...) }, (*node).heal)
		w.awaitExpelled(victim) // Had it seen the new values, its reads would wait for them and show nothing.
		witness.overwrite(w.others(victim)...)
		witness.checkReads(witness.startReads())
		w.progress()
		victim.heal()
	})
}

// Each side can ask etcd to drop the other, and only one may win.
func TestPartitionThatSparesEtcd(t *testing.T) {
	underLoad(t, settings{}, 3, func(w *workload) {
		victim := w.busiest(3)
		victim.cutFrom(ips(w.others(victim))...)
		w.progress()
		victim.heal()
	})
}

func TestLossOfEtcd(t *testing.T) {
	underLoad(t, settings{}, 3, func(w *workload) {
		victim := w.busiest(3)
		for attempt := 1; ; attempt++ {
			w.etcd.kill()
			time.Sleep(testserver.Scale(3 * failover))
			// A failover that a busy machine had begun just then cannot end without etcd.
			limited, cancel := context.WithTimeout(ctx, patience/4)
			_, err := w.open(victim).Count(limited)
			if cancel(); err == nil {
				break
			} else if attempt == 3 {
				t.Fatalf("without etcd: %v", err)
			}
			w.etcd.start()
			w.settle(3)
		}
		w.progress()

		// Nothing can replace this node until etcd is back.
		w.kill(victim)
		time.Sleep(testserver.Scale(2 * failover))
		w.etcd.start()
		w.progress()
		w.restart(victim)
	})
}

func TestRollingRestart(t *testing.T) {
	underLoad(t, settings{}, 2, func(w *workload) {
		for _, n := range w.nodes {
			w.takeDown(n, 2, (*node).Stop)
			w.progress()
			w.restart(n)
		}
	})
}

func TestEverythingKilledAtOnce(t *testing.T) {
	underLoad(t, settings{}, 3, func(w *workload) {
		w.kill(w.nodes...)
		w.etcd.kill()
		w.restart(w.nodes...)
		w.etcd.start()
		w.progress()
	})
}

// witness is a client that sleeps through a failover, and so still believes in the old primary.
type witness struct {
	*cluster
	pool *mcas.Pool
	keys []string
}

func (c *cluster) newWitness() *witness {
	w := &witness{cluster: c, pool: c.open(c.nodes...)}
	for i := range 32 {
		w.keys = append(w.keys, fmt.Sprint("witness/", i))
	}
	w.write(w.pool, "old")
	return w
}

func (w *witness) write(pool *mcas.Pool, value string) {
	w.Helper()
	items := make([]mcas.Item, len(w.keys))
	for i, key := range w.keys {
		items[i] = mcas.Item{Key: key, Value: []byte(value)}
	}
	check(w.T, insist(func() error { return pool.PutMany(ctx, items) }))
	for _, item := range items {
		check(w.T, item.Err)
	}
}

func (w *witness) overwrite(through ...*node) {
	w.Helper()
	w.write(w.open(through...), "new")
}

func (w *witness) startReads() (reads []*mcas.Operation) {
	for _, key := range w.keys {
		reads = append(reads, w.pool.AsyncGet(ctx, key))
	}
	return reads
}

func (w *witness) checkReads(reads []*mcas.Operation) {
	w.Helper()
	for i, read := range reads {
		if result, err := read.Wait(); err != nil || string(result.Value) != "new" {
			w.Fatalf("%s reads as %q after the new value was acknowledged: %v", w.keys[i], result.Value, err)
		}
	}
}

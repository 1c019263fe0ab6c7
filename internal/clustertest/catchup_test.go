//go:build cluster

package clustertest

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestANodeCatchesUpAndThenServesAlone(t *testing.T) {
	t.Parallel()
	for name, s := range map[string]struct {
		backend string
		wipe    bool
	}{"returning": {"hstore", false}, "wiped": {"hstore", true}, "mapstore": {"mapstore", false}} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, settings{shard: object{"default_backend": s.backend}})
			pool, stock := c.create(4, 3), newLedger(t, "stock")
			stock.fill(pool)
			w := c.startWorkload(allSizes)
			late := c.killPrimary(3)
			stock.eraseEvery(pool, 7)
			stock.fill(pool)
			c.awaitExpelled(late)
			if s.wipe {
				check(t, os.RemoveAll(late.data))
			}
			c.restart(late)
			c.leaveAlone(late)
			w.progress()
			w.verify(late)
			stock.verify(c.open(late))
		})
	}
}

// leaveAlone kills the other nodes while n has a current copy of everything.
func (c *cluster) leaveAlone(n *node) {
	for attempt := 1; ; attempt++ {
		c.settle(3)
		c.kill(c.others(n)...)
		// On a busy machine, n may have been dropped again in between.
		var dropped bool
		c.awaitPlacement(n.name+" leads all that it can", []*node{n}, func(p mcas.PartitionInfo) bool {
			dropped = dropped || !slices.Contains(copies(p), n.Address())
			return !dropped && p.Primary != n.Address()
		})
		if !dropped {
			return
		}
		if attempt == 3 {
			c.Fatalf("%s does not stay among the current copies", n.name)
		}
		c.restart(c.others(n)...)
	}
}

// etcd still names the node as a primary when it comes back empty.
func TestAWipedPrimaryThatReturnsAtOnceLosesNothing(t *testing.T) {
	underLoad(t, settings{}, 2, func(w *workload) {
		victim := w.killPrimary(2)
		check(t, os.RemoveAll(victim.data))
		w.restart(victim)
		w.progress()
	})
}

func TestAnOutdatedCopyNeverServes(t *testing.T) {
	c := newCluster(t, settings{})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	outdated := c.nodes[0]
	check(t, stock.add(pool, 50, 100))
	c.takeDown(outdated, 3, (*node).Kill)
	c.awaitExpelled(outdated)
	stock.eraseEvery(pool, 1)
	check(t, stock.add(pool, 50, 100))
	c.kill(c.others(outdated)...)
	c.restart(outdated)

	limited, cancel := context.WithTimeout(ctx, testserver.Scale(3*failover))
	defer cancel()
	alone, err := c.connect(outdated).OpenPool(limited, poolName)
	if err == nil {
		_, err = alone.Get(limited, stock.key(0))
	}
	if !errors.Is(err, mcas.ErrTimeout) && !errors.Is(err, mcas.ErrUnreachable) {
		t.Fatalf("a node that has missed writes answered: %v", err)
	}
	c.restart(c.others(outdated)...)
	stock.verify(pool)
}

func TestAFourthNodeGetsAQuarter(t *testing.T) {
	const partitions, replicas, values, valueSize = 24, 2, 1200, 10 * kib
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, stock := c.create(partitions, replicas), newLedger(t, "stock")
	check(t, stock.add(pool, values, valueSize))
	w := c.startWorkload(smallSizes)
	before, space := c.settle(replicas), c.space()

	fourth := c.addNode()
	await(t, "the new node has a copy", func() error {
		if !slices.ContainsFunc(c.settle(replicas), func(p mcas.PartitionInfo) bool { return slices.Contains(copies(p), fourth.Address()) }) {
			return errors.New("it has none")
		}
		return nil
	})
	w.progress()
	moved := 0
	for i, p := range c.settle(replicas) {
		for _, address := range copies(p) {
			if address == fourth.Address() {
				moved++
			} else if !slices.Contains(copies(before[i]), address) {
				t.Errorf("a copy has moved between old nodes: from %+v to %+v", before[i], p)
			}
		}
	}
	share, received := float64(moved)/(partitions*replicas), float64(fourth.receivedBytes())/(values*valueSize*replicas)
	t.Logf("%.0f%% of the copies have moved, and the new node has received %.0f%% of the bytes", 100*share, 100*received)
	if share < 0.18 || share > 0.32 || received < 0.15 {
		t.Error("that is not about a quarter")
	}
	await(t, "the old nodes have given up what has moved", func() error {
		if taken := c.space(); taken > space+space/20 {
			return fmt.Errorf("the files had %d MiB, and now have %d", space/mib, taken/mib)
		}
		return nil
	})

	c.takeDown(c.nodes[0], replicas, (*node).Kill)
	w.progress()
	w.verify(fourth)
	stock.verify(c.open(fourth))
}

func TestALostNodeIsReplaced(t *testing.T) {
	c := newCluster(t, settings{cluster: object{"replace_after_ms": 2000}})
	stock := newLedger(t, "stock")
	stock.fill(c.create(3, 2))
	c.takeDown(c.nodes[0], 2, (*node).Kill)
	lost := c.nodes[0].Address()
	c.awaitPlacement("the others have two copies of everything", c.nodes[1:], func(p mcas.PartitionInfo) bool {
		return len(p.Backups) != 1 || slices.Contains(copies(p), lost)
	})
	c.nodes = c.nodes[1:]
	c.takeDown(c.nodes[0], 2, (*node).Kill)
	stock.verify(c.open(c.nodes[1]))
}

// files visits the node's data files. One may vanish meanwhile.
func (n *node) files(visit func(path string, size int64)) {
	_ = filepath.Walk(n.data, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			visit(path, info.Size())
		}
		return nil
	})
}

// space adds up the nodes' files that are large enough to be a copy of a partition.
func (c *cluster) space() (total int64) {
	for _, n := range c.nodes {
		n.files(func(_ string, size int64) { total += size / poolUnit * poolUnit })
	}
	return total
}

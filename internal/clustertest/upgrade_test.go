//go:build cluster

package clustertest

import (
	"testing"

	"github.com/mcas-go/mcas/internal/testserver"
)

// The first release's nodes and data are real here, and not a recording.
func TestARollingUpgradeGainsTheProtection(t *testing.T) {
	c := newCluster(t, settings{binary: testserver.ReleasedBinary(t)})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 200, 100))
	w := c.startWorkload(smallSizes)
	for _, n := range c.nodes {
		c.takeDown(n, 3, (*node).Stop)
		n.Binary = ""
		c.restart(n)
		c.settle(3)
		w.progress()
	}
	w.verify(c.nodes...)
	c.loseNothingToOldFolders(pool, stock)
}

// The first release takes writes without counting them, so a copy that it has led seems older than those that left.
func TestAFullStopInMidUpgradeLosesNothing(t *testing.T) {
	released := testserver.ReleasedBinary(t)
	c := newCluster(t, settings{binary: released, shard: object{"durability": "process"}})
	pool, stock, last := c.create(3, 3), newLedger(t, "stock"), c.nodes[2]
	change := func(n *node, binary string) {
		c.takeDown(n, 3, (*node).Stop)
		n.Binary = binary
		c.restart(n)
	}
	stopInTurn := func() {
		c.settle(3)
		check(t, stock.add(pool, 50, 100))
		for _, n := range c.nodes {
			check(t, stock.add(pool, 50, 100))
			n.Stop()
		}
		last.Binary = ""
		c.restart(c.nodes...)
		c.settle(3)
		stock.verify(pool)
	}
	change(c.nodes[0], "")
	change(c.nodes[1], "")
	stopInTurn()

	// Now the last node has positions, which go out of date when its upgrade is taken back.
	change(last, released)
	stopInTurn()
}

func TestAPromotionKeepsTheFirstReleasesCopies(t *testing.T) {
	c := newCluster(t, settings{binary: testserver.ReleasedBinary(t), shard: object{"durability": "process"}, cluster: steady})
	pool, stock, first, last := c.create(1, 3), newLedger(t, "stock"), c.nodes[0], c.nodes[2]
	for _, n := range c.nodes {
		check(t, stock.add(pool, 50, 100))
		n.Stop()
		n.Binary = ""
	}
	c.restart(first)
	c.awaitOutput(first, "mcas cluster recover --promote --yes", "Promoted")
	c.restart(last)
	c.awaitOutput(first, "mcas cluster status", "has writes that the primary lacks")
	c.awaitOutput(first, "mcas cluster recover --promote --yes --node "+last.name, "Promoted")
	stock.verify(c.open(last))
}

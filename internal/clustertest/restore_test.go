//go:build cluster

package clustertest

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// loseNothingToOldFolders puts back a folder of a stopped node and a snapshot of a running one, after a full stop.
func (c *cluster) loseNothingToOldFolders(pool *mcas.Pool, stock *ledger) (old string) {
	c.takeDown(c.nodes[0], 3, (*node).Stop)
	old = c.copyFolder(c.nodes[0], false)
	c.restart(c.nodes[0])
	c.settle(3)
	snapshot := c.copyFolder(c.nodes[1], true)
	c.settle(3)
	check(c.T, stock.add(pool, 300, 100))
	c.settle(3)
	c.kill(c.nodes...)
	c.putFolder(c.nodes[0], old)
	c.putFolder(c.nodes[1], snapshot)
	c.restart(c.nodes[:2]...)
	c.awaitOutput(c.nodes[0], "mcas cluster recover", "It is not served")
	c.restart(c.nodes[2])
	c.settle(3)
	stock.verify(pool)
	return old
}

func TestOldFoldersAndClonesLoseNothing(t *testing.T) {
	c := newCluster(t, settings{})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 200, 100))
	old := c.loseNothingToOldFolders(pool, stock)

	clone := c.addNodeWith(old)
	c.awaitOutput(clone, "mcas cluster recover", "Nothing needs")
	check(t, stock.add(pool, 100, 100))
	c.settle(3)
	stock.verify(c.open(clone))
}

func TestAnyWholeCopyServesAfterAnOrderlyStop(t *testing.T) {
	c := newCluster(t, settings{cluster: steady})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 200, 100))
	c.settle(3)
	for _, n := range c.nodes {
		n.Stop()
	}
	check(t, os.RemoveAll(c.nodes[2].data))
	c.restart(c.nodes[0])
	stock.verify(c.open(c.nodes[0]))
	c.restart(c.nodes[1:]...)
	c.settle(3)
}

func TestAnOldOrEmptyEtcdUnderRunningNodesLosesNothing(t *testing.T) {
	c := newCluster(t, settings{})
	pool, stock := c.create(3, 3), newLedger(t, "stock")
	data, backup := filepath.Join(c.etcd.folder, "data"), filepath.Join(c.etcd.folder, "backup")
	c.etcd.kill()
	run(t, "", "cp", "-a", data, backup)
	c.etcd.start()

	absent := c.killPrimary(3)
	c.awaitExpelled(absent)
	check(t, stock.add(pool, 200, 100))
	c.etcd.kill()
	check(t, os.RemoveAll(data))
	check(t, os.Rename(backup, data))
	c.etcd.start()
	c.restart(absent)
	stock.verify(c.open(absent))
	c.settle(3)
	check(t, stock.add(pool, 10, 100))

	c.wipeEtcd()
	c.awaitOutput(absent, "mcas cluster recover", "rebuilt")
	c.settle(3)
	stock.verify(c.open(absent))
}

func TestRecoveryAsksWhichOfTwoPoolsIsMeant(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, absent := c.create(1, 3), c.nodes[2]
	check(t, newLedger(t, "deleted").add(pool, 10, 100))
	check(t, pool.Close(ctx))
	c.takeDown(absent, 3, (*node).Stop)
	check(t, c.connect(c.nodes[0]).DeletePool(ctx, poolName))
	c.nodes = c.nodes[:2]
	stock := newLedger(t, "stock")
	check(t, stock.add(c.create(1, 2), 100, 100))

	c.wipeEtcd()
	c.restart(absent)
	c.awaitOutput(c.nodes[0], "mcas pool create pool 32M", "mcas cluster recover")
	c.awaitOutput(c.nodes[0], "mcas pool list", "mcas cluster recover")
	c.awaitOutput(absent, "mcas cluster recover", `has 10 keys on node "node3"`, `has 100 keys on nodes "node1", "node2"`)
	c.awaitOutput(absent, "mcas cluster recover --promote --yes --node node1", "That one is deleted", "rebuilt")
	stock.verify(c.open(absent))
}

func TestRecoverySaysWhatItCannotDo(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, stock := c.create(1, 3), newLedger(t, "stock")
	check(t, stock.add(pool, 10, 100))
	primary := c.busiest(3)
	backup := c.others(primary)[0]
	c.etcd.kill()
	c.kill(backup)
	c.wipeEtcd()
	c.awaitOutput(primary, "mcas cluster recover || echo failed", "waits for node", "failed")
	c.awaitOutput(primary, "mcas cluster recover --promote --yes", "rebuilt")
	stock.verify(c.open(primary))

	backup.FlipBit([]byte("MCASPOOL"))
	c.restart(backup)
	c.awaitOutput(primary, "mcas cluster recover", backup.data, "move that file")
}

func TestAPartitionStartsEmptyOnlyOnOneOfItsNodes(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	check(t, newLedger(t, "lost").add(c.create(1, 2), 10, 100))
	holders := copies(c.settle(2)[0])
	isSpare := func(n *node) bool { return !slices.Contains(holders, n.Address()) }
	spare := c.nodes[slices.IndexFunc(c.nodes, isSpare)]
	c.kill(c.others(spare)...)
	c.awaitOutput(spare, "mcas cluster recover pool --promote --yes || echo failed", "None of its nodes is up", "failed")

	emptied := c.others(spare)[0]
	c.putFolder(emptied, t.TempDir())
	c.restart(emptied)
	c.awaitOutput(spare, "mcas cluster recover pool --promote --yes && echo succeeded", "succeeded")
	check(t, newLedger(t, "new").add(c.open(spare), 10, 100))
}

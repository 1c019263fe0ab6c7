//go:build cluster

package clustertest

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func TestGrowthReachesEveryCopy(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, stock := c.create(1, 3), newLedger(t, "stock")
	wantError(t, pool.Put(ctx, "large", make([]byte, 40*mib)), mcas.ErrPoolFull)
	absent := c.others(c.busiest(3))[0]
	c.takeDown(absent, 3, (*node).Kill)
	c.awaitExpelled(absent)
	check(t, insist(func() error { return pool.Grow(ctx, 2*poolUnit) }))
	wantError(t, pool.Grow(ctx, poolUnit), mcas.ErrInvalid)
	for stock.size() < 36 {
		check(t, stock.add(pool, 4, mib))
	}
	c.restart(absent)
	c.leaveAlone(absent)
	stock.verify(pool)
	info, err := pool.Info(ctx)
	if err != nil || info.Size != 2*poolUnit || info.Partitions != 1 || info.Replicas != 3 || info.Count < 36 {
		t.Fatalf("%+v, %v", info, err)
	}
}

func TestADeletedPoolStaysDeleted(t *testing.T) {
	c := newCluster(t, settings{})
	pool, client := c.create(3, 3), c.connect(c.nodes[1])
	check(t, newLedger(t, "stock").add(pool, 100, 100))
	wantError(t, client.DeletePool(ctx, poolName), mcas.ErrPoolInUse)
	check(t, pool.Close(ctx))

	absent := c.nodes[2]
	c.takeDown(absent, 3, (*node).Kill)
	c.awaitExpelled(absent)
	check(t, client.DeletePool(ctx, poolName))
	wantError(t, errOf(client.OpenPool(ctx, poolName)), mcas.ErrPoolNotFound)
	wantError(t, client.DeletePool(ctx, poolName), mcas.ErrPoolNotFound)
	c.restart(absent)
	await(t, "no node has a copy", func() error {
		if space := c.space(); space > 0 {
			return fmt.Errorf("%d MiB are left", space/mib)
		}
		return nil
	})
	wantError(t, errOf(c.connect(absent).OpenPool(ctx, poolName)), mcas.ErrPoolNotFound)

	if count, err := c.create(2, 2).Count(ctx); count != 0 || err != nil {
		t.Fatalf("a new pool of the same name has %d keys: %v", count, err)
	}
}

func TestCreatingReplicatedPools(t *testing.T) {
	c := newCluster(t, settings{})
	client := c.connect(c.nodes[0])
	if _, err := client.CreatePool(ctx, "many", poolUnit, mcas.Replicas(4)); err == nil {
		t.Error("three nodes have taken a pool with four copies")
	}
	wantError(t, errOf(client.CreatePool(ctx, "cache", poolUnit, mcas.Replicas(2), mcas.Evict())), mcas.ErrNotSupported)
	check(t, errOf(client.CreatePool(ctx, "plain", poolUnit)))
	wantError(t, errOf(client.CreatePool(ctx, "plain", poolUnit, mcas.Replicas(2))), mcas.ErrInvalid)

	results := make(chan error)
	for _, n := range c.nodes {
		creator := c.connect(n)
		go func() {
			results <- errOf(creator.CreatePool(ctx, poolName, poolUnit, mcas.Replicas(2), mcas.CreateOnly()))
		}()
	}
	created := 0
	for range c.nodes {
		if err := <-results; err == nil {
			created++
		} else if !errors.Is(err, mcas.ErrPoolExists) {
			t.Error(err)
		}
	}
	if created != 1 {
		t.Fatalf("%d clients have created the pool", created)
	}
	if partitions := c.settle(2); len(partitions) != 3 {
		t.Fatalf("the default is not one partition for each shard: %+v", partitions)
	}
	for _, n := range c.nodes {
		pools, err := c.connect(n).ListPools(ctx)
		check(t, err)
		pools = slices.DeleteFunc(pools, func(p mcas.PoolInfo) bool { return p.Name == "plain" })
		if len(pools) != 1 || pools[0].Name != poolName || pools[0].Replicas != 2 || pools[0].Partitions != 3 {
			t.Errorf("%s lists %+v", n.name, pools)
		}
	}

	// Without the flag, a client that knows one node would make a pool of its own there.
	stock := newLedger(t, "stock")
	check(t, stock.add(c.open(c.nodes[0]), 30, 100))
	again, err := c.connect(c.nodes[2]).CreatePool(ctx, poolName, poolUnit)
	check(t, err)
	stock.verify(again)
}

func TestAFullPoolRefusesOnEveryCopyAlike(t *testing.T) {
	c := newCluster(t, settings{shard: object{"durability": "process"}})
	pool, stock := c.create(1, 3), newLedger(t, "stock")
	for _, size := range []int{mib, 20 * kib} {
		var err error
		for err == nil {
			err = stock.add(pool, 1, size)
		}
		wantError(t, err, mcas.ErrPoolFull)
	}
	c.killPrimary(3)
	stock.verify(pool)
	stock.eraseEvery(pool, 5)
	check(t, stock.add(pool, 1, 20*kib))
}

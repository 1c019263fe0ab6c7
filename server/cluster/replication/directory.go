package replication

import (
	"context"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// directory implements shard.Directory.
type directory struct{ *Node }

func (d directory) Find(name string) (parts []wire.PoolInfo) {
	if name == "" {
		for _, pool := range d.registry.allPools() {
			parts = append(parts, d.describe(pool)...)
		}
	} else if pool := d.registry.pool(name); pool != nil {
		parts = d.describe(pool)
	}
	return parts
}

func (d directory) describe(pool *poolRecord) []wire.PoolInfo {
	partitions := d.partitionsOf(pool)
	health := healthOf(pool, partitions)
	degraded := health.degradation()
	parts := make([]wire.PoolInfo, len(partitions))
	for i, p := range partitions {
		parts[i] = wire.PoolInfo{Name: p.Pool, Part: pool.part(i), Replicas: p.Partition, MinReplicas: uint16(health.MinReplicas), Degraded: degraded}
	}
	return parts
}

func (d directory) Condition(name string) (minReplicas int, degraded string) {
	pool := d.registry.pool(name)
	if pool == nil {
		return 0, "etcd has no record of it; see `mcas cluster recover`"
	}
	health := healthOf(pool, d.partitionsOf(pool))
	return health.MinReplicas, health.degradation()
}

func (d directory) Deleted(set uint64) bool {
	d.registry.lock.RLock()
	defer d.registry.lock.RUnlock()
	return d.registry.marks[deletedKey(set)]
}

func (d directory) Lacks(name string, set uint64) bool {
	r := d.registry
	r.lock.RLock()
	defer r.lock.RUnlock()
	return r.revision != 0 && r.pools[poolKey(name)] == nil && !r.marks[deletedKey(set)]
}

func (d directory) Refresh(ctx context.Context) error { return d.registry.refresh(ctx) }

func (d directory) Delete(ctx context.Context, name string, set uint64) error {
	for {
		if err := d.Refresh(ctx); err != nil {
			return err
		}
		pool := d.registry.pool(name)
		if pool == nil || pool.Set != set {
			return status.Errorf(status.PoolNotFound, "there is no pool %s", status.Quote(name))
		}
		done, err := d.registry.deletePool(ctx, pool)
		if err != nil {
			return err
		}
		if done {
			return d.Refresh(ctx)
		}
	}
}

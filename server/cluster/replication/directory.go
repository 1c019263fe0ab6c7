package replication

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
)

const (
	// A new pool gets up to this many partitions for each shard, so that a new node can take an even share.
	partitionsPerShard = 4
	maxCopiesPerShard  = 256 // of one pool
	// A creation waits this long for nodes that are just starting.
	awaitNodes = 5 * time.Second
)

// directory implements shard.Directory.
type directory struct{ *registry }

func (d directory) Find(name string) (parts []wire.PoolInfo) {
	d.lock.RLock()
	defer d.lock.RUnlock()
	if pool := d.pools[poolKey(name)]; pool != nil {
		return d.describe(pool)
	} else if name != "" {
		return nil
	}
	for _, pool := range d.pools {
		parts = append(parts, d.describe(pool)...)
	}
	slices.SortStableFunc(parts, func(a, b wire.PoolInfo) int { return strings.Compare(a.Name, b.Name) })
	return parts
}

func (v *view) describe(pool *poolRecord) []wire.PoolInfo {
	address := func(shard string) string {
		client, _ := v.addressesOf(shard)
		return cmp.Or(client, shard)
	}
	parts := make([]wire.PoolInfo, len(pool.Plan))
	for i := range parts {
		s := v.stateOf(pool.Set, i)
		where := wire.Partition{Pool: string(pool.Name), Index: i, Epoch: s.Epoch, Primary: address(s.Primary.Shard)}
		for _, backup := range s.Backups {
			where.Backups = append(where.Backups, address(backup.Shard))
		}
		for _, shard := range s.missing(pool.Plan[i]) {
			where.Joining = append(where.Joining, address(shard))
		}
		parts[i] = wire.PoolInfo{Name: where.Pool, Part: pool.part(i), Replicas: where}
	}
	return parts
}

func (d directory) Deleted(set uint64) bool {
	d.lock.RLock()
	defer d.lock.RUnlock()
	return d.marks[deletedKey(set)]
}

func (d directory) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	if d.await(ctx, func() bool { return true }) != nil {
		return errNoEtcd
	}
	if newest, _, err := d.read(ctx, "", append(clientv3.WithLastRev(), clientv3.WithKeysOnly())...); err == nil && len(newest) > 0 {
		_ = d.await(ctx, func() bool { return d.revision >= newest[0].ModRevision }) // What it knows will have to do.
	}
	return nil
}

func (d directory) Create(ctx context.Context, request wire.OpenPool, owner string) error {
	pool, err := d.design(ctx, &request)
	if err != nil {
		return err
	}
	key := poolKey(request.Name)
	pool.Owner = owner
	response, err := d.transact(ctx, []clientv3.Cmp{d.unchanged(key, 0)}, []clientv3.Op{d.put(key, pool)})
	if err != nil {
		return err
	} else if !response.Succeeded {
		return status.Errorf(status.PoolExists, "pool %s exists already", status.Quote(request.Name))
	}
	if d.await(ctx, func() bool {
		now := d.pools[key]
		for i := 0; now != nil && now.Set == pool.Set && i < len(now.Plan); i++ {
			if len(d.stateOf(now.Set, i).missing(now.Plan[i])) > 0 {
				return false
			}
		}
		return d.revision >= response.Header.Revision
	}) != nil {
		return status.Errorf(status.Timeout, "pool %s is created, but some of its copies are not yet; `mcas cluster status` shows which, and those nodes' logs say why",
			status.Quote(request.Name))
	}
	return nil
}

// design places a new pool on the nodes that are up.
func (d directory) design(ctx context.Context, request *wire.OpenPool) (*poolRecord, error) {
	if err := d.Refresh(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, awaitNodes)
	defer cancel()
	replicas := int(request.Part.Replicas)
	var alive []string
	var shards []placement.Shard
	if d.await(ctx, func() bool {
		alive, _ = d.census()
		shards = d.shardsOf(alive)
		return len(alive) >= replicas
	}) != nil {
		return nil, status.Errorf(status.Invalid, "%d replicas need as many nodes, and %d are up", replicas, len(alive))
	}
	count := uint64(request.Part.Count)
	if count == 0 {
		count = min(max(request.Size/heap.RegionUnit, uint64(len(shards))), uint64(partitionsPerShard*len(shards)), placement.MaxPartitions)
	}
	if most := maxCopiesPerShard * len(shards) / replicas; count > uint64(most) {
		return nil, status.Errorf(status.Invalid, "%d shards can take %d partitions with %d replicas, not %d", len(shards), most, replicas, count)
	}
	return &poolRecord{
		Name: []byte(request.Name), Set: pmem.Random() | 1, Replicas: replicas,
		Size: (request.Size + count - 1) / count, Expected: request.ExpectedCount / count,
		Plan: placement.Plan(request.Name, make([][]string, count), shards, replicas),
	}, nil
}

// Delete leaves a mark, and only that makes a node wipe its copies. An etcd that has lost its data destroys nothing.
func (d directory) Delete(ctx context.Context, name string, set uint64) error {
	for key := poolKey(name); ; {
		if err := d.Refresh(ctx); err != nil {
			return err
		}
		d.lock.RLock()
		pool := d.pools[key]
		if d.lock.RUnlock(); pool == nil || pool.Set != set {
			return status.Errorf(status.PoolNotFound, "there is no pool %s", status.Quote(name))
		}
		response, err := d.transact(ctx, []clientv3.Cmp{d.unchanged(key, pool.revision)}, []clientv3.Op{
			clientv3.OpDelete(d.prefix + key), clientv3.OpDelete(d.prefix+statesKey(set), clientv3.WithPrefix()), clientv3.OpPut(d.prefix+deletedKey(set), ""),
		})
		if err != nil {
			return err
		} else if response.Succeeded {
			return d.Refresh(ctx)
		}
	}
}

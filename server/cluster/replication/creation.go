package replication

import (
	"context"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/heap"
)

const (
	// A new pool gets up to this many partitions for each shard, so that a new node can take an even share.
	partitionsPerShard = 4
	maxCopiesPerShard  = 256 // of one pool
	// A creation waits this long for nodes that are just starting.
	awaitNodes = 5 * time.Second
	// The planner takes over a creation after this long, in case its node has died.
	adoptAfter = 10 * time.Second
)

// Create first has all the copies made, and only then lets the pool serve. So a failure can be undone without
// taking back a write.
func (d directory) Create(ctx context.Context, request wire.OpenPool, owner string) error {
	pool, err := d.design(ctx, &request)
	if err != nil {
		return err
	}
	pool.Owner = owner
	recorded, err := d.registry.replacePool(ctx, *pool)
	if err != nil {
		return err
	}
	if recorded == nil {
		return status.Errorf(status.PoolExists, "pool %s exists already", status.Quote(request.Name))
	}
	if recorded.Stage == stageCreating {
		if err := d.awaitCopies(ctx, recorded); err != nil {
			return err
		}
	}
	return d.awaitService(ctx, recorded)
}

// design places a new pool on the nodes that are up.
func (d directory) design(ctx context.Context, request *wire.OpenPool) (*poolRecord, error) {
	r, replicas := d.registry, int(request.Part.Replicas)
	if int(request.MinReplicas) > replicas {
		return nil, status.Errorf(status.Invalid, "min_replicas cannot be above the %d replicas, as %d is", replicas, request.MinReplicas)
	}
	if err := d.Refresh(ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, awaitNodes)
	defer cancel()
	var alive, outdated []string
	var shards []placement.Shard
	if r.await(ctx, func() bool {
		alive, _ = r.census()
		shards = r.shardsOf(alive)
		outdated = slices.DeleteFunc(slices.Clone(alive), func(node string) bool { return r.nodes[nodeKeys+node].Recovers })
		return len(alive) >= replicas
	}) != nil {
		return nil, status.Errorf(status.Invalid, "%d replicas need as many nodes, and %d are up", replicas, len(alive))
	}
	if request.MinReplicas > 1 && len(outdated) > 0 {
		return nil, status.Errorf(status.NotSupported, "min_replicas needs a later release on %s", nameNodes(outdated))
	}
	count := uint64(request.Part.Count)
	if count == 0 {
		count = min(max(request.Size/heap.RegionUnit, uint64(len(shards))), uint64(partitionsPerShard*len(shards)), placement.MaxPartitions)
	}
	if most := maxCopiesPerShard * len(shards) / replicas; count > uint64(most) {
		return nil, status.Errorf(status.Invalid, "%d shards can take %d partitions with %d replicas, not %d", len(shards), most, replicas, count)
	}
	pool := &poolRecord{
		Name: []byte(request.Name), Set: d.random() | 1, Replicas: replicas, MinReplicas: int(request.MinReplicas),
		Size: (request.Size + count - 1) / count, Expected: request.ExpectedCount / count,
		Plan: placement.Plan(request.Name, make([][]string, count), shards, replicas),
	}
	if len(outdated) == 0 { // The first release would serve the pool at once, and answers no survey.
		pool.Stage = stageCreating
	}
	return pool, nil
}

// awaitCopies returns once the pool may serve, or else removes it.
func (d directory) awaitCopies(ctx context.Context, pool *poolRecord) error {
	var failure error
	var stillMissing []string
	for delay := 2 * time.Millisecond; failure == nil; delay = min(2*delay, 100*time.Millisecond) {
		var missing []string
		missing, failure = d.missingCopies(ctx, pool)
		if ctx.Err() == nil || stillMissing == nil {
			stillMissing = missing
		}
		if failure == nil && len(missing) == 0 && d.finishCreation(ctx, pool) {
			return nil
		}
		if !pause(ctx, delay, nil) && failure == nil {
			failure = status.Errorf(status.Fail, "%s did not make the copies in time; the log there says why", nameNodes(stillMissing))
		}
	}
	undone, err := d.registry.deletePool(context.WithoutCancel(ctx), pool)
	if err != nil {
		return status.Errorf(status.Timeout, "pool %s may yet be created, or removed: %v; %v", status.Quote(string(pool.Name)), failure, err)
	}
	_ = d.Refresh(context.WithoutCancel(ctx)) // The view has been loaded.
	if !undone && !d.Deleted(pool.Set) {      // The planner has finished the creation.
		return nil
	}
	return status.Errorf(status.Of(failure), "pool %s was not created: %v", status.Quote(string(pool.Name)), failure)
}

// missingCopies returns the nodes that have yet to make copies, and an error if one of them cannot.
func (n *Node) missingCopies(ctx context.Context, pool *poolRecord) (missing []string, _ error) {
	toMake := map[string]int{}
	var nodes []string
	for _, shard := range slices.Concat(pool.Plan...) {
		toMake[nodeOf(shard)]++
		nodes = append(nodes, nodeOf(shard))
	}
	var found survey
	found.ask(ctx, n, nodes, scope{Set: pool.Set, Index: -1})
	for _, r := range found.reports {
		// A copy that is in the way is mostly that of a deleted pool, and on its way out.
		if r.Fault != status.OK && r.Fault != status.PoolExists {
			return nil, status.Errorf(r.Fault, "on %s: %s", nameNodes([]string{nodeOf(r.Shard)}), status.Printable([]byte(r.Cause)))
		}
		if r.usable() {
			toMake[nodeOf(r.Shard)]--
		}
	}
	n.registry.lock.RLock()
	defer n.registry.lock.RUnlock()
	for _, node := range found.silent {
		if !n.registry.marks[aliveKeys+node] {
			return nil, status.Errorf(status.Fail, "%s has gone down", nameNodes([]string{node}))
		}
	}
	return slices.DeleteFunc(slices.Concat(found.answered, found.silent), func(node string) bool { return toMake[node] <= 0 }), nil
}

// finishCreation reports whether the pool's record has left its first stage, one way or the other.
func (n *Node) finishCreation(ctx context.Context, pool *poolRecord) bool {
	finished := *pool
	finished.Stage = stageCreated
	_, err := n.registry.replacePool(ctx, finished)
	return err == nil
}

// awaitService returns once every planned copy is in its partition's set.
func (d directory) awaitService(ctx context.Context, pool *poolRecord) error {
	r, name := d.registry, string(pool.Name)
	err := r.await(ctx, func() bool {
		now := r.pools[poolKey(name)]
		for i := 0; now != nil && now.Set == pool.Set && i < len(now.Plan); i++ {
			if len(r.stateOf(now.Set, i).missing(now.Plan[i])) > 0 {
				return false
			}
		}
		return r.revision >= pool.revision
	})
	if err != nil {
		return status.Errorf(status.Timeout, "pool %s is created, but some of its copies are not current yet; `mcas cluster status` shows which, and those nodes' logs say why",
			status.Quote(name))
	}
	return nil
}

// adoptCreations finishes those that nobody seems to look after. It undoes none, since the record may be from an old
// backup of etcd, and the pool in use. It takes and returns the times at which it first saw them, by their pools' sets.
func (n *Node) adoptCreations(seen map[uint64]time.Time) map[uint64]time.Time {
	unfinished := map[uint64]time.Time{}
	for _, pool := range n.registry.allPools() {
		if pool.Stage != stageCreating {
			continue
		}
		since, known := seen[pool.Set]
		if !known {
			since = time.Now()
		}
		unfinished[pool.Set] = since
		if time.Since(since) < adoptAfter {
			continue
		}
		missing, failure := n.missingCopies(n.ctx, pool)
		if failure != nil {
			pause(n.ctx, etcdTimeout, nil) // A node that does look after it removes the pool by then.
		}
		if len(missing) == 0 {
			n.finishCreation(n.ctx, pool)
		}
	}
	return unfinished
}

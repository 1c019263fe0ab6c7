package replication

import (
	"maps"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
)

// plan keeps the pools' plans even over the nodes, whenever this node is the first of those that are up. If two
// think that they are, both propose the same, and one succeeds.
func (n *Node) plan() {
	const every = 500 * time.Millisecond
	r, deadSince := n.registry, map[string]time.Time{}
	creations := map[uint64]time.Time{}
	var planned int64 // the revision at which all plans were found good
	for pause(n.ctx, every, nil) {
		r.lock.RLock()
		alive, dead := r.census()
		shards, revision, whole := r.shardsOf(alive), r.revision, r.knowsAllNodes()
		r.lock.RUnlock()
		maps.DeleteFunc(deadSince, func(name string, _ time.Time) bool { return !slices.Contains(dead, name) })
		first := len(alive) > 0 && alive[0] == n.options.Name
		for _, name := range dead {
			if since, known := deadSince[name]; !known {
				deadSince[name] = time.Now()
			} else if first && time.Since(since) > n.options.ReplaceAfter {
				n.forget(name)
			}
		}
		if first {
			creations = n.adoptCreations(creations)
		}
		// A node that is down may be back in a moment, with its data. So nothing moves until it is, or is forgotten.
		if first && whole && len(dead) == 0 && revision != planned && n.replan(shards) {
			planned = revision
		}
	}
}

func (n *Node) forget(node string) {
	r := n.registry
	done, _, _ := r.write(n.ctx, []keyValue{{key: aliveKeys + node}}, keyValue{key: nodeKeys + node, deleted: true}) // It is tried again.
	if done {
		n.options.Log.Warn("a node has been down for too long, so others get its copies", "node", node)
	}
}

// replan reports whether no plan had to change.
func (n *Node) replan(shards []placement.Shard) (settled bool) {
	r := n.registry
	settled = true
	for _, pool := range r.allPools() {
		plan := placement.Plan(string(pool.Name), pool.Plan, shards, pool.Replicas)
		if pool.Stage == stageCreating || slices.EqualFunc(plan, pool.Plan, slices.Equal) {
			continue
		}
		settled = false
		next := *pool
		next.Plan = plan
		_, _ = r.replacePool(n.ctx, next) // It is tried again.
	}
	return settled
}

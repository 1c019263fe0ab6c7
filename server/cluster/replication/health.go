package replication

import (
	"fmt"

	"github.com/mcas-go/mcas/internal/wire"
)

// Role says what a copy does for its partition.
type Role string

// The roles.
const (
	Primary  Role = "primary"
	Backup   Role = "backup"
	Joining  Role = "joining"  // it is to catch up with the primary
	Waiting  Role = "waiting"  // the partition has no primary, and nobody can tell which copy has every write
	Diverged Role = "diverged" // it has writes that the primary lacks, and is kept as it is
	Damaged  Role = "damaged"  // its storage has failed
	Orphaned Role = "orphaned" // etcd has no record of its pool
)

// Health is a node's figures at one moment. Counts run from its start.
type Health struct {
	EtcdUp                bool
	EtcdErrors, Failovers uint64
	// Copies counts the node's own, and has every role.
	Copies map[Role]int
	// Pools has all of the cluster's.
	Pools []PoolHealth
}

// PoolHealth compares a pool's copies with those that it should have.
type PoolHealth struct {
	Name                  string
	Replicas, MinReplicas int
	// Copies counts the current ones on nodes that are up, in the partition that has the fewest.
	Copies int
	// Lacking counts the partitions that have fewer than Replicas.
	Lacking, Partitions int
}

// Health does not block.
func (n *Node) Health() Health {
	r := n.registry
	h := Health{
		EtcdUp: r.reachable.Load(), EtcdErrors: r.failures.Load(), Failovers: n.failovers.Load(),
		Copies: map[Role]int{Primary: 0, Backup: 0, Joining: 0, Waiting: 0, Diverged: 0, Damaged: 0, Orphaned: 0},
	}
	for _, c := range n.allCopies() {
		role, _ := c.condition()
		h.Copies[role]++
	}
	for _, pool := range r.allPools() {
		if pool.Stage != stageCreating {
			h.Pools = append(h.Pools, healthOf(pool, n.partitionsOf(pool)))
		}
	}
	return h
}

func (c *partitionCopy) setRole(role Role, trouble string) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.role, c.trouble = role, trouble
}

func (c *partitionCopy) condition() (role Role, trouble string) {
	c.lock.Lock()
	defer c.lock.Unlock()
	return c.role, c.trouble
}

// partitionView is a partition as this node sees it.
type partitionView struct {
	wire.Partition
	copies int // that are current, on nodes that are up
}

func (n *Node) partitionsOf(pool *poolRecord) []partitionView {
	partitions := make([]partitionView, len(pool.Plan))
	n.registry.lock.RLock()
	for i := range partitions {
		partitions[i] = n.registry.describe(pool, i)
	}
	n.registry.lock.RUnlock()
	n.lock.Lock()
	defer n.lock.Unlock()
	for id, c := range n.copies {
		if id.Set != pool.Set || id.Index >= len(partitions) {
			continue
		}
		role, trouble := c.condition()
		if trouble != "" {
			partitions[id.Index].Trouble = trouble
		}
		if role == Waiting {
			partitions[id.Index].copies = 0
		}
	}
	return partitions
}

func (v *view) describe(pool *poolRecord, index int) partitionView {
	address := func(shard string) string {
		if client, _ := v.addressesOf(shard); client != "" {
			return client
		}
		return shard
	}
	s := v.stateOf(pool.Set, index)
	p := partitionView{Partition: wire.Partition{Pool: string(pool.Name), Index: index, Epoch: s.Epoch, Primary: address(s.Primary.Shard)}}
	for _, backup := range s.Backups {
		p.Backups = append(p.Backups, address(backup.Shard))
	}
	for _, shard := range s.missing(pool.Plan[index]) {
		p.Joining = append(p.Joining, address(shard))
	}
	for _, member := range s.members() {
		if v.marks[aliveKeys+nodeOf(member.Shard)] {
			p.copies++
		}
	}
	return p
}

func healthOf(pool *poolRecord, partitions []partitionView) PoolHealth {
	h := PoolHealth{
		Name: string(pool.Name), Replicas: pool.Replicas, MinReplicas: max(pool.MinReplicas, 1), Copies: pool.Replicas, Partitions: len(partitions),
	}
	for _, p := range partitions {
		h.Copies = min(h.Copies, p.copies)
		if p.copies < pool.Replicas {
			h.Lacking++
		}
	}
	return h
}

// degradation says what a pool lacks, if anything.
func (h PoolHealth) degradation() string {
	lacking := fmt.Sprintf("%d of %d partitions lack copies, and the worst has %d of %d", h.Lacking, h.Partitions, h.Copies, h.Replicas)
	switch {
	case h.Lacking == 0:
		return ""
	case h.Copies == 0:
		return lacking + "; see `mcas cluster recover`"
	case h.Copies < h.MinReplicas:
		return fmt.Sprintf("%s, too few for writes (min_replicas is %d)", lacking, h.MinReplicas)
	}
	return lacking
}

package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/wire"
)

// Limits of a pool that is divided.
const (
	MaxPartitions = placement.MaxPartitions // 16,384
	MaxReplicas   = placement.MaxReplicas   // 7
)

// Partitions divides a new pool into that many parts of equal size. A value must fit its part. The default, 0, is
// one for each of the client's addresses, or up to four for each of a cluster's shards if the pool is replicated.
func Partitions(count int) PoolOption { return func(o *poolOptions) { o.partitions = count } }

// Replicas keeps each partition of a new pool on that many nodes of a cluster with etcd. Below 2 it is not
// replicated. If the pool exists and is not replicated, the call fails with ErrInvalid.
func Replicas(count int) PoolOption { return func(o *poolOptions) { o.replicas = count } }

// MinReplicas makes a new replicated pool refuse a write while its partition has fewer than that many current copies.
// The write waits for them, and then fails with ErrTimeout and is not applied. The count is from 1, the default, to
// that of Replicas. If the pool exists and has a lower one, the call fails with ErrInvalid.
func MinReplicas(count int) PoolOption { return func(o *poolOptions) { o.minReplicas = count } }

// ClusterInfo is a cluster as one of its nodes sees it.
type ClusterInfo struct {
	Group      string
	Nodes      []NodeInfo
	Partitions []PartitionInfo // of the replicated pools
}

// NodeInfo describes a server in a cluster.
type NodeInfo struct {
	Name    string
	Address string   // for gossip
	State   string   // "alive", "left" or "failed"
	Shards  []string // their addresses
}

// PartitionInfo says which shards have a partition of a replicated pool.
type PartitionInfo struct {
	Pool    string
	Index   int
	Epoch   uint64 // rises with each new primary
	Primary string
	// Backups have every acknowledged write. Joining are to become backups, once they are up and have caught up.
	Backups, Joining []string
	// Trouble says why the partition has no primary, or too few copies. It is empty if all is well.
	Trouble string
}

// ClusterInfo describes the cluster as the first address that answers sees it. It fails with ErrNotSupported if there
// is none.
func (c *Client) ClusterInfo(ctx context.Context) (ClusterInfo, error) {
	whole, given := c.begin(ctx), c.members.given
	replies := make([]wire.Cluster, len(given))
	errs := c.askAll(&whole, given, func(i int, part *call) *Error { return part.ask(controlOp(wire.OpCluster, nil), &replies[i]) })
	for i, reply := range replies {
		if errs[i] != nil {
			continue
		}
		info := ClusterInfo{Group: reply.Group}
		for _, node := range reply.Nodes {
			info.Nodes = append(info.Nodes, NodeInfo(node))
		}
		for _, partition := range reply.Partitions {
			info.Partitions = append(info.Partitions, PartitionInfo(partition))
		}
		return info, nil
	}
	return ClusterInfo{}, errs[0]
}

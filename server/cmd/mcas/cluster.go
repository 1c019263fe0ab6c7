package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	mcas "github.com/mcas-go/mcas/sdk/go"
	"github.com/mcas-go/mcas/server/cluster"
)

const (
	// shardPatience is the wait for each shard, unless --timeout is given. A status is most wanted when some are silent.
	shardPatience = 3 * time.Second
	shardsAtOnce  = 32
)

func newClusterCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "cluster",
		Short:   "Show a cluster's nodes, shards and pools, and recover it",
		Example: "  mcas cluster status\n  mcas cluster recover",
		Args:    cobra.NoArgs,
		RunE:    func(*cobra.Command, []string) error { return usageErrorf("expected status or recover") },
	}
	cmd.AddCommand(clientCommand(&cobra.Command{
		Use: "status", Args: arguments(0, 0),
		Short:   "List the nodes, their shards and all pools, and point out partitions that lack copies",
		Example: "  mcas cluster status --server north:11911,south:11911\n  mcas cluster status --json",
	}, mcas.DefaultTimeout, showCluster), newRecoverCommand())
	return cmd
}

// clusterStatus is one node's view of the cluster, and what the shards that it names have answered.
type clusterStatus struct {
	mcas.ClusterInfo
	shards map[string]*shardStatus // those of the nodes that are alive
	pools  []poolStatus
}

type shardStatus struct {
	pools      []mcas.PoolInfo
	partitions []mcas.PartitionInfo // as its node sees them; only one shard of each is asked
	err        error
}

type poolStatus struct {
	mcas.PoolInfo
	shards     []string
	partitions []partitionStatus // of a replicated pool
}

type partitionStatus struct {
	mcas.PartitionInfo
	down           []string // the shards that have or should have a copy, and whose node is not alive
	planned        []string // to join, whether their nodes are alive or not
	copies, wanted int
}

func (p partitionStatus) lacksCopies() bool { return p.copies < p.wanted || p.Trouble != "" }

func showCluster(c *call) (err error) {
	var s clusterStatus
	if err := c.connect(); err != nil {
		return err
	}
	if s.ClusterInfo, err = c.client.ClusterInfo(c.ctx); err != nil {
		return err
	}
	s.askShards(c)
	s.gatherPools(c)
	s.gatherTroubles()
	for _, partition := range s.Partitions {
		s.addPartition(partition)
	}
	slices.SortStableFunc(s.pools, func(a, b poolStatus) int { return strings.Compare(a.Name, b.Name) })
	if c.json {
		return s.printJSON(c.OutOrStdout())
	}
	return s.printText(c.OutOrStdout())
}

// askAt puts questions to a comma list of shards.
func askAt(c *call, addresses string, patience time.Duration, ask func(context.Context, *mcas.Client) error) error {
	if c.Flags().Changed("timeout") {
		patience = c.timeout
	}
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	client, err := c.dial(ctx, addresses)
	if err != nil {
		return err
	}
	defer client.Close()
	return ask(ctx, client)
}

func (s *clusterStatus) askShards(c *call) {
	s.shards = map[string]*shardStatus{}
	for _, node := range s.Nodes {
		for _, address := range node.Shards {
			if node.State == cluster.Alive {
				s.shards[address] = &shardStatus{}
			}
		}
	}
	var asking sync.WaitGroup
	places := make(chan struct{}, shardsAtOnce)
	for address, shard := range s.shards {
		places <- struct{}{}
		asking.Go(func() {
			shard.err = askAt(c, address, shardPatience, func(ctx context.Context, client *mcas.Client) (err error) {
				if slices.ContainsFunc(s.Nodes, func(node mcas.NodeInfo) bool { return slices.Index(node.Shards, address) == 0 }) {
					view, _ := client.ClusterInfo(ctx) // The next question reports a failure.
					shard.partitions = view.Partitions
				}
				shard.pools, err = client.ListPools(ctx)
				return err
			})
			<-places
		})
	}
	asking.Wait()
}

// gatherTroubles adds what other nodes say of the partitions, since each knows only the trouble of its own copies.
func (s *clusterStatus) gatherTroubles() {
	type key struct {
		pool  string
		index int
	}
	troubles := map[key]string{}
	for _, address := range slices.Sorted(maps.Keys(s.shards)) {
		for _, p := range s.shards[address].partitions {
			troubles[key{p.Pool, p.Index}] = cmp.Or(troubles[key{p.Pool, p.Index}], p.Trouble)
		}
	}
	for i, p := range s.Partitions {
		s.Partitions[i].Trouble = cmp.Or(p.Trouble, troubles[key{p.Pool, p.Index}])
	}
}

// gatherPools takes plain pools from their own shards, and the others from one client of all that have a part.
func (s *clusterStatus) gatherPools(c *call) {
	var holders []string
	var divided []poolStatus
	for _, address := range slices.Sorted(maps.Keys(s.shards)) {
		for _, pool := range s.shards[address].pools {
			if pool.Partitions == 0 {
				s.pools = append(s.pools, poolStatus{PoolInfo: pool, shards: []string{address}})
				continue
			}
			i := slices.IndexFunc(divided, func(known poolStatus) bool { return samePool(known.PoolInfo, pool) })
			if i < 0 {
				i, divided = len(divided), append(divided, poolStatus{PoolInfo: pool})
			}
			if pool.Replicas == 0 { // Every shard names every replicated pool.
				divided[i].shards = append(divided[i].shards, address)
			}
			holders = append(holders, address)
		}
	}
	if len(divided) == 0 {
		return
	}
	var merged []mcas.PoolInfo
	err := askAt(c, strings.Join(slices.Compact(holders), ","), mcas.DefaultTimeout, func(ctx context.Context, client *mcas.Client) (err error) {
		merged, err = client.ListPools(ctx)
		return err
	})
	for _, pool := range divided {
		if err != nil {
			pool.Fault = fmt.Sprint("its figures are incomplete: ", err)
			s.pools = append(s.pools, pool)
		}
		for _, whole := range merged {
			if samePool(whole, pool.PoolInfo) {
				s.pools = append(s.pools, poolStatus{PoolInfo: whole, shards: pool.shards})
			}
		}
	}
}

func samePool(a, b mcas.PoolInfo) bool {
	return a.Name == b.Name && a.Partitions == b.Partitions && a.Replicas == b.Replicas
}

func (s *clusterStatus) addPartition(info mcas.PartitionInfo) {
	holders := slices.DeleteFunc(append([]string{info.Primary}, info.Backups...), func(address string) bool { return address == "" })
	i := slices.IndexFunc(s.pools, func(pool poolStatus) bool { return pool.Name == info.Pool && pool.Replicas > 0 })
	if i < 0 {
		i, s.pools = len(s.pools), append(s.pools, poolStatus{PoolInfo: mcas.PoolInfo{
			Name: info.Pool, Replicas: max(len(holders)+len(info.Joining), 1), Fault: "no shard has told its figures",
		}})
	}
	pool := &s.pools[i]
	partition := partitionStatus{PartitionInfo: info, wanted: pool.Replicas}
	for _, address := range holders {
		if s.shards[address] == nil {
			partition.down = append(partition.down, address)
		}
		if at, known := slices.BinarySearch(pool.shards, address); !known {
			pool.shards = slices.Insert(pool.shards, at, address)
		}
	}
	partition.copies = len(holders) - len(partition.down)
	// A copy cannot join while its node is down.
	partition.planned, partition.Joining = info.Joining, nil
	for _, address := range info.Joining {
		if s.shards[address] == nil {
			partition.down = append(partition.down, address)
		} else {
			partition.Joining = append(partition.Joining, address)
		}
	}
	pool.partitions = append(pool.partitions, partition)
	pool.Partitions = max(pool.Partitions, len(pool.partitions))
}

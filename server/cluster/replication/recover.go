package replication

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// poolRecovery is what one pool needs, as far as the nodes that answer can tell.
type poolRecovery struct {
	record *poolRecord
	lost   bool // etcd lacks the record
	// obstacle says why a lost record cannot be stored.
	obstacle   string
	partitions []*partitionRecovery
}

// Recover rebuilds lost records where no write can be lost by it. Promotions can lose some, so it only describes them,
// until a request confirms that very description.
func (d directory) Recover(ctx context.Context, request wire.Recover) (wire.Recovery, error) {
	var result wire.Recovery
	pools, err := d.examine(ctx, &request)
	if err != nil {
		return result, err
	}
	var promotions []byte
	for _, pool := range pools {
		for _, p := range pool.partitions {
			if p.trouble != "" {
				promotions = fmt.Appendln(promotions, pool.record.Set, p.index, p.loss)
			}
		}
	}
	result.Digest = xxh3.Hash(promotions) | 1
	promote := request.Promote && request.Confirm != 0
	if promote && request.Confirm != result.Digest {
		return result, status.Errorf(status.Invalid, "the copies have changed since they were described, so nothing was promoted; try again")
	}
	for _, pool := range pools {
		findings, err := d.recoverPool(ctx, pool, promote)
		if err != nil {
			return result, err
		}
		result.Findings = append(result.Findings, findings...)
	}
	d.awaitPrimaries(ctx, pools)
	return result, nil
}

// examine asks every node for its copies, and holds an election for each partition.
func (d directory) examine(ctx context.Context, request *wire.Recover) (pools []*poolRecovery, _ error) {
	if err := d.awaitRegistrations(ctx); err != nil {
		return nil, err
	}
	nodes := d.registry.nodeNames()
	if request.Node != "" && !slices.Contains(nodes, request.Node) {
		return nil, status.Errorf(status.Invalid, "there is no node %s; the cluster has %s", status.Quote(request.Node), nameNodes(nodes))
	}
	var all survey
	all.ask(ctx, d.Node, nodes, scope{Index: -1})
	copies := map[uint64]map[int][]*report{}
	for _, r := range all.reports {
		part := r.Label.Part
		if r.Label.Name == "" || d.Deleted(part.Set) {
			continue
		}
		if copies[part.Set] == nil {
			copies[part.Set] = map[int][]*report{}
		}
		copies[part.Set][int(part.Index)] = append(copies[part.Set][int(part.Index)], r)
	}
	for _, pool := range d.listPools(copies) {
		if request.Pool != "" && request.Pool != string(pool.record.Name) {
			continue
		}
		for index := range pool.record.Plan {
			s, err := d.registry.readState(ctx, pool.record.Set, index)
			if err != nil {
				return nil, err
			}
			found := &survey{answered: all.answered, silent: all.silent, reports: copies[pool.record.Set][index]}
			pool.partitions = append(pool.partitions, examinePartition(index, holdElection(s, found), request.Node))
		}
		pools = append(pools, pool)
	}
	if request.Pool != "" && len(pools) == 0 {
		return nil, status.Errorf(status.PoolNotFound, "neither etcd nor a node that is up knows a replicated pool %s", status.Quote(request.Pool))
	}
	return pools, nil
}

// listPools returns those that etcd has, and then those that only copies tell of.
func (d directory) listPools(copies map[uint64]map[int][]*report) (pools []*poolRecovery) {
	for _, record := range d.registry.allPools() {
		if record.Stage != stageCreating {
			pools = append(pools, &poolRecovery{record: record})
		}
	}
	for _, set := range slices.Sorted(maps.Keys(copies)) {
		record := d.rebuildRecord(copies[set])
		known := d.registry.pool(string(record.Name))
		if known != nil && known.Set == set || !record.isPossible() {
			continue
		}
		pools = append(pools, &poolRecovery{record: record, lost: true})
		if known != nil {
			pools[len(pools)-1].obstacle = nameIsTaken
		}
	}
	return pools
}

const nameIsTaken = "nodes have copies of another pool of this name, which etcd has no record of; to bring that back, delete the present one and recover again"

// rebuildRecord returns a pool's record by what its copies say, with a plan that leaves them where they are.
func (d directory) rebuildRecord(copies map[int][]*report) *poolRecord {
	var record poolRecord
	for _, index := range slices.Sorted(maps.Keys(copies)) {
		for _, r := range copies[index] {
			part := r.Label.Part
			if record.Plan == nil {
				record = poolRecord{Name: []byte(r.Label.Name), Set: part.Set, Replicas: int(part.Replicas), Plan: make([][]string, part.Count)}
			}
			if !r.usable() || index >= len(record.Plan) {
				continue
			}
			record.Owner = r.Label.Owner
			record.Size = min(cmp.Or(record.Size, r.Status.Size), r.Status.Size)
			record.MinReplicas = max(record.MinReplicas, int(r.memo.MinReplicas))
			holders := record.Plan[index]
			sharesNode := slices.ContainsFunc(holders, func(other string) bool { return nodeOf(other) == nodeOf(r.Shard) })
			if len(holders) < record.Replicas && !sharesNode {
				record.Plan[index] = append(holders, r.Shard)
			}
		}
	}
	d.registry.lock.RLock()
	alive, _ := d.registry.census()
	shards := d.registry.shardsOf(alive)
	d.registry.lock.RUnlock()
	if record.isPossible() {
		record.Size = cmp.Or(record.Size, 1)
		record.Plan = placement.Plan(string(record.Name), record.Plan, shards, record.Replicas)
	}
	return &record
}

func (d directory) recoverPool(ctx context.Context, pool *poolRecovery, promote bool) (findings []wire.Finding, _ error) {
	name := string(pool.record.Name)
	add := func(index int, outcome wire.Outcome, sentences ...string) {
		findings = append(findings, wire.Finding{Pool: name, Index: index, Outcome: outcome, Text: strings.Join(sentences, ". ")})
	}
	if pool.obstacle != "" {
		add(-1, wire.Stuck, pool.obstacle)
		return findings, nil
	}
	for _, p := range pool.partitions {
		switch {
		case p.trouble == "":
		case p.promoted == nil && !pool.lost:
			add(p.index, wire.Stuck, p.trouble, "No node that is up has a copy that opens")
		case !promote:
			add(p.index, wire.Promotable, p.trouble, p.loss)
		}
	}
	// A pool comes back whole or not at all, so that the nodes of a partition in doubt get no new copies meanwhile.
	if pool.lost && len(findings) > 0 {
		return findings, nil
	}
	for _, p := range pool.partitions {
		next := p.rebuilt
		if p.trouble != "" && promote {
			next = p.promoted
		} else if !pool.lost {
			next = nil
		}
		if next == nil {
			continue
		}
		if err := d.storeState(ctx, pool.record, p, *next); err != nil {
			return nil, err
		}
		if p.trouble != "" {
			add(p.index, wire.Promoted, p.choice)
		}
	}
	if !pool.lost {
		return findings, nil
	}
	stored, err := d.registry.replacePool(ctx, *pool.record)
	if stored != nil {
		d.options.Log.Warn("rebuilt etcd's record of a pool", "pool", name)
		add(-1, wire.Rebuilt, "its records in etcd are rebuilt from the nodes' copies")
	} else if err == nil {
		add(-1, wire.Stuck, nameIsTaken)
	}
	return findings, err
}

func (d directory) storeState(ctx context.Context, pool *poolRecord, p *partitionRecovery, next state) error {
	if next.Promoted {
		next.Takeovers[len(next.Takeovers)-1].Timeline = d.newTimeline()
	}
	stored, err := d.registry.swap(ctx, pool.Set, p.index, p.election.state, next)
	if err != nil {
		return err
	}
	if stored == nil {
		return status.Errorf(status.Fail, "partition %d of pool %s has changed meanwhile; recover again", p.index, status.Quote(string(pool.Name)))
	}
	if p.trouble != "" {
		d.options.Log.Warn("an operator has promoted a copy", "pool", string(pool.Name), "partition", p.index, "consequence", p.loss)
	}
	p.changed = true
	return nil
}

// awaitPrimaries gives the elections that a recovery has made possible time to end.
func (d directory) awaitPrimaries(ctx context.Context, pools []*poolRecovery) {
	ctx, cancel := context.WithTimeout(ctx, 2*graceFactor*d.options.Failover)
	defer cancel()
	_ = d.Refresh(ctx) // The view has been loaded.
	_ = d.registry.await(ctx, func() bool {
		for _, pool := range pools {
			for _, p := range pool.partitions {
				if p.changed && d.registry.stateOf(pool.record.Set, p.index).Primary == (holder{}) {
					return false
				}
			}
		}
		return true
	}) // Clients wait for them in any case.
}

package replication

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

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
		if pool.discarded {
			promotions = fmt.Appendln(promotions, pool.record.Set)
		}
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
	result.Findings = append(result.Findings, d.awaitPrimaries(ctx, pools)...)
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
		for index, plan := range pool.record.Plan {
			s, err := d.registry.readState(ctx, pool.record.Set, index)
			if err != nil {
				return nil, err
			}
			found := &survey{answered: all.answered, silent: all.silent, reports: copies[pool.record.Set][index]}
			pool.copies = append(pool.copies, found.reports...)
			if !d.registry.hasFirstRelease(s) {
				pool.partitions = append(pool.partitions, examinePartition(index, plan, holdElection(s, found), request.Node))
			}
		}
		pools = append(pools, pool)
	}
	if request.Pool != "" && len(pools) == 0 {
		return nil, status.Errorf(status.PoolNotFound, "neither etcd nor a node that is up knows a replicated pool %s", status.Quote(request.Pool))
	}
	weighRivals(pools, request.Node)
	// Those that are discarded come first, to free their names.
	slices.SortStableFunc(pools, func(a, b *poolRecovery) int { return preferTrue(a.discarded, b.discarded) })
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
	}
	return pools
}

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

func (d directory) recoverPool(ctx context.Context, pool *poolRecovery, promote bool) ([]wire.Finding, error) {
	findings, blocked := pool.describe(promote)
	if pool.discarded && promote {
		return pool.add(findings, -1, wire.Promoted, pool.rivalry, "That one is deleted"), d.discard(ctx, pool)
	}
	// A pool comes back whole or not at all, so that the nodes of a partition in doubt get no new copies meanwhile.
	if pool.lost && blocked {
		return findings, nil
	}
	for _, p := range pool.partitions {
		var err error
		switch {
		case p.promoted != nil && promote:
			d.options.Log.Warn("an operator promotes a copy", "pool", string(pool.record.Name), "partition", p.index, "consequence", p.loss)
			err = d.storeState(ctx, pool.record, p, *p.promoted)
			findings = pool.add(findings, p.index, wire.Promoted, p.choice)
		case pool.lost:
			err = d.storeState(ctx, pool.record, p, *p.rebuilt)
		}
		if err != nil {
			return nil, err
		}
	}
	if !pool.lost {
		return findings, nil
	}
	stored, err := d.registry.replacePool(ctx, *pool.record)
	if stored == nil {
		return nil, cmp.Or(err, errChanged(pool.record))
	}
	d.options.Log.Warn("rebuilt etcd's record of a pool", "pool", string(pool.record.Name))
	return pool.add(findings, -1, wire.Rebuilt, "Its records in etcd are rebuilt from the nodes' copies"), nil
}

func errChanged(pool *poolRecord) error {
	return status.Errorf(status.Fail, "the records of pool %s have changed meanwhile; recover again", status.Quote(string(pool.Name)))
}

func (d directory) discard(ctx context.Context, pool *poolRecovery) (err error) {
	d.options.Log.Warn("an operator deletes one of several pools of a name", "pool", string(pool.record.Name), "which", pool.rivalry)
	var done bool
	if pool.lost {
		done, _, err = d.registry.write(ctx, nil, keyValue{key: deletedKey(pool.record.Set)})
	} else {
		done, err = d.registry.deletePool(ctx, pool.record)
	}
	if !done {
		return cmp.Or(err, errChanged(pool.record))
	}
	return nil
}

func (d directory) storeState(ctx context.Context, pool *poolRecord, p *partitionRecovery, next state) error {
	if next.Promoted {
		next.Takeovers[len(next.Takeovers)-1].Timeline = d.newNumber()
	}
	stored, err := d.registry.swap(ctx, pool.Set, p.index, p.election.state, next)
	if err != nil {
		return err
	}
	if stored == nil {
		return errChanged(pool)
	}
	p.changed = true
	return nil
}

// awaitPrimaries gives the elections that a recovery has made possible time to end, and reports those that have not.
func (d directory) awaitPrimaries(ctx context.Context, pools []*poolRecovery) (unserved []wire.Finding) {
	ctx, cancel := context.WithTimeout(ctx, 2*graceFactor*d.options.Failover)
	defer cancel()
	_ = d.Refresh(ctx) // The view has been loaded.
	_ = d.registry.await(ctx, func() bool {
		unserved = nil
		for _, pool := range pools {
			for _, p := range pool.partitions {
				if p.changed && d.registry.stateOf(pool.record.Set, p.index).Primary == (holder{}) {
					unserved = pool.add(unserved, p.index, wire.Stuck, "It has no primary yet; `mcas cluster status` says what it waits for")
				}
			}
		}
		return unserved == nil
	})
	return unserved
}

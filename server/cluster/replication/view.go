package replication

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/mcas-go/mcas/internal/placement"
)

// view has records by their keys. They are never changed, only replaced.
type view struct {
	revision int64 // 0 until it is loaded
	nodes    map[string]*nodeRecord
	pools    map[string]*poolRecord
	states   map[string]*state
	marks    map[string]bool // the keys whose values do not matter here
	// unreadable has the keys of records that are damaged, or of a later version.
	unreadable map[string]bool
}

func newView() view {
	return view{
		nodes: map[string]*nodeRecord{}, pools: map[string]*poolRecord{}, states: map[string]*state{},
		marks: map[string]bool{}, unreadable: map[string]bool{},
	}
}

// watch loads the view, and keeps it up to date for as long as it can.
func (r *registry) watch(ctx context.Context) {
	all, revision, err := r.etcd.read(ctx, "")
	if r.checked(ctx, err) != nil {
		return
	}
	r.update(revision, func() {
		r.view = newView()
		for _, kv := range all {
			r.take(kv)
		}
	})
	r.etcd.watch(ctx, revision, func(changes []keyValue) {
		r.update(changes[len(changes)-1].revision, func() {
			for _, kv := range changes {
				r.take(kv)
			}
		})
	})
}

func (r *registry) update(revision int64, change func()) {
	r.lock.Lock()
	change()
	r.revision = revision
	r.lock.Unlock()
	r.notify()
}

func (r *registry) take(kv keyValue) {
	key := kv.key
	delete(r.nodes, key)
	delete(r.pools, key)
	delete(r.states, key)
	delete(r.marks, key)
	delete(r.unreadable, key)
	var err error
	switch {
	case kv.deleted:
	case strings.HasPrefix(key, nodeKeys):
		node := new(nodeRecord)
		if err = decodeRecord(kv.value, node); err == nil {
			r.nodes[key] = node
		}
	case strings.HasPrefix(key, poolKeys):
		pool := &poolRecord{revision: kv.revision, stored: kv.value}
		if err = decodeRecord(kv.value, pool); err == nil && pool.isPossible() {
			r.pools[key] = pool
		} else {
			err = cmp.Or(err, errors.New("it describes no possible pool"))
		}
	case strings.HasPrefix(key, stateKeys):
		var s *state
		if s, err = decodeState(kv); err == nil {
			r.states[key] = s
		}
	default:
		r.marks[key] = true
	}
	if err != nil {
		r.unreadable[key] = true
		r.complaints.warn(r.log, "a record in etcd cannot be read, and is ignored", "key", key, "error", err)
	}
}

func (p *poolRecord) isPossible() bool {
	return len(p.Plan) > 0 && len(p.Plan) <= placement.MaxPartitions && p.Replicas > 0 && p.Replicas <= placement.MaxReplicas
}

func decodeState(kv keyValue) (*state, error) {
	s := &state{revision: kv.revision, stored: kv.value}
	if kv.revision == 0 {
		return s, nil
	}
	return s, decodeRecord(kv.value, s)
}

// changed returns a channel that is closed at the next change of the view.
func (r *registry) changed() <-chan struct{} {
	r.lock.RLock()
	defer r.lock.RUnlock()
	return r.news
}

func (r *registry) notify() {
	r.lock.Lock()
	defer r.lock.Unlock()
	close(r.news)
	r.news = make(chan struct{})
}

// await returns once holds does, which is called with the view locked.
func (r *registry) await(ctx context.Context, holds func() bool) error {
	for {
		r.lock.RLock()
		done, news := r.revision != 0 && holds(), r.news
		if r.lock.RUnlock(); done {
			return nil
		}
		select {
		case <-news:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *registry) allPools() []*poolRecord {
	r.lock.RLock()
	defer r.lock.RUnlock()
	return slices.SortedFunc(maps.Values(r.pools), func(a, b *poolRecord) int { return bytes.Compare(a.Name, b.Name) })
}

func (r *registry) nodeNames() []string {
	r.lock.RLock()
	defer r.lock.RUnlock()
	alive, dead := r.census()
	return append(alive, dead...)
}

// recovers reports whether a node runs a release that knows more than the first.
func (r *registry) recovers(node string) bool {
	r.lock.RLock()
	defer r.lock.RUnlock()
	record := r.nodes[nodeKeys+node]
	return record != nil && record.Recovers
}

// hasFirstRelease reports whether a member of a set is up with the first release. That answers no survey, and takes
// over by itself.
func (r *registry) hasFirstRelease(s *state) bool {
	r.lock.RLock()
	defer r.lock.RUnlock()
	return slices.ContainsFunc(s.members(), func(member holder) bool {
		node := nodeOf(member.Shard)
		record := r.nodes[nodeKeys+node]
		return r.marks[aliveKeys+node] && record != nil && !record.Recovers
	})
}

// pool returns the record of that name, or nil.
func (r *registry) pool(name string) *poolRecord {
	r.lock.RLock()
	defer r.lock.RUnlock()
	return r.pools[poolKey(name)]
}

func (v *view) stateOf(set uint64, index int) *state {
	return cmp.Or(v.states[stateKey(set, index)], new(state))
}

// addressesOf returns a shard's address for clients and that of its node for other nodes, if they are known.
func (v *view) addressesOf(shard string) (client, link string) {
	name, index := splitShardName(shard)
	if node := v.nodes[nodeKeys+name]; node != nil && index < len(node.Shards) {
		return node.Shards[index], node.Link
	}
	return "", ""
}

// census returns the names of the nodes, in order.
func (v *view) census() (alive, dead []string) {
	for _, key := range slices.Sorted(maps.Keys(v.nodes)) {
		if name := strings.TrimPrefix(key, nodeKeys); v.marks[aliveKeys+name] {
			alive = append(alive, name)
		} else {
			dead = append(dead, name)
		}
	}
	return alive, dead
}

// knowsAllNodes reports whether the census is whole. If it is not, a new plan would take copies from a node that is up.
func (v *view) knowsAllNodes() bool {
	for key := range v.unreadable {
		if strings.HasPrefix(key, nodeKeys) {
			return false
		}
	}
	return true
}

func (v *view) shardsOf(nodes []string) (shards []placement.Shard) {
	for _, node := range nodes {
		for i := range v.nodes[nodeKeys+node].Shards {
			shards = append(shards, placement.Shard{Name: shardName(node, i), Node: node})
		}
	}
	return shards
}

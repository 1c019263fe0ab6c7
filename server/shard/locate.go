package shard

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// Directory is a cluster's record of its replicated pools. Only the calls with a context block.
type Directory interface {
	// Find returns the partitions of a pool as this node last heard of them, or of all pools for the empty name.
	Find(name string) []wire.PoolInfo
	// Condition returns how many copies a write to a pool needs, and which copies it lacks, if any.
	Condition(name string) (minReplicas int, degraded string)
	// Deleted reports whether the pool with that Part.Set is known to be gone.
	Deleted(set uint64) bool
	// Lacks reports whether etcd is known to have no pool of that name, though the one with that Part.Set was not deleted.
	Lacks(name string, set uint64) bool
	// Refresh brings Find up to date, if it can. It fails only if Find has never known anything.
	Refresh(ctx context.Context) error
	// Create returns once a pool of that name exists and serves. The request's size is that of the whole pool.
	Create(ctx context.Context, request wire.OpenPool, owner string) error
	Delete(ctx context.Context, name string, set uint64) error
	// Recover does the work of `mcas cluster recover`.
	Recover(ctx context.Context, request wire.Recover) (wire.Recovery, error)
}

// SetMembership tells the shard, before Run, whom to ask about the cluster's nodes. That must not block.
func (s *Shard) SetMembership(members func() wire.Cluster) { s.members = members }

// SetDirectory gives the shard replicated pools, before Run.
func (s *Shard) SetDirectory(directory Directory) { s.directory = directory }

// poolsNamed returns the whole pool of that name, or the partitions of it that are here.
func (s *Shard) poolsNamed(name string) (pools []*pool) {
	whole := s.pools[catalog.Stem(name)] // If it is damaged, its own name may be unknown.
	for _, p := range s.pools {
		if (p == whole || p.name == name) && !p.isLeaving() {
			pools = append(pools, p)
		}
	}
	return pools
}

// isElsewhere reports whether a request for a pool that the shard lacks should go by way of OpLocate.
func (s *Shard) isElsewhere(request *wire.OpenPool) bool {
	if !request.Part.IsWhole() {
		return request.Part.Replicas > 0
	}
	return !request.Located && request.Identity == 0 && (s.directory != nil || len(s.poolsNamed(request.Name)) > 0)
}

var errNoDirectory = status.Errorf(status.NotSupported, `replicated pools need "etcd" in the "cluster" section of the server's configuration`)

// askDirectory makes the request wait for work, which ends a little before the client gives up.
func (c *conn) askDirectory(work func(context.Context, Directory) error) error {
	directory, timeout := c.shard.directory, time.Duration(c.request.TimeoutMS)*time.Millisecond
	if directory == nil {
		return errNoDirectory
	}
	return c.inBackground(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), timeout-timeout/10)
		defer cancel()
		return work(ctx, directory)
	}, func(error) {})
}

func (c *conn) locatePool(body []byte) error {
	var request wire.OpenPool
	_, err := c.namedPool(body, &request)
	s, identity := c.shard, c.session.identity
	rights := identity.RightsTo(request.Name)
	if err != nil {
		return err
	} else if rights == 0 {
		return identity.Refusal(access.All, request.Name)
	}
	list, handles, replicated := wire.PoolList{Shard: s.localName}, uint64(0), false
	for _, p := range s.poolsNamed(request.Name) {
		switch s.touching = p; {
		case p.part.Replicas > 0:
			handles, replicated = handles+uint64(p.handles), true
		case p.changing && p.store == nil:
			return store.ErrAgain
		default:
			list.Pools = append(list.Pools, *p.describe())
		}
	}
	creates := request.Create && request.Part.Replicas > 0
	switch {
	case len(list.Pools) > 0 || s.directory == nil && !creates && !replicated:
		return c.answer(&list)
	case s.directory == nil:
		return errNoDirectory
	case s.directory.Deleted(request.Part.Set):
		return status.Errorf(status.PoolNotFound, "pool %s was deleted", status.Quote(request.Name))
	case creates && rights&access.Admin == 0:
		return identity.Refusal(access.Admin, request.Name)
	case creates && c.outcome == nil && !slices.ContainsFunc(s.poolsNamed(request.Name), s.isOrphan):
		return c.createReplicated(request)
	}
	known := s.directory.Find(request.Name)
	// Another node may just have created the pool, or deleted it. A client that has it open wants no delay.
	if c.outcome == nil && (len(known) == 0 || request.Part.Set == 0) {
		return c.askDirectory(func(ctx context.Context, d Directory) error {
			if len(known) > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, time.Second/2)
				defer cancel()
			}
			return d.Refresh(ctx)
		})
	}
	if slices.ContainsFunc(s.poolsNamed(request.Name), s.isOrphan) {
		return errOrphan(request.Name)
	}
	if list.Pools = known; len(known) > 0 {
		known[0].Handles = handles
	}
	return c.answer(&list)
}

// isOrphan reports whether p is a copy of a replicated pool that etcd has neither a record of, nor a mark of deletion.
func (s *Shard) isOrphan(p *pool) bool {
	return p.part.Replicas > 0 && s.directory.Lacks(p.name, p.part.Set)
}

func errOrphan(name string) error {
	return status.Errorf(status.Fail, "this node has copies of pool %s, but etcd has no record of it; `mcas cluster recover` brings it back", status.Quote(name))
}

func (c *conn) createReplicated(request wire.OpenPool) error {
	owner := c.session.identity.Name
	count := uint64(max(request.Part.Count, 1))
	size, err := poolSize(request.Size/count + min(request.Size%count, 1))
	if size *= count; err == nil { // Each node charges the copies that it gets. This refuses early what could never fit.
		err = c.shard.policy.Charge(owner, size)
	}
	if err != nil {
		return err
	}
	c.shard.policy.Refund(owner, size)
	return c.askDirectory(func(ctx context.Context, d Directory) error { return d.Create(ctx, request, owner) })
}

func (c *conn) deleteReplicated(request *wire.OpenPool) error {
	return c.askDirectory(func(ctx context.Context, d Directory) error { return d.Delete(ctx, request.Name, request.Part.Set) })
}

// listWithCluster names each replicated pool once, in place of the copies that happen to be here.
func (s *Shard) listWithCluster(identity *access.Identity) *wire.PoolList {
	list := s.listPools(identity)
	if s.directory != nil {
		list.Pools = slices.DeleteFunc(list.Pools, func(p wire.PoolInfo) bool { return p.Part.Replicas > 0 })
		for _, info := range s.directory.Find("") {
			if info.Part.Index == 0 && identity.RightsTo(info.Name) != 0 {
				list.Pools = append(list.Pools, info)
			}
		}
		orphans := map[string]bool{}
		for _, p := range s.pools {
			if !orphans[p.name] && identity.RightsTo(p.name) != 0 && s.isOrphan(p) {
				orphans[p.name] = true
				list.Pools = append(list.Pools, wire.PoolInfo{Name: p.name, Part: p.part, Fault: errOrphan(p.name).Error()})
			}
		}
	}
	return list
}

func (c *conn) recoverCluster(body []byte) error {
	if c.outcome != nil {
		return c.answer(c.outcome.reply)
	}
	var request wire.Recover
	if err := wire.Unmarshal(body, &request); err != nil {
		return err
	}
	recovery := new(wire.Recovery)
	err := c.askDirectory(func(ctx context.Context, d Directory) (err error) {
		*recovery, err = d.Recover(ctx, request)
		return err
	})
	if c.outcome != nil {
		c.outcome.reply = recovery
	}
	return err
}

// describeCopies adds what the cluster knows of a replicated pool to the description of its first partition. That
// takes a look at all of them, so the others leave it out.
func (s *Shard) describeCopies(info *wire.PoolInfo) *wire.PoolInfo {
	if s.directory == nil || info.Part.Replicas == 0 || info.Part.Index != 0 {
		return info
	}
	minReplicas, degraded := s.directory.Condition(info.Name)
	info.MinReplicas, info.Degraded = uint16(minReplicas), cmp.Or(degraded, info.Degraded)
	return info
}

func (c *conn) describeCluster() error {
	s := c.shard
	if s.members == nil {
		return status.Errorf(status.NotSupported, `this server is in no cluster; its configuration has no "cluster" section`)
	}
	cluster := s.members()
	if s.directory != nil {
		for _, info := range s.directory.Find("") {
			cluster.Partitions = append(cluster.Partitions, info.Replicas)
		}
	}
	return c.answer(&cluster)
}

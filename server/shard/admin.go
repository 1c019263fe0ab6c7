package shard

import (
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// poolSize rounds a size up to whole regions, on every medium, so that a pool can move between them.
func poolSize(size uint64) (uint64, error) {
	switch {
	case size == 0:
		return 0, status.Errorf(status.Invalid, "a pool's size must be above zero")
	case size > wire.MaxValue:
		return 0, status.Errorf(status.TooLarge, "a pool of %d bytes is over the limit of %d", size, uint64(wire.MaxValue))
	}
	return (size + heap.RegionUnit - 1) / heap.RegionUnit * heap.RegionUnit, nil
}

// namedPool returns the pool that body names, or nil.
func (c *conn) namedPool(body []byte, request *wire.OpenPool) (*pool, error) {
	if err := wire.Unmarshal(body, request); err != nil {
		return nil, err
	}
	if request.Name == "" || len(request.Name) > wire.MaxPoolName {
		return nil, status.Errorf(status.Invalid, "a pool's name must have 1 to %d bytes", wire.MaxPoolName)
	}
	if part := request.Part; part.Count > placement.MaxPartitions || part.Index >= max(part.Count, 1) || part.Replicas > placement.MaxReplicas {
		return nil, status.Errorf(status.Invalid, "there cannot be a partition %d of %d, with %d replicas", part.Index, part.Count, part.Replicas)
	}
	p := c.shard.pools[catalog.PartStem(request.Name, request.Part)]
	c.shard.touching = p
	return p, nil
}

func errNoPool(name string) error {
	return status.Errorf(status.PoolNotFound, "there is no pool %s; create it first", status.Quote(name))
}

func (c *conn) openPool(body []byte) error {
	var request wire.OpenPool
	p, err := c.namedPool(body, &request)
	h, identity := c.session.handles[c.request.Pool], c.session.identity
	rights := identity.RightsTo(request.Name)
	switch {
	case err != nil:
		return err
	case rights == 0:
		return identity.Refusal(access.All, request.Name)
	case p == nil && c.shard.isElsewhere(&request):
		return wire.Moved
	case p == nil && request.Create && rights&access.Admin == 0:
		return identity.Refusal(access.Admin, request.Name)
	case h != nil && h.pool != p:
		return status.Errorf(status.Invalid, "handle %d is another pool's", h.id)
	case h == nil && len(c.session.handles) >= c.shard.limits.HandlesPerClient:
		return status.Errorf(status.MaxReached, "this client has its limit of %d pool handles open; close some", len(c.session.handles))
	case p == nil && request.Create:
		return c.createPool(&request)
	case p == nil && request.Identity == 0:
		return errNoPool(request.Name)
	case p != nil && p.changing && p.store == nil:
		return store.ErrAgain
	case p != nil && p.broken != nil:
		return p.broken
	case p != nil && p.part.Set != request.Part.Set && request.Create:
		return errOtherPool(request.Name)
	case p == nil || p.part.Set != request.Part.Set || request.Identity != 0 && request.Identity != p.store.Info().Identity:
		return status.Errorf(status.PoolNotFound, "pool %s was lost or deleted while this client was disconnected", status.Quote(request.Name))
	case request.CreateOnly && c.outcome == nil && h == nil:
		return status.Errorf(status.PoolExists, "pool %s exists already", status.Quote(request.Name))
	case request.Evict && !p.evicts:
		return status.Errorf(status.Invalid, "pool %s exists, and was created without eviction", status.Quote(request.Name))
	}
	if h == nil {
		c.session.handles[c.request.Pool] = &handle{id: c.request.Pool, pool: p, rights: rights, readOnly: request.ReadOnly, verify: request.Verify}
		p.handles++
	}
	info := p.describe()
	info.Mapped = rights&access.Read != 0 && c.sharePool(p)
	return c.answer(info)
}

// sharePool passes a client on this host a descriptor through which it can only read.
func (c *conn) sharePool(p *pool) bool {
	passer, local := c.link.(transport.FilePasser)
	if !local {
		return false
	}
	fd, ok := p.store.Share()
	if !ok {
		return false
	}
	defer unix.Close(fd)
	return passer.SendFile(fd) == nil
}

func errOtherPool(name string) error {
	return status.Errorf(status.PoolExists, "this shard has part of another pool that is called %s", status.Quote(name))
}

func (c *conn) createPool(request *wire.OpenPool) error {
	s := c.shard
	size, err := poolSize(request.Size)
	if err != nil {
		return err
	}
	for _, other := range s.poolsNamed(request.Name) {
		if other.part.Set != request.Part.Set || other.part.IsWhole() != request.Part.IsWhole() {
			return errOtherPool(request.Name)
		}
	}
	label := pmem.Label{Name: request.Name, Owner: c.session.identity.Name, Evicts: request.Evict}
	if !request.Part.IsWhole() {
		label.Part = request.Part
	}
	work, finish, err := s.prepareCreation(label, size, request.ExpectedCount)
	if err != nil {
		return err
	}
	return c.inBackground(work, finish)
}

// prepareCreation takes a new pool's name. The caller runs work on another thread, and then finish on this one.
func (s *Shard) prepareCreation(label pmem.Label, size, expectedCount uint64) (work func() error, finish func(error), _ error) {
	if len(s.pools) >= s.limits.Pools {
		return nil, nil, status.Errorf(status.MaxReached, "the shard has its limit of %d pools; delete some", s.limits.Pools)
	}
	p := &pool{name: label.Name, part: label.Part, owner: label.Owner, size: size, changing: true}
	if err := s.charge(p, size); err != nil {
		return nil, nil, err
	}
	stem := catalog.PartStem(label.Name, label.Part)
	s.pools[stem] = p
	var entry catalog.Entry
	var created store.Pool
	work = func() (err error) {
		entry, created, err = s.catalog.Create(label, size, expectedCount)
		return err
	}
	return work, func(err error) {
		if p.changing = false; err != nil {
			delete(s.pools, stem)
			_ = s.charge(p, 0)
			return
		}
		p.entry, p.store = entry, created
		s.takeIn(p)
		s.logOf(p).Info("created a pool", "size", size, "owner", p.owner)
	}, nil
}

func (s *Shard) logOf(p *pool) *slog.Logger {
	if p.part.IsWhole() {
		return s.log.With("pool", p.name)
	}
	return s.log.With("pool", p.name, "partition", p.part.Index)
}

// charge makes a pool count as size bytes against its owner's quota. Making it count as less cannot fail.
func (s *Shard) charge(p *pool, size uint64) error {
	if size <= p.charged {
		s.policy.Refund(p.owner, p.charged-size)
	} else if err := s.policy.Charge(p.owner, size-p.charged); err != nil {
		return err
	}
	p.charged = size
	return nil
}

func (c *conn) deletePool(body []byte) error {
	// A client that has just died still counts until the kernel has told us.
	const grace = 10 * time.Millisecond
	if c.outcome != nil {
		return c.succeed(0, nil)
	}
	var request wire.OpenPool
	p, err := c.namedPool(body, &request)
	switch {
	case err != nil:
		return err
	case c.session.identity.RightsTo(request.Name)&access.Admin == 0:
		return c.session.identity.Refusal(access.Admin, request.Name)
	case request.Part.Replicas > 0:
		return c.deleteReplicated(&request)
	case p == nil && c.shard.isElsewhere(&request):
		return wire.Moved
	case p == nil || p.part.Set != request.Part.Set || p.part.Replicas > 0:
		return errNoPool(request.Name)
	case p.handles > 0 && c.stalled && c.shard.now-c.since > grace:
		return status.Errorf(status.PoolInUse, "pool %s has %d open handles; close them, in every client, and then delete it", status.Quote(p.name), p.handles)
	case p.handles > 0 || p.users > 0 || p.changing:
		return store.ErrAgain
	}
	return c.inBackground(c.shard.prepareDeletion(p))
}

// prepareDeletion is like prepareCreation, for a pool that has no users.
func (s *Shard) prepareDeletion(p *pool) (work func() error, finish func(error)) {
	open, exposures, facts, moves := p.store, p.exposures, p.facts(), p.isLeaving()
	s.caches = slices.DeleteFunc(s.caches, func(other *pool) bool { return other == p })
	if p.store, p.index, p.exposures, p.changing = nil, nil, nil, true; !moves {
		p.broken = status.Errorf(status.PoolNotFound, "pool %s is being deleted", status.Quote(p.name))
	}
	return func() error {
			if s.supervisor != nil && !moves {
				if err := s.supervisor.TellOfDeletion(facts); err != nil {
					s.log.Warn("the plugins may not have heard that a pool is deleted", "pool", p.name, "error", err)
				}
			}
			if open != nil {
				closeExposures(exposures)
				open.Abandon()
			}
			return p.entry.Delete()
		}, func(err error) {
			if p.changing = false; err != nil {
				p.broken = status.Errorf(status.Of(err), "pool %s was not wholly deleted: %v; delete it again", status.Quote(p.name), err)
				return
			}
			delete(s.pools, p.entry.Stem)
			_ = s.charge(p, 0)
			s.logOf(p).Info("deleted a pool")
		}
}

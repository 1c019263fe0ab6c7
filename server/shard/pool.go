package shard

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// pool is what the shard knows of one of its pools.
type pool struct {
	name     string
	part     placement.Part
	evicts   bool
	replica  *replica // nil unless etcd places it
	unsynced bool     // it may have lost writes when the machine went down
	entry    catalog.Entry
	store    store.Pool // nil if it could not be opened, or is being created
	size     uint64     // the newest, which may not be durable yet

	broken       error // why it serves nothing
	fault        error // why it takes no writes
	tableDamage  error // the first that was found
	durable      pmem.Ticket
	syncingSince time.Duration // 0 unless writes are waiting for the medium
	owner        string
	charged      uint64 // to its owner: its size, and what is reserved for its growth

	changing  bool // it is being created, grown or deleted in the background
	growth    growth
	working   bool
	handles   int
	users     int // pins, uploads, invocations, held replies and the plugin host, which can outlast their handles
	index     *keyIndex
	plugins   *plugins // nil until they are first called
	exposures map[transport.Domain]*exposure

	pass       scrubPass
	scrubbedAt time.Time // when a scrub last got through it, or zero
}

// openPools recovers all pools before the first client comes, several at a time.
func (s *Shard) openPools() error {
	const atOnce = 8
	if err := s.catalog.Tidy(); err != nil {
		s.log.Warn("cannot finish an interrupted creation or deletion", "error", err)
	}
	entries, err := s.catalog.List()
	if err != nil {
		return err
	}
	for i, e := range entries {
		if other := s.pools[e.Stem]; other != nil {
			return fmt.Errorf("%q and %q are pools of the same name; give their devices to different shards", other.entry.Path(), e.Path())
		}
		s.pools[e.Stem] = &pool{entry: entries[i]}
	}
	var openers sync.WaitGroup
	places := make(chan struct{}, atOnce)
	for _, p := range s.pools {
		places <- struct{}{}
		openers.Go(func() {
			defer func() { <-places }()
			start := time.Now()
			opened := s.catalog.Open(p.entry)
			s.reportOpened(p, opened, time.Since(start))
		})
	}
	openers.Wait()
	for _, p := range s.pools {
		if p.store != nil {
			s.takeIn(p)
		}
	}
	return nil
}

func (s *Shard) reportOpened(p *pool, opened catalog.Opened, took time.Duration) {
	p.part, p.unsynced = opened.Part, opened.Unsynced
	if p.name, p.store, p.size, p.broken = opened.Name, opened.Pool, opened.Info.Size, opened.Err; p.broken != nil {
		s.log.Error("a pool cannot be opened; the others are served", "error", p.broken)
		return
	}
	p.owner, p.charged = opened.Info.Owner, uint64(len(p.store.Mapping()))
	s.policy.Note(p.owner, p.charged)
	s.log.Debug("opened a pool", "pool", p.name, "keys", opened.Info.Count, "size", p.size)
	redone := opened.Redone
	if redone != (pmem.Redone{}) {
		s.logOf(p).Info("recovered a pool after an unclean stop", "transactions", redone.Transactions, "bytes", redone.Bytes,
			"range_writes", redone.RangeWrites, "keys", opened.Info.Count, "seconds", took.Round(time.Millisecond).Seconds())
	}
	if opened.Unsynced {
		s.log.Warn("the machine went down while a pool ran with durability: process; it is whole, but may lack its last writes", "pool", p.name)
	}
}

// takeIn readies a pool that has just been opened.
func (s *Shard) takeIn(p *pool) {
	if p.durable = p.store.Durable(); p.part.Replicas > 0 {
		p.replica = &replica{ranges: map[string]struct{}{}, progress: readProgress(p.store.Annex())}
	}
	if p.evicts = p.store.Info().Evicts; p.evicts {
		p.store.SetKeeper(keeper{s, p})
		s.caches = append(s.caches, p)
	}
}

func (s *Shard) closePools() (err error) {
	for _, p := range s.pools {
		if p.store == nil {
			continue
		}
		closeExposures(p.exposures)
		if closeErr := pmem.Guard(p.store.Close); closeErr != nil {
			err = errors.Join(err, fmt.Errorf("pool %s did not close cleanly, and is recovered at the next start: %w", status.Quote(p.name), closeErr))
		}
	}
	return err
}

func (s *Shard) setWorking(p *pool) {
	if !p.working {
		p.working = true
		s.working = append(s.working, p)
	}
}

// advancePools commits the writes of this pass, as one group for each pool.
func (s *Shard) advancePools() (progress bool) {
	for i := 0; i < len(s.working); {
		p := s.working[i]
		if p.broken == nil {
			s.touching = p
			progress = s.advance(p) || progress
			if p.store.Busy() || p.index.busy() {
				i++
				continue
			}
		}
		p.working = false
		s.working = slices.Delete(s.working, i, i+1)
	}
	return progress
}

func (s *Shard) advance(p *pool) bool {
	progress := p.store.Advance()
	if durable := p.store.Durable(); durable != p.durable { // also by a commit within a write
		s.stats.commits += uint64(durable - p.durable)
		if p.durable, progress = durable, true; p.syncingSince != 0 {
			s.stats.syncs.observe(s.now - p.syncingSince)
			p.syncingSince = 0
		}
	}
	if p.syncingSince == 0 && p.store.Newest() > p.durable {
		p.syncingSince = s.now
	}
	if errors.Is(p.store.Fault(), pmem.ErrFault) {
		s.retire(p, pmem.ErrFault)
		return true
	}
	if p.fault == nil && p.store.Fault() != nil {
		p.fault, progress = p.refusal(), true
		s.log.Error("a pool takes no more writes", "pool", p.name, "error", p.store.Fault())
	}
	return p.index != nil && p.index.advance(p) || progress
}

func (p *pool) refusal() error {
	return fmt.Errorf("pool %s takes no more writes: %w; mend the storage and restart the server", status.Quote(p.name), p.store.Fault())
}

// retire takes a pool out of service.
func (s *Shard) retire(p *pool, cause error) {
	if p.broken == nil {
		p.store.Fail(cause)
		p.broken = fmt.Errorf("pool %s in %q cannot be used: %w", status.Quote(p.name), p.entry.Path(), cause)
		p.fault = p.broken
		s.log.Error("a pool is out of service; the others are served", "error", p.broken)
	}
}

func (p *pool) describe() *wire.PoolInfo {
	if p.broken != nil {
		return &wire.PoolInfo{Name: p.name, Part: p.part, Fault: p.broken.Error()}
	}
	info := p.store.Info()
	described := &wire.PoolInfo{
		Name: p.name, Identity: info.Identity, Size: info.Size, Used: info.Used, Count: info.Count,
		Backend: store.EngineNames[store.Engine(info.Engine)], Medium: string(info.Medium), Survives: info.Survives,
		Evict: p.evicts, Part: p.part, Handles: uint64(p.handles), Backup: p.replica != nil && p.replica.backlog == nil,
		Damaged: info.Damaged, Degraded: p.describeDamage(),
	}
	if p.fault != nil {
		described.Fault = p.fault.Error()
	}
	return described
}

// listPools leaves out those that an identity, unless it is nil, has no right to.
func (s *Shard) listPools(identity *access.Identity) *wire.PoolList {
	list := &wire.PoolList{Shard: s.localName}
	for _, p := range s.pools {
		if (p.store != nil || p.broken != nil) && !p.isLeaving() && (identity == nil || identity.RightsTo(p.name) != 0) {
			s.touching = p
			list.Pools = append(list.Pools, *p.describe())
		}
	}
	slices.SortFunc(list.Pools, func(a, b wire.PoolInfo) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.Part.Index, b.Part.Index))
	})
	return list
}

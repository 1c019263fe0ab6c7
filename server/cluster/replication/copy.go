package replication

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
)

// partitionCopy looks after one shard's copy of one partition. Its goroutine alone changes the state in etcd.
type partitionCopy struct {
	node       *Node
	id         copyID
	pool       string
	shard      string
	log        *slog.Logger
	complaints complaint
	poke       chan struct{}

	term         *term  // nil unless it is the primary
	claimed, led uint64 // the last epochs that it has proposed for itself, and been the primary of
	checkedAt    time.Duration

	lock    sync.Mutex
	replica *shard.Replica // nil until it is made
	state   *state
	// heardAt is when it last gave a lease, or could have. It gives none while it tries to take over.
	heardAt    time.Duration
	takingOver bool
	closed     bool
	feed       *feed
	// doubts has the keys in which the other copies may differ from this one, each with the record that will settle
	// it. It is nil if that is not known, as after a start.
	doubts map[string]uint64
}

func newCopy(n *Node, id copyID, pool string, replica *shard.Replica) *partitionCopy {
	return &partitionCopy{
		node: n, id: id, pool: pool, replica: replica, shard: shardName(n.options.Name, id.Shard), state: new(state), heardAt: clock.Now(),
		log: n.options.Log.With("shard", id.Shard, "pool", pool, "partition", id.Index), poke: make(chan struct{}, 1),
	}
}

func (c *partitionCopy) wake() {
	select {
	case c.poke <- struct{}{}:
	default:
	}
}

func (c *partitionCopy) run() {
	defer c.standDown()
	ctx := c.node.ctx
	ticker := time.NewTicker(c.node.options.Failover / 16)
	defer ticker.Stop()
	for ctx.Err() == nil {
		changed, before := c.node.registry.changed(), c.state
		if !c.step(ctx) {
			return
		} else if c.state != before {
			continue
		}
		select {
		case <-changed:
		case <-c.poke:
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

// step does what is due, and reports whether there will be more.
func (c *partitionCopy) step(ctx context.Context) bool {
	r, leaving := c.node.registry, c.node.leaving.Load()
	r.lock.RLock()
	pool, known, deleted := r.pools[poolKey(c.pool)], r.revision != 0, r.marks[deletedKey(c.id.Set)]
	current := r.stateOf(c.id.Set, c.id.Index)
	r.lock.RUnlock()
	if deleted {
		c.drop(ctx)
		return false
	}
	if pool == nil || pool.Set != c.id.Set || c.id.Index >= len(pool.Plan) {
		if known && c.replica != nil {
			c.complaints.warn(c.log, "etcd has no record of this copy's pool, so it is kept as it is")
		}
		return c.replica != nil && !leaving
	}
	c.observe(current)
	plan := pool.Plan[c.id.Index]
	planned := slices.Contains(plan, c.shard)
	switch s := c.state; {
	case c.term != nil:
		c.checkHealth(ctx)
		return c.term == nil || c.term.step(ctx, plan, leaving)
	case c.replica != nil && c.replica.Identity != 0 && s.Primary.Copy == c.replica.Identity && c.mayLead():
		c.lead(ctx)
	case leaving || c.replica == nil && !planned:
		return false
	case c.replica == nil:
		c.create(ctx, pool)
	case c.replica.Identity == 0:
		c.complaints.warn(c.log, "this copy is damaged; if its partition has others, remove its files and restart, and it is made again")
	case s.Epoch == 0:
		if len(plan) > 0 && plan[0] == c.shard {
			c.claim(ctx, nil)
		}
	case s.has(c.replica.Identity):
		c.watchPrimary(ctx)
	case !planned && len(plan) > 0 && len(s.missing(plan)) == 0:
		c.drop(ctx)
		return false
	}
	return true
}

// observe takes in a state, unless it knows a later one.
func (c *partitionCopy) observe(next *state) {
	if next.revision <= c.state.revision {
		return
	}
	newEpoch := next.Epoch != c.state.Epoch
	if newEpoch {
		c.resign()
	}
	c.lock.Lock()
	old := c.feed
	if c.state, c.takingOver = next, false; newEpoch { // No swap that built on the old one can succeed any more.
		c.heardAt = clock.Now()
	}
	if c.lock.Unlock(); newEpoch {
		old.stop()
	}
}

func (c *partitionCopy) swap(ctx context.Context, next state) {
	if now, err := c.node.registry.swap(ctx, c.id, c.state, next); err == nil {
		c.observe(now)
	}
}

// isCurrent reports whether etcd answers, and has the state that this copy knows.
func (c *partitionCopy) isCurrent(ctx context.Context) bool {
	found, _, err := c.node.registry.read(ctx, stateKey(c.id.Set, c.id.Index))
	if err != nil || len(found) == 0 {
		return false
	}
	now, err := decodeState(found[0])
	if err == nil && now.revision != c.state.revision {
		c.observe(now)
		return false
	}
	return err == nil
}

func (c *partitionCopy) create(ctx context.Context, pool *poolRecord) {
	label := pmem.Label{Name: c.pool, Owner: pool.Owner, Part: pool.part(c.id.Index)}
	replica, err := c.node.options.Shards[c.id.Shard].CreateReplica(ctx, label, pool.Size, pool.Expected)
	if err != nil {
		c.complaints.warn(c.log, "cannot make a copy that is planned here", "error", err)
		pause(ctx, c.node.options.Failover/4, nil)
		return
	}
	c.lock.Lock()
	defer c.lock.Unlock()
	c.replica = replica
	c.wake()
}

// watchPrimary takes over once the primary has been silent for so long that its lease is over. A primary that has
// restarted waits in the same way, so that a backup can come first.
func (c *partitionCopy) watchPrimary(ctx context.Context) {
	s, failover := c.state, c.node.options.Failover
	place := slices.IndexFunc(s.Backups, func(h holder) bool { return h.Copy == c.replica.Identity })
	silent := func() bool {
		wait := failover + time.Duration(max(place, 0))*failover/16
		switch {
		case len(s.Backups) == 0:
			wait = 0
		case c.replica.Unsynced && c.doubts == nil: // Any other copy is better.
			wait += 5 * failover
		case c.doubts == nil: // One that knows can keep the other backups.
			wait += failover / 2
		}
		return c.takingOver || clock.Now()-c.heardAt >= wait
	}
	c.lock.Lock()
	due := silent()
	c.lock.Unlock()
	// Without etcd it must go on giving leases, since it could not find out whether its swap has happened.
	if !due || len(s.Backups) > 0 && c.replica.Fault(ctx, stallFactor*failover) != nil || !c.isCurrent(ctx) {
		return
	}
	c.lock.Lock()
	c.takingOver = silent()
	var backups []holder
	if due = c.takingOver; place >= 0 && c.doubts != nil {
		backups = slices.Delete(slices.Clone(s.Backups), place, place+1)
	}
	if c.lock.Unlock(); due {
		c.claim(ctx, backups)
	}
}

func (c *partitionCopy) claim(ctx context.Context, backups []holder) {
	c.claimed = c.state.Epoch + 1
	c.swap(ctx, state{Epoch: c.claimed, Primary: holder{c.shard, c.replica.Identity}, Backups: backups})
}

// mayLead is for a copy that the state names as the primary. After a restart that is not enough: it does not know
// what it had sent, or proposed.
func (c *partitionCopy) mayLead() bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	s := c.state
	return c.led != s.Epoch && (c.doubts != nil || c.claimed == s.Epoch && len(s.Backups) == 0)
}

func (c *partitionCopy) lead(ctx context.Context) {
	c.lock.Lock()
	doubts := slices.Collect(maps.Keys(c.doubts))
	c.led, c.doubts = c.state.Epoch, nil
	c.lock.Unlock()
	var err error
	if c.term, err = startTerm(ctx, c, doubts); err != nil {
		c.complaints.warn(c.log, "cannot become the primary", "error", err)
		pause(ctx, c.node.options.Failover, nil)
		return
	}
	c.log.Info("became the primary", "epoch", c.led, "backups", len(c.state.Backups))
}

// checkHealth leaves a partition to its backups if this copy takes no more writes.
func (c *partitionCopy) checkHealth(ctx context.Context) {
	if now := clock.Now(); now-c.checkedAt > c.node.options.Failover/2 && (len(c.state.Backups) > 0 || c.term.backlog.Ended()) {
		c.checkedAt = now
		if err := c.replica.Fault(ctx, stallFactor*c.node.options.Failover); err != nil && ctx.Err() == nil {
			c.log.Error("stopped being the primary", "error", err)
			c.resign()
		}
	}
}

func (c *partitionCopy) resign() {
	if c.term == nil {
		return
	}
	drained := c.term.end()
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.term, c.heardAt = nil, clock.Now(); drained {
		c.doubts = map[string]uint64{}
	}
}

// standDown ends all dealings with other copies, for good.
func (c *partitionCopy) standDown() {
	c.resign()
	c.lock.Lock()
	old := c.feed
	c.closed = true
	c.lock.Unlock()
	old.stop()
}

// drop removes the copy. It keeps trying while somebody has a view of it.
func (c *partitionCopy) drop(ctx context.Context) {
	c.standDown()
	for retry := c.node.options.Failover / 4; c.replica != nil && !c.node.leaving.Load(); pause(ctx, retry, nil) {
		limited, cancel := context.WithTimeout(ctx, retry)
		err := c.replica.Drop(limited)
		if cancel(); err == nil {
			return
		}
		c.complaints.warn(c.log, "cannot yet remove a copy that is no longer needed; a client may have a view of it", "error", err)
	}
}

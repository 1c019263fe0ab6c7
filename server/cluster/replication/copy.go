package replication

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
)

// partitionCopy looks after one shard's copy of one partition. Of this node's goroutines, only its own changes the
// partition's state in etcd, short of a recovery.
type partitionCopy struct {
	node       *Node
	id         copyID
	pool       string
	shard      string
	log        *slog.Logger
	complaints complaint
	poke       chan struct{}

	term *term // nil unless it is the primary
	// These say when each chore is next due.
	checkAt, surveyAt, rereadAt time.Duration
	// leaderlessSince is when it found that the partition has no live copy, or 0.
	leaderlessSince time.Duration

	memoTurn chan struct{} // held by whoever writes the memo
	memo     memo          // the last that was written

	lock            sync.Mutex
	replica         replica // nil until it is made
	label           shard.ReplicaLabel
	creationFailure error
	state           *state
	minReplicas     int
	role            Role
	trouble         string // why the partition is not served, or this copy is kept aside
	claimed, led    uint64 // the last epochs that it has proposed for itself, and been the primary of
	leading         bool
	condemned       bool // its table is damaged, so it is to be made again
	// heardAt is when it last gave a lease, or could have. It gives none while it tries to take over.
	heardAt    time.Duration
	takingOver bool
	closed     bool
	feed       *feed
	// doubts has the keys in which the other copies may differ from this one, each with the record that will settle
	// it. It is nil if that is not known, as after a start.
	doubts map[string]uint64
}

func newCopy(n *Node, id copyID, pool string, replica replica) *partitionCopy {
	c := &partitionCopy{
		node: n, id: id, pool: pool, replica: replica, shard: shardName(n.options.Name, id.Shard), state: new(state), role: Joining,
		log: n.options.Log.With("shard", id.Shard, "pool", pool, "partition", id.Index), poke: make(chan struct{}, 1), heardAt: n.clock(),
		memoTurn: make(chan struct{}, 1),
	}
	if replica != nil {
		c.label = replica.Label()
		replica.SetPeers(peers{c})
	}
	return c
}

func (c *partitionCopy) self() holder { return holder{c.shard, c.label.Identity} }

func (c *partitionCopy) wake() { signal(c.poke) }

// isLive reports whether the copy knows, without asking anybody, that it has every acknowledged write. The caller has
// the lock.
func (c *partitionCopy) isLive() bool {
	aboutToLead := c.state.Primary == c.self() && c.claimed == c.state.Epoch && c.led != c.state.Epoch
	return c.isMember() && (c.leading || aboutToLead || c.doubts != nil)
}

// isMember reports whether the set has this copy, by way of this very process. The caller has the lock.
func (c *partitionCopy) isMember() bool {
	joined := c.state.Processes[c.shard]
	return c.state.has(c.self()) && (joined == 0 || joined == c.node.process)
}

func (c *partitionCopy) run() {
	defer c.standDown()
	ctx := c.node.ctx
	for ctx.Err() == nil {
		changed, before := c.node.registry.changed(), c.state
		if !c.step(ctx) {
			return
		}
		if c.state != before {
			continue
		}
		select {
		case <-changed:
		case <-c.poke:
		case <-time.After(c.node.options.Failover / 16):
			continue
		case <-ctx.Done():
		}
		pause(ctx, settleTime, nil)
		select {
		case <-c.poke:
		default:
		}
	}
}

// settleTime lets a burst of news, such as the ends of all of a link's goroutines, be dealt with in one step.
const settleTime = 100 * time.Microsecond

// step does what is due, and reports whether there will be more.
func (c *partitionCopy) step(ctx context.Context) bool {
	r, leaving := c.node.registry, c.node.leaving.Load()
	r.lock.RLock()
	pool, known, deleted := r.pools[poolKey(c.pool)], r.revision != 0, r.marks[deletedKey(c.id.Set)]
	recorded := r.stateOf(c.id.Set, c.id.Index)
	r.lock.RUnlock()
	if deleted {
		c.drop(ctx)
		return false
	}
	if pool == nil || pool.Set != c.id.Set || c.id.Index >= len(pool.Plan) {
		if known && c.replica != nil {
			c.setRole(Orphaned, "")
			c.complaints.warn(c.log, "etcd has no record of this copy's pool, so it is kept as it is; `mcas cluster recover` rebuilds the record")
		}
		return c.replica != nil && !leaving
	}
	c.follow(ctx, recorded)
	plan := pool.Plan[c.id.Index]

	c.lock.Lock()
	c.minReplicas = pool.MinReplicas
	condemned := c.condemned
	c.lock.Unlock()
	if condemned {
		c.withdraw()
	}
	c.lock.Lock()
	live, mayLead := c.isLive(), c.mayLead()
	c.lock.Unlock()
	remembered := live && c.remember(ctx, c.state) == nil
	switch {
	case c.term != nil:
		c.setRole(Primary, "")
		c.checkHealth(ctx)
		if c.term != nil && remembered {
			return c.term.step(ctx, plan, leaving)
		}
	case mayLead:
		c.lead(ctx)
	case live:
		// One that is leaving stays until it is out of the set, in case it is the last and must record the stop.
		if leaving {
			c.standDown()
		}
		c.setRole(Backup, "")
		c.watchPrimary(ctx)
	case leaving:
		return false
	case c.replica == nil:
		return c.create(ctx, pool)
	case pool.Stage == stageCreating || r.displaced.Load():
		c.setRole(Joining, "")
	default:
		return c.standBy(ctx, plan)
	}
	return true
}

// follow takes in the state that the node's view has. One that seems older than the known one is mostly just late,
// so only etcd itself can say that it has gone back.
func (c *partitionCopy) follow(ctx context.Context, recorded *state) {
	now := c.node.clock()
	switch {
	case recorded.isSameRecord(c.state):
		c.rereadAt = 0
	case recorded.revision > c.state.revision:
		c.observe(recorded)
	case c.rereadAt == 0:
		c.rereadAt = now + c.node.options.Failover/4
	case now > c.rereadAt:
		c.rereadAt = 0
		c.isCurrent(ctx)
	}
}

// observe takes in another state than the known one.
func (c *partitionCopy) observe(next *state) {
	old := c.state
	broken := old.revision != 0 && !next.follows(old)
	if broken {
		c.log.Warn("etcd's record has been restored or rebuilt, so the copies are compared before one leads", "epoch", next.Epoch, "earlier", old.Epoch)
		signal(c.node.registry.doubted)
	}
	newEpoch := broken || next.Epoch != old.Epoch
	if newEpoch {
		c.resign()
	}
	c.lock.Lock()
	feed := c.feed
	c.state, c.takingOver = next, false // No swap that built on the old one can succeed any more.
	if newEpoch {
		c.heardAt, c.surveyAt, c.leaderlessSince = c.node.clock(), 0, 0
	}
	if broken {
		c.doubts, c.claimed, c.led = nil, 0, 0
	}
	c.lock.Unlock()
	if newEpoch {
		feed.stop()
	}
}

// swap proposes the next state, and takes in whatever etcd has afterwards.
func (c *partitionCopy) swap(ctx context.Context, next state) {
	stored, err := c.node.registry.swap(ctx, c.id.Set, c.id.Index, c.state, next)
	if stored != nil {
		c.observe(stored)
	} else if err == nil {
		c.isCurrent(ctx)
	}
}

// isCurrent reports whether etcd answers, and has the state that this copy knows.
func (c *partitionCopy) isCurrent(ctx context.Context) bool {
	now, err := c.node.registry.readState(ctx, c.id.Set, c.id.Index)
	if err != nil {
		return false
	}
	if now.isSameRecord(c.state) {
		return true
	}
	c.observe(now)
	return false
}

// remember stores a state in the copy's memo, with further shards.
func (c *partitionCopy) remember(ctx context.Context, s *state, further ...string) error {
	c.lock.Lock()
	next := memoOf(s, c.minReplicas)
	c.lock.Unlock()
	select {
	case c.memoTurn <- struct{}{}:
		defer func() { <-c.memoTurn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if next.version() == c.memo.version() || s.Stopped { // The memo before a stop names who may follow it.
		next = c.memo
	}
	for _, shard := range further {
		next.addNode(tagOf(nodeOf(shard)))
	}
	if next == c.memo {
		return nil
	}
	// A disk that is stuck must not keep the copy from resigning.
	ctx, cancel := context.WithTimeout(ctx, c.node.options.Failover/4)
	defer cancel()
	err := c.replica.WriteMemo(ctx, next.encode())
	if err == nil {
		c.memo = next
	}
	return err
}

// rememberSuccessors comes before a proposal that lets further copies take over. If etcd is ever restored to an earlier
// state, an election then knows that it must hear them.
func (c *partitionCopy) rememberSuccessors(ctx context.Context, shards []string) error {
	err := c.remember(ctx, c.state, shards...)
	if err == nil {
		_, err = c.settledStatus(ctx)
	}
	return err
}

// create makes the copy, and reports whether it is wanted.
func (c *partitionCopy) create(ctx context.Context, pool *poolRecord) bool {
	if !slices.Contains(pool.Plan[c.id.Index], c.shard) {
		return false
	}
	label := pmem.Label{Name: c.pool, Owner: pool.Owner, Part: pool.part(c.id.Index)}
	replica, err := c.node.hosts[c.id.Shard].create(ctx, label, pool.Size, pool.Expected)
	c.lock.Lock()
	if err == nil {
		c.replica, c.label, c.creationFailure = replica, replica.Label(), nil
		replica.SetPeers(peers{c})
	} else {
		c.label.Name, c.label.Part, c.creationFailure = label.Name, label.Part, err
	}
	c.lock.Unlock()
	if err != nil {
		c.complaints.warn(c.log, "cannot make a copy that is planned here", "error", err)
		pause(ctx, c.node.options.Failover/4, nil)
	}
	c.wake()
	return true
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
		cancel()
		if err == nil || ctx.Err() != nil {
			return
		}
		c.complaints.warn(c.log, "cannot yet remove a copy that is no longer needed; a client may have a view of it", "error", err)
	}
}

package replication

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/shard"
)

// graceFactor is how many failover times an election waits for silent nodes that it does not need. They may be
// starting too, and know of writes that a restored etcd does not.
const graceFactor = 3

// watchPrimary is the part of a live backup. It takes over once the primary has been silent for so long that its
// lease is over.
func (c *partitionCopy) watchPrimary(ctx context.Context) {
	s, failover := c.state, c.node.options.Failover
	place := slices.Index(s.Backups, c.self())
	wait := failover + time.Duration(max(place, 0))*failover/16
	isSilent := func() bool { return c.takingOver || c.node.clock()-c.heardAt >= wait }
	c.lock.Lock()
	due := isSilent()
	c.lock.Unlock()
	// Without etcd it must go on giving leases, since it could not find out whether its swap has happened.
	if !due || c.replica.Fault(ctx, stallFactor*failover) != nil || !c.isCurrent(ctx) {
		return
	}
	c.lock.Lock()
	c.takingOver = isSilent()
	due, feed := c.takingOver, c.feed
	c.lock.Unlock()
	if !due {
		return
	}
	feed.stop()
	own, err := c.settledStatus(ctx)
	if err != nil {
		return
	}
	from, _ := s.place(own.Position, s.version())
	next := s.Epoch + 1
	backups := slices.DeleteFunc(slices.Clone(s.Backups), func(h holder) bool { return h == c.self() })
	c.claim(ctx, &s.history, takeover{Epoch: next, From: from, Replaced: s.version(), Settled: next}, backups)
}

// settledStatus returns the copy's status once all that it has taken is durable.
func (c *partitionCopy) settledStatus(ctx context.Context) (shard.ReplicaStatus, error) {
	ctx, cancel := context.WithTimeout(ctx, stallFactor*c.node.options.Failover)
	defer cancel()
	if _, err := c.replica.Apply(ctx, nil, nil); err != nil {
		return shard.ReplicaStatus{}, err
	}
	return c.replica.Status(ctx)
}

// standBy is the part of a copy that is not live: it has restarted, or is outside the set. Mostly the primary is about
// to take it in. It reports whether the copy goes on.
func (c *partitionCopy) standBy(ctx context.Context, plan []string) bool {
	c.lock.Lock()
	fed := c.feed != nil
	c.lock.Unlock()
	if fed {
		c.setRole(Joining, "")
	}
	if fed || c.node.clock() < c.surveyAt || c.node.registry.hasFirstRelease(c.state) {
		return true
	}
	if c.state.Epoch == 0 && c.isNew(ctx) {
		if len(plan) > 0 && plan[0] == c.shard {
			c.claim(ctx, new(history), takeover{Epoch: 1, Settled: 1}, nil)
		}
		return true
	}
	e := holdElection(c.state, c.node.surveyPartition(ctx, c.id, c.state, plan))
	c.surveyAt = c.node.clock() + c.node.options.Failover/2
	i := slices.IndexFunc(e.survey.reports, func(r *report) bool { return r.Shard == c.shard })
	if i < 0 {
		return true
	}
	own := e.survey.reports[i]
	if !e.hasLiveCopy() {
		c.standForElection(ctx, e)
		return true
	}
	c.leaderlessSince = 0
	planned := slices.Contains(plan, c.shard)
	switch {
	case slices.Contains(e.diverged, own):
		c.keepAside()
	case own.Fault == status.Corrupt && !c.state.has(c.self()):
		c.log.Warn("this copy is damaged, so it is removed and made again from the others", "error", own.Cause)
		c.drop(ctx)
		return false
	case !own.usable():
		c.setRole(Damaged, "")
		c.complaints.warn(c.log, "this copy cannot be used; mend its storage and restart the server", "error", own.Cause)
	case !planned && len(plan) > 0 && len(c.state.missing(plan)) == 0 && !c.state.has(c.self()) && e.isRecorded():
		c.drop(ctx)
		return false
	default:
		c.setRole(Joining, "")
	}
	return true
}

// isNew reports whether the copy has never been part of a state.
func (c *partitionCopy) isNew(ctx context.Context) bool {
	own, err := c.replica.Status(ctx)
	return err == nil && own.Keys == 0 && decodeMemo(own.Memo).Epoch == 0
}

// standForElection claims the partition if this copy has won it.
func (c *partitionCopy) standForElection(ctx context.Context, e *election) {
	now, failover := c.node.clock(), c.node.options.Failover
	if c.leaderlessSince == 0 {
		c.leaderlessSince = now
	}
	graceIsOver := now-c.leaderlessSince > graceFactor*failover
	if !graceIsOver {
		c.surveyAt = now + failover/8
	}
	// With no better copy left, most of a damaged table is better than nothing.
	c.lock.Lock()
	c.condemned = c.condemned && !graceIsOver
	c.lock.Unlock()
	winner, err := e.winner()
	switch {
	case err != nil && graceIsOver:
		c.setRole(Waiting, err.Error()+"; `mcas cluster recover` shows what can be done")
		c.complaints.warn(c.log, "the partition is not served; `mcas cluster recover` shows what can be done", "reason", err)
	case err != nil || winner.Shard != c.shard:
		c.setRole(Joining, "")
	case graceIsOver || len(e.survey.silent) == 0:
		c.claim(ctx, e.latest.history(), e.takeoverBy(winner), nil)
	}
}

func (c *partitionCopy) keepAside() {
	c.setRole(Diverged, "the copy on "+nameNodes([]string{c.node.options.Name})+" has writes that the primary lacks; see `mcas cluster recover`")
	c.complaints.warn(c.log, "this copy has writes that the primary lacks, so it is kept as it is; `mcas cluster recover` shows what can be done")
}

// claim proposes this copy as the primary of a new timeline.
func (c *partitionCopy) claim(ctx context.Context, earlier *history, t takeover, backups []holder) {
	t.Timeline = c.node.newNumber()
	c.lock.Lock()
	c.claimed = t.Epoch
	c.lock.Unlock()
	next := state{Epoch: t.Epoch, Primary: c.self(), Backups: backups, history: earlier.after(t), Forfeited: c.state.Forfeited}
	next.keepProcesses(c.state.Processes)
	next.Processes[c.shard] = c.node.process
	c.swap(ctx, next)
}

// mayLead reports whether the copy can start a term. After a restart it is not enough that the state names it: it
// does not know what it had sent, or proposed. The caller has the lock.
func (c *partitionCopy) mayLead() bool {
	s := c.state
	return s.Primary == c.self() && c.isMember() && c.led != s.Epoch && (c.doubts != nil || c.claimed == s.Epoch && len(s.Backups) == 0)
}

func (c *partitionCopy) lead(ctx context.Context) {
	c.lock.Lock()
	doubts := slices.Sorted(maps.Keys(c.doubts))
	claimed := c.claimed == c.state.Epoch
	c.led, c.doubts, c.leading = c.state.Epoch, nil, true
	c.lock.Unlock()
	var err error
	if c.term, err = startTerm(ctx, c, doubts); err != nil {
		c.lock.Lock()
		c.leading = false
		c.lock.Unlock()
		c.complaints.warn(c.log, "cannot become the primary", "error", err)
		pause(ctx, c.node.options.Failover, nil)
		return
	}
	if claimed && c.led > 1 {
		c.node.failovers.Add(1)
	}
	c.log.Info("became the primary", "epoch", c.led, "backups", len(c.state.Backups), "failover", claimed && c.led > 1)
	c.wake()
}

// checkHealth leaves a partition to its backups if this copy takes no more writes.
func (c *partitionCopy) checkHealth(ctx context.Context) {
	now, failover := c.node.clock(), c.node.options.Failover
	if now < c.checkAt || len(c.state.Backups) == 0 && !c.term.backlog.Ended() {
		return
	}
	c.checkAt = now + failover/2
	if err := c.replica.Fault(ctx, stallFactor*failover); err != nil && ctx.Err() == nil {
		c.log.Error("stopped being the primary", "error", err)
		c.resign()
	}
}

func (c *partitionCopy) resign() {
	if c.term == nil {
		return
	}
	drained := c.term.end()
	c.lock.Lock()
	defer c.lock.Unlock()
	c.term, c.leading, c.heardAt = nil, false, c.node.clock()
	if drained {
		c.doubts = map[string]uint64{}
	}
}

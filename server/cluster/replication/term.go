package replication

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

const (
	maxRetryDoublings = 8
	// etcd keeps every revision until it is compacted, so a busy partition notes its floor ever more rarely.
	longestNoteInterval = time.Hour
)

// term is a copy's time as the primary of one epoch.
type term struct {
	copy     *partitionCopy
	epoch    uint64
	backlog  *backlog.Backlog
	retryAt  map[string]time.Duration // for the shards whose links have failed
	failures map[string]int           // of their catching up, in a row
	// handedAt is the revision on which a handover was proposed, or 0. Until there is another it may happen.
	handedAt    int64
	handAgainAt time.Duration
	// ownDoubtsSent is closed once the keys that the primary was in doubt of are in the backlog.
	ownDoubtsSent chan struct{}
	copies        int // in the set, as last counted
	// The floor is next noted at noteAt, and then after twice the last interval.
	noteAt, noteEvery time.Duration

	lock   sync.Mutex // for the links' progress too
	links  []*link
	paused bool
}

// startTerm makes a copy the primary. It serves once the backups agree with it in the keys that are in doubt.
func startTerm(ctx context.Context, c *partitionCopy, doubts []string) (*term, error) {
	start, err := c.firstPosition(ctx)
	if err != nil {
		return nil, err
	}
	s := c.state
	b, err := c.replica.Lead(ctx, backlog.Term{Timeline: s.timeline(), Epoch: s.Epoch, Start: start, Clock: c.node.clock})
	if err != nil {
		return nil, err
	}
	t := &term{
		copy: c, epoch: s.Epoch, backlog: b, retryAt: map[string]time.Duration{}, failures: map[string]int{}, paused: true,
		ownDoubtsSent: make(chan struct{}),
	}
	t.countCopies()
	for _, backup := range s.Backups {
		t.addLink(backup)
	}
	if len(s.Backups) > 0 {
		err = c.replica.Resend(ctx, unknownStamps(doubts), nil)
	}
	if err != nil {
		t.end()
		return nil, err
	}
	close(t.ownDoubtsSent)
	t.change(func() { t.paused = false })
	return t, nil
}

// firstPosition returns the position that a term starts from. Mostly that is the floor, so that copies which have left
// stay whole until there is a write. Any other contents get a position of their own.
func (c *partitionCopy) firstPosition(ctx context.Context) (backlog.Position, error) {
	s := c.state
	if err := c.remember(ctx, s); err != nil {
		return backlog.Position{}, err
	}
	own, err := c.settledStatus(ctx)
	if err != nil || own.Progress == (shard.Progress{Position: s.Floor}) && !s.Floor.IsZero() {
		return s.Floor, err
	}
	first := backlog.Position{Timeline: s.timeline(), Epoch: s.Epoch, Count: own.Position.Count}
	_, err = c.replica.Apply(ctx, nil, &shard.Progress{Position: first})
	return first, err
}

func (t *term) now() time.Duration { return t.copy.node.clock() }

// countCopies tells the shard whether the set is large enough for writes.
func (t *term) countCopies() {
	c := t.copy
	copies := len(c.state.members())
	if copies == t.copies {
		return
	}
	var shortage error
	if copies < c.minReplicas {
		shortage = status.Errorf(status.Timeout,
			"partition %d of pool %s has %d of the %d copies that a write needs (min_replicas), so nothing was written; bring its nodes back",
			c.id.Index, status.Quote(c.pool), copies, c.minReplicas)
	}
	t.backlog.SetShortage(shortage)
	t.copies, t.noteEvery, t.noteAt = copies, 0, 0
}

// unknownStamps returns stamps that match no value.
func unknownStamps(keys []string) []shard.Stamp {
	stamps := make([]shard.Stamp, len(keys))
	for i, key := range keys {
		stamps[i] = shard.Stamp{Key: []byte(key), Length: -1}
	}
	return stamps
}

// change makes an edit under the lock, and tells the shard how long it can serve.
func (t *term) change(edit func()) {
	t.lock.Lock()
	defer t.lock.Unlock()
	edit()
	until := time.Duration(math.MaxInt64)
	for _, l := range t.links {
		if l.required && !l.ready && l.listedAt != 0 {
			until = 0
		} else if l.required {
			until = min(until, l.leaseUntil)
		}
	}
	if t.paused {
		until = 0
	}
	t.backlog.ServeUntil(until)
}

// silenceLimit decides who wins when a node is cut off from the others but not from etcd. A primary drops a silent
// backup before that would take over, unless it hears none of several: then it is likely the one that is cut off.
func (t *term) silenceLimit(now time.Duration) time.Duration {
	failover, silent := t.copy.node.options.Failover, 0
	for _, l := range t.links {
		if l.wasListed && now-l.heardAt < failover/2 {
			return failover * 3 / 4
		} else if l.wasListed {
			silent++
		}
	}
	if silent > 1 {
		return 2 * failover
	}
	return failover * 3 / 4
}

// end reports whether it had handed over with every write on all copies.
func (t *term) end() (drained bool) {
	t.backlog.End()
	for _, l := range t.links {
		l.cancel(errors.New("this copy is no longer the primary"))
	}
	for _, l := range t.links {
		l.close()
	}
	t.copy.replica.Resign()
	return t.handedAt != 0
}

// step moves the state toward the plan, and reports whether it should be called again.
func (t *term) step(ctx context.Context, plan []string, leaving bool) bool {
	c := t.copy
	if t.handedAt != 0 && t.handedAt != c.state.revision { // The epoch is the same, so it has not happened.
		t.handedAt = 0
		t.change(func() { t.paused = false })
	}
	t.countCopies()
	t.removeLinks(plan)
	for _, name := range c.state.missing(plan) {
		if !leaving && t.now() > t.retryAt[name] && !slices.ContainsFunc(t.links, func(l *link) bool { return l.shard == name }) {
			t.addLink(holder{Shard: name})
		}
	}
	backups, unsettled := t.wantedBackups(plan)
	heir := slices.IndexFunc(backups, func(h holder) bool { return leaving || len(plan) > 0 && h.Shard == plan[0] })
	switch {
	case unsettled || !slices.Equal(backups, c.state.Backups) || t.handedAt != 0:
		t.propose(ctx, backups)
	case heir >= 0 && t.allReady() && (leaving || t.now() > t.handAgainAt):
		return t.handOver(ctx, backups, heir, leaving) || !leaving
	case leaving && heir < 0:
		return !t.recordStop(ctx, plan)
	case t.now() >= t.noteAt:
		t.noteFloor(ctx)
	}
	return true
}

// removeLinks ends those that have failed or are not planned, once the state cannot have them.
func (t *term) removeLinks(plan []string) {
	s := t.copy.state
	var gone []*link
	t.change(func() {
		t.links = slices.DeleteFunc(slices.Clone(t.links), func(l *link) bool {
			if l.identity != 0 && s.hasBackup(l.holder()) {
				l.listedAt, l.wasListed = s.revision, true
			}
			unwanted := l.wasListed || l.trouble() != nil || !slices.Contains(plan, l.shard)
			if unwanted = unwanted && l.listedAt < s.revision; unwanted {
				if trouble := l.trouble(); trouble != nil {
					l.cancel(trouble)
				}
				gone = append(gone, l)
			}
			return unwanted
		})
	})
	for _, l := range gone {
		if l.close(); l.wasListed {
			t.copy.log.Info("a backup has left the current set", "backup", l.shard, "reason", context.Cause(l.ctx))
		} else if l.identity != 0 {
			t.copy.complaints.warn(t.copy.log, "a copy could not catch up", "copy", l.shard, "error", context.Cause(l.ctx))
		}
		if l.identity == 0 || l.wasListed {
			t.failures[l.shard] = 0
		} else { // Each try lists all keys.
			t.failures[l.shard] = min(t.failures[l.shard]+1, maxRetryDoublings)
		}
		t.retryAt[l.shard] = t.now() + t.copy.node.options.Failover/8<<t.failures[l.shard]
	}
}

// wantedBackups also reports whether a swap whose result is not known must be superseded.
func (t *term) wantedBackups(plan []string) (backups []holder, unsettled bool) {
	t.lock.Lock()
	defer t.lock.Unlock()
	for _, l := range t.links {
		if trouble := l.trouble(); trouble == nil && (l.ready || l.wasListed) {
			backups = append(backups, l.holder())
		} else if l.listedAt != 0 {
			unsettled = true
		}
	}
	// One that is on its way out stays until the state has all that are planned.
	if s := t.copy.state; len(plan) > 0 && len(s.missing(plan)) == 0 && len(backups) == len(s.Backups) {
		backups = slices.DeleteFunc(backups, func(h holder) bool { return !slices.Contains(plan, h.Shard) })
	}
	if slices.ContainsFunc(backups, func(h holder) bool { return !t.copy.state.hasBackup(h) }) || len(backups) != len(t.copy.state.Backups) {
		return backups, unsettled
	}
	return t.copy.state.Backups, unsettled
}

func (t *term) allReady() bool {
	t.lock.Lock()
	defer t.lock.Unlock()
	return !slices.ContainsFunc(t.links, func(l *link) bool { return l.wasListed && !l.ready })
}

// propose changes the set, and raises the floor with it.
func (t *term) propose(ctx context.Context, backups []holder) {
	c := t.copy
	var joining []string
	for _, backup := range backups {
		if !c.state.hasBackup(backup) {
			joining = append(joining, backup.Shard)
		}
	}
	if len(joining) > 0 && c.rememberSuccessors(ctx, joining) != nil {
		return
	}
	next := c.state.changed()
	next.Backups, next.Floor = backups, t.floor(ctx)
	next.keepProcesses(t.processes())
	t.change(func() {
		for _, l := range t.links {
			if next.hasBackup(l.holder()) {
				l.listedAt = c.state.revision
			}
		}
	})
	c.swap(ctx, next)
}

// processes returns, by shard, the runs of the servers that it has dealt with.
func (t *term) processes() map[string]uint64 {
	known := map[string]uint64{t.copy.shard: t.copy.node.process}
	t.lock.Lock()
	defer t.lock.Unlock()
	for _, l := range t.links {
		known[l.shard] = l.process
		if l.listedAt != 0 && !l.ready { // It may not have answered yet.
			known[l.shard] = t.copy.state.Processes[l.shard]
		}
	}
	return known
}

// floor returns the last write that the whole set is known to have durably.
func (t *term) floor(ctx context.Context) backlog.Position {
	_, committed := t.backlog.Positions()
	noted := t.copy.state.Floor
	if !noted.Before(committed) {
		return noted
	}
	own, err := t.copy.replica.Status(ctx)
	if err != nil {
		return noted
	}
	return slices.MinFunc([]backlog.Position{committed, own.Position}, backlog.Position.Compare)
}

// noteFloor tells etcd how far the writes have got, so that files from before then are known to be old even if every
// copy is replaced by such.
func (t *term) noteFloor(ctx context.Context) {
	c := t.copy
	if !c.node.registry.reachable.Load() || t.floor(ctx) == c.state.Floor {
		return
	}
	t.noteEvery = min(max(2*t.noteEvery, c.node.options.Failover/4), longestNoteInterval)
	t.noteAt = t.now() + t.noteEvery
	t.propose(ctx, c.state.Backups)
}

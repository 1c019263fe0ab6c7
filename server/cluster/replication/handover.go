package replication

import (
	"context"
	"slices"

	"github.com/mcas-go/mcas/server/shard/backlog"
)

// drain stops serving, and returns the last write once every copy has it.
func (t *term) drain(ctx context.Context) (backlog.Position, error) {
	t.change(func() { t.paused = true })
	ctx, cancel := context.WithTimeout(ctx, t.copy.node.options.Failover/2)
	defer cancel()
	err := t.copy.replica.Drain(ctx)
	last, _ := t.backlog.Positions()
	return last, err
}

// recordStop is for the last copy of a set. With its last write in etcd, any copy that has that can lead. It reports
// whether it has succeeded.
func (t *term) recordStop(ctx context.Context, plan []string) bool {
	c := t.copy
	last, err := t.drain(ctx)
	if err == nil {
		err = c.rememberSuccessors(ctx, plan)
	}
	if err == nil && !c.state.Stopped {
		next := c.state.changed()
		next.Floor, next.Stopped = last, true
		c.swap(ctx, next)
	}
	return c.state.Stopped
}

// handOver makes a backup the primary, with no write in doubt. It reports whether it has got as far as trying.
func (t *term) handOver(ctx context.Context, backups []holder, heir int, leaving bool) bool {
	c, failover := t.copy, t.copy.node.options.Failover
	t.handAgainAt = t.now() + 2*failover
	if before := c.state; !c.isCurrent(ctx) { // Without etcd it would have to stay paused.
		return c.state != before
	}
	last, err := t.drain(ctx)
	if err != nil {
		t.change(func() { t.paused = false })
		return true
	}
	next := state{
		Epoch: t.epoch + 1, Primary: backups[heir], Backups: slices.Delete(slices.Clone(backups), heir, heir+1),
		history: history{Floor: last, Takeovers: c.state.Takeovers}, Forfeited: c.state.Forfeited,
	}
	if !leaving {
		next.Backups = append(next.Backups, c.state.Primary)
	}
	next.keepProcesses(t.processes())
	if !c.node.registry.recovers(nodeOf(next.Primary.Shard)) {
		next.history = history{}
	}
	t.handedAt = c.state.revision
	c.swap(ctx, next)
	return true
}

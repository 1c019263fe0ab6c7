package mcas

import (
	"context"
	"errors"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/gpu"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
)

var background = context.Background()

// call is the life of one public call: when it must end, and whether to try again.
type call struct {
	client    *Client // nil for a call that outlives Close
	ctx       context.Context
	timeout   time.Duration
	deadline  time.Duration // 0 until the clock starts
	direct    bool          // its buffers may be a device's
	connected bool          // the last attempt got a lane
	settled   *gpu.Memory   // the last whose context was waited for
	slow      bool          // it waits for a disk
	invokes   bool          // it waits for a plugin host, which may need this very core
	divided   bool          // some op has had parts

	impatient bool       // it does not wait for a shard to come back
	partition *partition // that is asked, while the call waits, whether its shard is still the one
	nextLook  time.Duration
}

// begin does not read the clock, which takes a twentieth of a small get. It starts when a call has to wait.
func (c *Client) begin(ctx context.Context) call {
	timeout := c.timeout
	if deadline, ok := ctx.Deadline(); ok {
		timeout = min(timeout, time.Until(deadline))
	}
	return call{client: c, ctx: ctx, timeout: timeout}
}

func (c *call) startClock(now time.Duration) {
	if c.deadline == 0 {
		c.deadline = now + c.timeout
	}
}

func (c *call) remaining() time.Duration {
	now := clock.Now()
	c.startClock(now)
	return c.deadline - now
}

// requestTimeout is how long the shard may keep a request waiting. A call that has followed its partition from shard to
// shard has less time left than it began with, and the last shard must know that to give its reason in time.
func (c *call) requestTimeout() time.Duration {
	if c.partition == nil || c.deadline == 0 {
		return c.timeout
	}
	return max(c.remaining(), 0)
}

// ended returns the reason why the call cannot go on, if there is one.
func (c *call) ended(now time.Duration) *Error {
	const lookEvery = 100 * time.Millisecond
	c.startClock(now)
	if err := c.endedIf(now >= c.deadline); err != nil || c.partition == nil || now < c.nextLook {
		return err
	}
	first := c.nextLook == 0
	if c.nextLook = now + lookEvery; first {
		return nil
	}
	return c.partition.stillOn(c.client)
}

func (c *call) endedIf(late bool) *Error {
	switch err := c.ctx.Err(); {
	case err != nil && !errors.Is(err, context.DeadlineExceeded):
		return errorf(ErrCanceled, "the call was canceled")
	case err != nil || late:
		return errorf(ErrTimeout, "the call did not finish within %v; the server may be stopped or busy, or the transfer may need a longer timeout",
			max(c.timeout, 0).Round(time.Microsecond))
	case c.client != nil && c.client.closed.Load():
		return errClosedDuringCall
	}
	return nil
}

// perform carries out ops, which are all reads or all writes, and leaves each one's result in it. It
// returns an error only if it had to give up; then the unfinished ops have that error too.
func (c *call) perform(pool *Pool, ops []op) *Error {
	if pool != nil && c.client.operations.inFlight.Load() > 0 {
		if err := c.refusal(pool); err != nil {
			return giveUp(ops, err)
		} else if err := c.awaitOperations(pool, ops); err != nil {
			return giveUp(ops, err)
		}
	}
	if pool == nil || pool.spread == nil {
		return c.performHere(pool, ops)
	}
	if err := c.refusal(pool); err != nil {
		return giveUp(ops, err)
	}
	return pool.spread.perform(c, ops)
}

// performHere is perform on the call's own shard.
func (c *call) performHere(pool *Pool, ops []op) *Error {
	err := c.refusal(pool)
	if err == nil {
		if c.direct && (gpu.Loaded() || c.client.registrations.dmaBufs.Load() > 0) {
			c.examine(ops)
		}
		err = c.persist(pool, ops)
	}
	for i := 0; c.divided && i < len(ops); i++ {
		ops[i].dropParts()
	}
	if err == nil {
		return nil
	}
	return giveUp(ops, err)
}

// giveUp fails the ops that have no result, and returns the call's error.
func giveUp(ops []op, err *Error) *Error {
	unknown := err.withUnknownOutcome()
	result := err
	for i := range ops {
		switch o := &ops[i]; {
		case o.inDoubt():
			o.finish(unknown)
			result = unknown
		case o.stage != finished:
			o.finish(err)
		}
	}
	return result
}

// persist makes attempts until one gets through, or another could do harm or no good.
func (c *call) persist(pool *Pool, ops []op) *Error {
	var absence *Error // why the last attempt failed
	for attempt := 0; ; attempt++ {
		err := c.attempt(pool, ops)
		if err != nil && err.Status == ErrTimeout && absence != nil && !c.connected {
			return absence // Where in an attempt the time runs out makes no difference.
		}
		absence = err
		if err == nil || !err.transient() || err.moved || err.MayHaveBeenApplied || anyInDoubt(ops) ||
			c.impatient && attempt > 0 { // The first may only have found a lane that was stale.
			return err
		}
		if err = c.backOff(attempt, err); err != nil {
			return err
		}
	}
}

func (c *call) refusal(pool *Pool) *Error {
	switch {
	case c.client.closed.Load() && c.ctx.Value(inTurn{}) != nil:
		return errClosedDuringCall
	case c.client.closed.Load():
		return errClientClosed
	case pool != nil && pool.closed.Load():
		return errPoolClosed
	}
	return c.endedIf(c.timeout <= 0)
}

func (c *call) attempt(pool *Pool, ops []op) *Error {
	l, err := c.client.takeLane(c)
	if c.connected = err == nil; !c.connected {
		return err
	}
	panicked := true
	defer func() {
		if l.spent = l.spent || panicked; (panicked || err != nil) && anyInDoubt(ops) {
			l.session.abandoned.add(l.number)
		}
		c.client.lanes.giveBack(l)
	}()
	if err, panicked = c.useLane(l, pool, ops), false; err != nil && err.Status == ErrDisconnected {
		c.client.lanes.dropIdle()
	}
	return err
}

func (c *call) useLane(l *lane, pool *Pool, ops []op) *Error {
	// A write sent to a server that is already gone would fail with an unknown outcome. Looking first
	// costs a system call, which a lane in steady use is spared: no server restarts that quickly.
	const recently = time.Millisecond
	if ops[0].writes {
		now := clock.Now()
		if now-l.lastWrite > recently && transport.HungUp(l.conn) {
			return l.broken(errServerGone)
		}
		l.lastWrite = now
	}
	if ops[0].writes && l.session.abandoned.any.Load() {
		if err := l.session.abandoned.dropThrough(c, l); err != nil {
			return err
		}
	}
	var opened *opening
	if pool != nil {
		if opened = pool.opened.Load(); opened == nil || opened.session != l.session {
			var err *Error
			if opened, err = pool.openOn(c, l); err != nil {
				return err
			}
		}
	}
	c.invokes = ops[0].to == toResponses
	c.slow = opened != nil && opened.syncs && ops[0].writes && !c.invokes
	return l.exchange(c, opened, ops)
}

func anyInDoubt(ops []op) bool {
	for i := range ops {
		if ops[i].inDoubt() {
			return true
		}
	}
	return false
}

// backOff pauses before the next attempt. If the time runs out, the failure is still cause.
func (c *call) backOff(attempt int, cause *Error) *Error {
	const longestPause = 50 * time.Millisecond
	if attempt > 0 {
		time.Sleep(min(time.Millisecond<<min(attempt, 6), longestPause, c.remaining()))
	}
	err := c.ended(clock.Now())
	if err != nil && err.Status == ErrTimeout {
		return cause
	}
	return err
}

// one performs a single op.
func (c *Client) one(ctx context.Context, pool *Pool, ops *[1]op) *Error {
	if ops[0].stage != finished {
		call := c.begin(ctx)
		call.direct = ops[0].flags&wire.FlagDirect != 0
		_ = call.perform(pool, ops[:]) // The op has it too.
	}
	return ops[0].err
}

// control performs a control call, and decodes its reply into reply unless that is nil.
func (c *Client) control(ctx context.Context, pool *Pool, o op, reply wire.Message) *Error {
	ops := [1]op{o}
	if err := c.one(ctx, pool, &ops); err != nil {
		return err
	}
	return ops[0].decode(reply)
}

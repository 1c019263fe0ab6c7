package replication

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// serve answers a primary's connection.
func (n *Node) serve(ctx context.Context, p *peer, request *hello) error {
	if request.Purpose == forSurvey {
		return n.answerSurvey(ctx, p, request.Scope)
	}
	c, replica, err := n.awaitCopy(ctx, request)
	if err != nil {
		return p.send(welcome{Refusal: err.Error()})
	}
	answer := welcome{Identity: replica.Label().Identity, Failover: n.options.Failover, Process: n.process}
	switch request.Purpose {
	case forWrites:
		return c.takeWrites(ctx, p, request, answer)
	case forLeases:
		for err = p.send(answer); err == nil; {
			err = p.pong(2*n.options.Failover, func() bool { return c.giveLease(request.Epoch) })
		}
		return err
	case forValue:
		if err = p.send(answer); err == nil {
			err = c.lend(ctx, p, request.Key)
		}
		return err
	case forSpace:
		if err = p.send(answer); err == nil {
			err = c.holdSpace(ctx, p, request.Size)
		}
		return err
	case forInventory:
		if err = p.send(answer); err == nil {
			err = replica.Inventory(ctx, func(stamps []shard.Stamp) error { return p.send(inventory{stamps, true}) })
		}
		if err == nil {
			err = p.send(inventory{})
		}
		return err
	}
	return p.send(welcome{Refusal: "it does not know what the connection is for"})
}

// awaitCopy gives this node a moment to hear from etcd what the primary has heard, and to make its copy.
func (n *Node) awaitCopy(ctx context.Context, request *hello) (*partitionCopy, replica, error) {
	for end := n.clock() + n.options.Failover/2; ; {
		n.lock.Lock()
		c := n.copies[request.Copy]
		n.lock.Unlock()
		err := errors.New("it has no such copy")
		if c != nil {
			c.lock.Lock()
			replica, refusal, late := c.replica, c.refusalOf(request), c.state.Epoch > request.Epoch
			c.lock.Unlock()
			switch err = refusal; {
			case err == nil && request.Identity != 0 && request.Identity != replica.Label().Identity:
				return nil, nil, errors.New("it has lost that copy")
			case err == nil || late:
				return c, replica, err
			}
		}
		if n.clock() > end || n.leaving.Load() || !pause(ctx, 2*time.Millisecond, nil) {
			return nil, nil, err
		}
	}
}

// refusal returns why the copy does not follow the primary of an epoch. The caller has the lock.
func (c *partitionCopy) refusal(epoch uint64) error {
	switch {
	case c.closed || c.condemned || c.label.Identity == 0:
		return errors.New("its copy is missing or damaged")
	case c.state.Epoch != epoch || epoch == 0 || c.state.Primary == c.self() || c.state.Primary == (holder{}):
		return fmt.Errorf("it is in epoch %d, not %d", c.state.Epoch, epoch)
	}
	return nil
}

// refusalOf also refuses to start over while the copy counts as a backup: such a hello is an old one, or is early.
func (c *partitionCopy) refusalOf(request *hello) error {
	switch err := c.refusal(request.Epoch); {
	case request.Purpose == forValue && c.label.Identity != 0 && c.state.Epoch == request.Epoch: // The primary lends too.
	case err != nil:
		return err
	case request.Identity == 0 && c.state.has(c.self()):
		return errors.New("it is in the current set already")
	case request.Purpose == forWrites && c.takingOver:
		return errors.New("it is taking over")
	}
	return nil
}

// giveLease promises not to take over for the failover time, if it can.
func (c *partitionCopy) giveLease(epoch uint64) bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.refusal(epoch) != nil || c.takingOver {
		return false
	}
	c.heardAt = c.node.clock()
	return true
}

// attach makes f the copy's feed, and returns the keys that it is in doubt of if it is a backup already.
func (c *partitionCopy) attach(f *feed, request *hello) (doubts []string, _ error) {
	c.lock.Lock()
	defer c.lock.Unlock()
	for c.feed != nil {
		old := c.feed
		if err := c.refusalOf(request); err != nil {
			return nil, err
		}
		c.lock.Unlock()
		old.stop()
		c.lock.Lock()
	}
	switch err := c.refusalOf(request); {
	case err != nil:
		return nil, err
	case request.Identity == 0:
		c.doubts = map[string]uint64{}
	case c.doubts == nil || !c.isMember():
		return nil, errors.New("it has restarted, and must be compared again")
	}
	doubts = slices.Sorted(maps.Keys(c.doubts))
	for _, key := range doubts {
		c.doubts[key] = math.MaxUint64 // until the new primary sends it
	}
	c.feed, f.replica = f, c.replica
	return doubts, nil
}

func (c *partitionCopy) takeWrites(ctx context.Context, p *peer, request *hello, answer welcome) (err error) {
	f := &feed{done: make(chan struct{}), catchingUp: request.Identity == 0}
	ctx, f.cancel = context.WithCancel(ctx)
	defer f.cancel()
	if answer.Doubts, err = c.attach(f, request); err != nil {
		return p.send(welcome{Refusal: err.Error()})
	}
	defer func() {
		c.lock.Lock()
		defer c.lock.Unlock()
		c.feed = nil
		close(f.done)
	}()
	if err = c.admit(ctx, f); err != nil {
		return p.send(welcome{Refusal: err.Error()})
	}
	context.AfterFunc(ctx, p.close)
	if err = p.send(answer); err == nil {
		err = f.grow(ctx, request.Size)
	}
	for err == nil {
		var in batch
		if err = p.decoder.Decode(&in); err != nil {
			return err
		}
		c.doubt(&in)
		if !request.Positions {
			c.derivePosition(f, &in, request.Epoch)
		}
		if err = f.take(ctx, p, &in); err == nil {
			err = p.send(acknowledgement{Through: in.Through})
		}
	}
	if ctx.Err() == nil {
		c.complaints.warn(c.log, "cannot follow the primary", "error", err)
		_ = p.send(acknowledgement{Failure: err.Error()}) // It notices the end of the connection in any case.
	}
	return err
}

var errDiverged = errors.New("its copy has writes that the primary lacks, and is kept as it is; see `mcas cluster recover`")

// admit returns nil if the feed may change the copy. Catching up would undo any write that the primary lacks.
func (c *partitionCopy) admit(ctx context.Context, f *feed) error {
	own, err := c.settledStatus(ctx)
	if err != nil {
		return err
	}
	c.lock.Lock()
	s := c.state
	c.lock.Unlock()
	known := decodeMemo(own.Memo)
	diverged := f.catchingUp && s.hasDiverged(own, &known)
	f.progress = own.Progress
	if diverged && !s.isForfeited(c.self(), own.Position) {
		// The history that shows this is short, so the copy itself remembers.
		f.progress.Diverged = true
		c.keepAside()
		return cmp.Or(f.apply(ctx, nil, &f.progress), errDiverged)
	}
	// A copy that is given up must not be taken for a part of the history that it is about to remember.
	if diverged {
		f.progress = shard.Progress{Partial: true}
		if err := f.apply(ctx, nil, &f.progress); err != nil {
			return err
		}
	}
	return c.remember(ctx, s)
}

// derivePosition stands in for a primary of the first release, by the numbers of its records. That one does not say
// when a copy has caught up, but adds it to the set then.
func (c *partitionCopy) derivePosition(f *feed, in *batch, epoch uint64) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if !f.catchingUp || c.state.has(c.self()) {
		in.Position = backlog.Position{Timeline: c.state.timeline(), Epoch: epoch, Count: in.Through}
	}
}

// doubt notes the keys that are about to change, and forgets those that all copies agree on.
func (c *partitionCopy) doubt(in *batch) {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.doubts == nil { // The feed is about to be stopped.
		return
	}
	maps.DeleteFunc(c.doubts, func(_ string, record uint64) bool { return record <= in.Committed })
	for _, record := range in.Records {
		if record.Kind != backlog.Grow {
			c.doubts[string(record.Key)] = in.Through
		}
		if record.Kind == backlog.Rename {
			c.doubts[string(record.From)] = in.Through
		}
	}
}

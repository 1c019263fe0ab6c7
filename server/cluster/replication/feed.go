package replication

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// feed is a copy's side of the connection by which it gets its primary's writes. It has one at a time.
type feed struct {
	replica *shard.Replica
	size    uint64 // of the primary
	cancel  context.CancelFunc
	done    chan struct{}
}

// stop returns once the feed, which may be nil, changes nothing more.
func (f *feed) stop() {
	if f != nil {
		f.cancel()
		<-f.done
	}
}

// serve answers a primary's connection.
func (n *Node) serve(ctx context.Context, p *peer, request *hello) error {
	c, replica, err := n.awaitCopy(ctx, request)
	if err != nil {
		return p.send(welcome{Refusal: err.Error()})
	}
	answer := welcome{Identity: replica.Identity, Failover: n.options.Failover}
	switch request.Purpose {
	case forWrites:
		return c.takeWrites(ctx, p, request, answer)
	case forLeases:
		for err = p.send(answer); err == nil; {
			err = p.pong(2*n.options.Failover, func() bool { return c.giveLease(request.Epoch) })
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
func (n *Node) awaitCopy(ctx context.Context, request *hello) (*partitionCopy, *shard.Replica, error) {
	for end := clock.Now() + n.options.Failover/2; ; {
		n.lock.Lock()
		c := n.copies[request.Copy]
		n.lock.Unlock()
		err := errors.New("it has no such copy")
		if c != nil {
			c.lock.Lock()
			replica, refusal, late := c.replica, c.refusalOf(request), c.state.Epoch > request.Epoch
			c.lock.Unlock()
			switch err = refusal; {
			case err == nil && request.Identity != 0 && request.Identity != replica.Identity:
				return nil, nil, errors.New("it has lost that copy")
			case err == nil || late:
				return c, replica, err
			}
		}
		if clock.Now() > end || n.leaving.Load() || !pause(ctx, 2*time.Millisecond, nil) {
			return nil, nil, err
		}
	}
}

// refusal returns why the copy does not follow the primary of an epoch. The caller has the lock.
func (c *partitionCopy) refusal(epoch uint64) error {
	switch {
	case c.closed || c.replica == nil || c.replica.Identity == 0:
		return errors.New("its copy is missing or damaged")
	case c.state.Epoch != epoch || epoch == 0 || c.state.Primary.Copy == c.replica.Identity:
		return fmt.Errorf("it is in epoch %d, not %d", c.state.Epoch, epoch)
	}
	return nil
}

// refusalOf also refuses to start over while the copy counts as a backup: such a hello is an old one, or is early.
func (c *partitionCopy) refusalOf(request *hello) error {
	err := c.refusal(request.Epoch)
	if err == nil && request.Identity == 0 && c.state.has(c.replica.Identity) {
		return errors.New("it is in the current set already")
	}
	return err
}

// giveLease promises not to take over for the failover time, if it can.
func (c *partitionCopy) giveLease(epoch uint64) bool {
	c.lock.Lock()
	defer c.lock.Unlock()
	if c.refusal(epoch) != nil || c.takingOver {
		return false
	}
	c.heardAt = clock.Now()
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
	case c.doubts == nil:
		return nil, errors.New("it has restarted, and must be compared again")
	}
	for key := range c.doubts {
		doubts, c.doubts[key] = append(doubts, key), math.MaxUint64 // until the new primary sends it
	}
	c.feed, f.replica = f, c.replica
	return doubts, nil
}

func (c *partitionCopy) takeWrites(ctx context.Context, p *peer, request *hello, answer welcome) (err error) {
	f := &feed{done: make(chan struct{})}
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

// doubt notes the keys that are about to change, and forgets those that all copies agree on.
func (c *partitionCopy) doubt(in *batch) {
	c.lock.Lock()
	defer c.lock.Unlock()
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

// take makes a batch durable.
func (f *feed) take(ctx context.Context, p *peer, in *batch) error {
	records := in.Records
	for i := 0; i < len(records); i++ {
		record, streamed := &records[i], in.Streamed && i == len(records)-1
		if !streamed && record.Kind != backlog.Grow {
			continue
		}
		var err error
		if i > 0 {
			err = f.apply(ctx, records[:i])
		}
		if err == nil && streamed {
			err = f.receive(ctx, p, record)
		} else if err == nil {
			err = f.grow(ctx, record.Length)
		}
		if records, i = records[i+1:], -1; err != nil {
			return err
		}
	}
	return f.apply(ctx, records)
}

func (f *feed) apply(ctx context.Context, records []backlog.Record) error {
	for {
		done, err := f.replica.Apply(ctx, records)
		if records = records[done:]; status.Of(err) != status.PoolFull || !f.stretch(ctx, 0) {
			return err
		}
	}
}

func (f *feed) receive(ctx context.Context, p *peer, record *backlog.Record) error {
	for {
		started, err := f.replica.Receive(ctx, record, p.in)
		if status.Of(err) != status.PoolFull || !f.stretch(ctx, record.Length) || started {
			return err
		}
	}
}

func (f *feed) grow(ctx context.Context, size uint64) error {
	f.size = size
	if err := f.replica.Grow(ctx, size); err != nil {
		return err
	}
	return f.apply(ctx, nil)
}

// stretch grows a full copy beyond its primary, up to twice the size: the same values can lie less tightly here. It
// reports whether it did.
func (f *feed) stretch(ctx context.Context, needed uint64) bool {
	size, err := f.replica.Size(ctx)
	return err == nil && size < 2*f.size && f.replica.Grow(ctx, min(size+max(needed, heap.RegionUnit), 2*f.size)) == nil
}

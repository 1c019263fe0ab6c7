package replication

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

const (
	// A backup that answers, but has taken nothing for this many failover times, has a disk that is stuck.
	stallFactor     = 8
	batchesInFlight = 2 // Further records gather meanwhile, and share a commit.
	batchBytes      = 256 << 10
)

// link is a primary's side of its dealings with one other copy.
type link struct {
	term    *term
	shard   string
	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	reader  *backlog.Reader
	// From the record exactFrom on, the copy has all that came before, so it needs only what has changed.
	exactFrom    atomic.Uint64
	waitingSince atomic.Int64 // for an acknowledgement, or 0

	// These are under the term's lock.
	identity   uint64 // 0 until the copy has answered
	heardAt    time.Duration
	leaseUntil time.Duration // by clock.SinceBoot
	required   bool          // commits wait for it, and serving needs its lease
	ready      bool          // it has every committed write, and will get all that it is in doubt of
	listedAt   int64         // the last revision of the state that has it, or that a swap which adds it builds on
	wasListed  bool
}

// addLink starts a link to a backup, or to a shard whose copy has to catch up.
func (t *term) addLink(to holder) {
	l := &link{term: t, shard: to.Shard, identity: to.Copy, heardAt: clock.Now()}
	l.ctx, l.cancel = context.WithCancelCause(t.copy.node.ctx)
	if to.Copy != 0 {
		l.reader, l.required, l.wasListed, l.listedAt = t.backlog.NewReader(), true, true, t.copy.state.revision
		l.reader.Require()
	} else {
		l.exactFrom.Store(math.MaxUint64)
	}
	t.change(func() { t.links = append(t.links, l) })
	l.start(func() error { return l.run(to.Copy) })
}

// start runs work, whose failure is the link's.
func (l *link) start(work func() error) {
	l.workers.Go(func() {
		if err := pmem.Guard(work); err != nil {
			l.cancel(err)
		}
		l.term.copy.wake()
	})
}

func (l *link) close() {
	l.cancel(errors.New("it is not needed any more"))
	if l.workers.Wait(); l.reader != nil {
		l.reader.Close()
	}
}

// trouble returns why the copy should not be in the current set. The caller has the term's lock.
func (l *link) trouble() error {
	now, failover := clock.Now(), l.term.copy.node.options.Failover
	switch since := time.Duration(l.waitingSince.Load()); {
	case l.ctx.Err() != nil:
		return context.Cause(l.ctx)
	case now-l.heardAt > l.term.silenceLimit(now):
		return errors.New("it has stopped answering")
	case since != 0 && now-since > stallFactor*failover:
		return errors.New("it has stopped taking writes")
	}
	return nil
}

func (l *link) dial(purpose purpose, identity uint64) (*peer, welcome, error) {
	c := l.term.copy
	request := hello{Purpose: purpose, Copy: c.id, Epoch: l.term.epoch, Identity: identity}
	_, request.Copy.Shard = splitShardName(l.shard)
	if purpose == forWrites {
		var err error
		if request.Size, err = c.replica.Size(l.ctx); err != nil {
			return nil, welcome{}, err
		}
	}
	return c.node.dial(l.ctx, l.shard, request)
}

func (l *link) run(listed uint64) error {
	p, answer, err := l.dial(forWrites, listed)
	if err != nil {
		return err
	}
	t := l.term
	if listed == 0 {
		l.reader = t.backlog.NewReader()
	}
	t.change(func() { l.identity, l.heardAt = answer.Identity, clock.Now() })
	window := make(chan struct{}, batchesInFlight)
	l.start(func() error { return l.keepLease(answer.Identity) })
	l.start(func() error { return l.send(p, window) })
	l.start(func() error { return l.takeAcknowledgements(p, window) })
	if listed != 0 {
		err = t.copy.replica.Resend(l.ctx, unknownStamps(answer.Doubts), nil)
	} else {
		err = l.catchUp(answer.Identity)
	}
	t.change(func() { l.ready = err == nil })
	return err
}

// keepLease has a connection of its own, which no long value holds up. A lease counts from when it was asked for,
// and is a quarter shorter than the backup's promise, for clocks that run at different rates.
func (l *link) keepLease(identity uint64) error {
	failover := l.term.copy.node.options.Failover
	for l.ctx.Err() == nil {
		p, answer, err := l.dial(forLeases, identity)
		for shorter := min(failover, answer.Failover); err == nil; pause(l.ctx, shorter/8, nil) {
			asked := clock.SinceBoot()
			if err = p.ping(failover); err == nil {
				l.term.change(func() { l.heardAt, l.leaseUntil = clock.Now(), asked+shorter*3/4 })
			}
		}
		p.close()
		pause(l.ctx, failover/16, nil)
	}
	return nil
}

func (l *link) send(p *peer, window chan<- struct{}) error {
	var out batch
	for {
		select {
		case window <- struct{}{}:
		case <-l.ctx.Done():
			return nil
		}
		var stream []byte
		var err error
		size := 0
		clear(out.Records)
		out.Records, out.Streamed = out.Records[:0], false
		if out.Through, err = l.reader.Next(l.ctx, func(number uint64, record *backlog.Record) bool {
			stream = out.add(*record, number >= l.exactFrom.Load())
			size += len(record.Key) + len(record.From) + len(record.Value) + 32
			return !out.Streamed && size < batchBytes
		}); err != nil {
			return err
		}
		out.Committed = l.term.backlog.Committed()
		l.waitingSince.CompareAndSwap(0, int64(clock.Now()))
		if err := p.send(&out); err != nil {
			return err
		}
		for piece := range slices.Chunk(stream, 4<<20) {
			l.waitingSince.Store(int64(clock.Now()))
			if _, err := p.conn.Write(piece); err != nil {
				return err
			}
		}
	}
}

// add appends the shortest form of a record that the copy can follow. It returns the bytes that come after the batch.
func (b *batch) add(record backlog.Record, exact bool) (stream []byte) {
	switch {
	case record.Kind == backlog.Rename && exact:
		record.Value = nil
	case record.Kind == backlog.Rename:
		if !bytes.Equal(record.From, record.Key) {
			b.Records = append(b.Records, backlog.Record{Kind: backlog.Erase, Key: record.From})
		}
		record.Kind, record.From = backlog.Set, nil
	case record.Kind == backlog.Range && exact && record.Offset+record.Length <= uint64(len(record.Value)):
		record.Value = record.Value[record.Offset:][:record.Length]
	case record.Kind == backlog.Range:
		record.Kind = backlog.Set
	}
	if b.Streamed = record.Kind == backlog.Range || len(record.Value) > wire.InlineLimit; b.Streamed {
		stream, record.Length, record.Value = record.Value, uint64(len(record.Value)), nil
	}
	b.Records = append(b.Records, record)
	return stream
}

func (l *link) takeAcknowledgements(p *peer, window <-chan struct{}) error {
	for {
		var in acknowledgement
		if err := p.decoder.Decode(&in); err != nil {
			return fmt.Errorf("its connection has ended: %w", err)
		} else if in.Failure != "" {
			return errors.New(in.Failure)
		}
		l.waitingSince.Store(0)
		l.reader.Acknowledge(in.Through)
		if acknowledged, read := l.reader.Position(); acknowledged < read {
			l.waitingSince.Store(int64(clock.Now()))
		}
		select {
		case <-window:
		default:
		}
	}
}

// catchUp makes the copy equal to the primary, while it also gets the writes that are being made. A key that is
// written meanwhile needs nothing more, and any other is in both inventories as it stays.
func (l *link) catchUp(identity uint64) error {
	t, replica := l.term, l.term.copy.replica
	select {
	case t.copy.node.catchUps <- struct{}{}:
		defer func() { <-t.copy.node.catchUps }()
	case <-l.ctx.Done():
		return context.Cause(l.ctx)
	}
	size, err := replica.Size(l.ctx) // It may have grown between the hello and the reader's start.
	if err != nil {
		return err
	}
	t.backlog.Append(backlog.Record{Kind: backlog.Grow, Length: size}.For(l.reader))
	p, _, err := l.dial(forInventory, identity)
	if err != nil {
		return err
	}
	defer p.close()
	theirs := map[xxh3.Uint128]struct{}{}
	for more := true; more; {
		var page inventory
		if err := p.decoder.Decode(&page); err != nil {
			return fmt.Errorf("its list of keys has broken off: %w", err)
		}
		for i := range page.Stamps {
			theirs[page.Stamps[i].Hash()] = struct{}{}
		}
		if more, err = page.More, replica.Resend(l.ctx, page.Stamps, l.reader); err != nil {
			return err
		}
	}
	if err := replica.Inventory(l.ctx, func(own []shard.Stamp) error {
		own = slices.DeleteFunc(own, func(stamp shard.Stamp) bool {
			_, has := theirs[stamp.Hash()]
			return has
		})
		for i := range own {
			own[i].Length = -1
		}
		return replica.Resend(l.ctx, own, l.reader)
	}); err != nil {
		return err
	}
	newest := t.backlog.Newest()
	l.exactFrom.Store(newest + 1)
	if err := l.await(newest); err != nil { // Clients must not wait while it works through all that.
		return err
	}
	t.change(func() { l.required, newest = true, l.reader.Require() })
	return l.await(newest)
}

// await returns once the copy has that record, and has given a lease.
func (l *link) await(record uint64) error {
	for {
		acknowledged, _ := l.reader.Position()
		l.term.lock.Lock()
		leased := l.leaseUntil > clock.SinceBoot()
		if l.term.lock.Unlock(); leased && acknowledged >= record {
			return nil
		} else if !pause(l.ctx, time.Millisecond, nil) {
			return context.Cause(l.ctx)
		}
	}
}

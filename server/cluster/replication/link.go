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

	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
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
	process    uint64
	heardAt    time.Duration
	leaseUntil time.Duration
	required   bool  // commits wait for it, and serving needs its lease
	ready      bool  // it has every committed write, and will get all that it is in doubt of
	listedAt   int64 // the last revision of the state that has it, or that a swap which adds it builds on
	wasListed  bool
}

// addLink starts a link to a backup, or to a shard whose copy has to catch up.
func (t *term) addLink(to holder) {
	l := &link{term: t, shard: to.Shard, identity: to.Copy, heardAt: t.now()}
	l.ctx, l.cancel = context.WithCancelCause(t.copy.node.ctx)
	if to.Copy != 0 {
		l.reader, l.required, l.wasListed, l.listedAt = t.backlog.NewReader(), true, true, t.copy.state.revision
		l.reader.Require()
	}
	l.exactFrom.Store(math.MaxUint64)
	t.change(func() { t.links = append(t.links, l) })
	l.start(func() error { return l.run(to.Copy) })
}

func (l *link) holder() holder { return holder{l.shard, l.identity} }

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
	now, failover := l.term.now(), l.term.copy.node.options.Failover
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
	request := hello{Purpose: purpose, Epoch: l.term.epoch, Identity: identity, Positions: true}
	if purpose == forWrites {
		own, err := c.replica.Status(l.ctx)
		if err != nil {
			return nil, welcome{}, err
		}
		request.Size = own.Size
	}
	return c.dial(l.ctx, l.shard, request)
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
	t.change(func() { l.identity, l.process, l.heardAt = answer.Identity, answer.Process, l.term.now() })
	window := make(chan struct{}, batchesInFlight)
	l.start(func() error { return l.keepLease(answer.Identity) })
	l.start(func() error { return l.send(p, window) })
	l.start(func() error { return l.takeAcknowledgements(p, window) })
	if listed != 0 {
		err = l.settleDoubts(answer.Doubts)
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
		for shorter := min(failover, answer.Failover); err == nil && l.ctx.Err() == nil; pause(l.ctx, shorter/8, nil) {
			asked := l.term.now()
			if err = p.ping(failover); err == nil {
				l.term.change(func() { l.heardAt, l.leaseUntil = l.term.now(), asked+shorter*3/4 })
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
			exact := number >= l.exactFrom.Load()
			stream = out.add(*record, exact)
			if exact {
				out.Position = record.Position()
			}
			size += len(record.Key) + len(record.From) + len(record.Value) + 32
			return !out.Streamed && size < batchBytes
		}); err != nil {
			return err
		}
		out.Committed = l.term.backlog.Committed()
		l.waitingSince.CompareAndSwap(0, int64(l.term.now()))
		if err := p.send(&out); err != nil {
			return err
		}
		for piece := range slices.Chunk(stream, 4<<20) {
			l.waitingSince.Store(int64(l.term.now()))
			if _, err := p.conn.Write(piece); err != nil {
				return err
			}
		}
	}
}

// add appends the shortest form of a record that the copy can follow. It returns the bytes that come after the batch.
func (b *batch) add(record backlog.Record, exact bool) (stream []byte) {
	record.Resent = record.Resent || !exact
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
			l.waitingSince.Store(int64(l.term.now()))
		}
		select {
		case <-window:
		default:
		}
	}
}

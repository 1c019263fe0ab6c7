package replication

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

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
	if _, err := l.sendSize(); err != nil { // It may have grown between the hello and the reader's start.
		return err
	}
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
	newest, err := l.markExact()
	if err == nil {
		err = l.await(newest) // Clients must not wait while it works through all that.
	}
	if err != nil {
		return err
	}
	t.change(func() { l.required, newest = true, l.reader.Require() })
	return l.await(newest)
}

// settleDoubts makes a backup equal to a new primary, in the keys that either was in doubt of.
func (l *link) settleDoubts(doubts []string) error {
	select {
	case <-l.term.ownDoubtsSent:
	case <-l.ctx.Done():
		return context.Cause(l.ctx)
	}
	if err := l.term.copy.replica.Resend(l.ctx, unknownStamps(doubts), nil); err != nil {
		return err
	}
	_, err := l.markExact()
	return err
}

// markExact is for when the backlog has all that the copy lacks. It adds a record that tells the copy its position,
// even if no write follows, and returns the number of that.
func (l *link) markExact() (uint64, error) {
	l.exactFrom.Store(l.term.backlog.Newest() + 1)
	return l.sendSize()
}

func (l *link) sendSize() (record uint64, _ error) {
	own, err := l.term.copy.replica.Status(l.ctx)
	if err != nil {
		return 0, err
	}
	return l.term.backlog.Append(backlog.Record{Kind: backlog.Grow, Length: own.Size}.For(l.reader)), nil
}

// await returns once the copy has that record, and has given a lease.
func (l *link) await(record uint64) error {
	for {
		acknowledged, _ := l.reader.Position()
		l.term.lock.Lock()
		leased := l.leaseUntil > l.term.now()
		l.term.lock.Unlock()
		if leased && acknowledged >= record {
			return nil
		}
		if !pause(l.ctx, time.Millisecond, nil) {
			return context.Cause(l.ctx)
		}
	}
}

package replication

import (
	"context"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/heap"
	"github.com/mcas-go/mcas/server/shard"
	"github.com/mcas-go/mcas/server/shard/backlog"
)

// feed is a copy's side of the connection by which it gets its primary's writes. It has one at a time.
type feed struct {
	replica replica
	size    uint64 // of the primary
	// progress is the copy's newest.
	progress shard.Progress
	// catchingUp is set until a copy that joins is equal to the primary.
	catchingUp bool
	cancel     context.CancelFunc
	done       chan struct{}
}

// stop returns once the feed, which may be nil, changes nothing more.
func (f *feed) stop() {
	if f != nil {
		f.cancel()
		<-f.done
	}
}

// take makes a batch durable.
func (f *feed) take(ctx context.Context, p *peer, in *batch) error {
	records := in.Records
	changesKeys := slices.ContainsFunc(records, func(r backlog.Record) bool { return r.Kind != backlog.Grow })
	if f.catchingUp && changesKeys && !f.progress.Partial {
		f.progress.Partial = true
		if err := f.apply(ctx, nil, &f.progress); err != nil {
			return err
		}
	}
	for i := 0; i < len(records); i++ {
		record, streamed := &records[i], in.Streamed && i == len(records)-1
		if !streamed && record.Kind != backlog.Grow {
			continue
		}
		var err error
		if i > 0 {
			err = f.apply(ctx, records[:i], nil)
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
	if !in.Position.IsZero() {
		f.progress, f.catchingUp = shard.Progress{Position: in.Position}, false
	}
	return f.apply(ctx, records, &f.progress)
}

func (f *feed) apply(ctx context.Context, records []backlog.Record, progress *shard.Progress) error {
	for {
		done, err := f.replica.Apply(ctx, records, progress)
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
	return f.apply(ctx, nil, nil)
}

// stretch grows a full copy beyond its primary, up to twice the size: the same values can lie less tightly here. It
// reports whether it did.
func (f *feed) stretch(ctx context.Context, needed uint64) bool {
	own, err := f.replica.Status(ctx)
	return err == nil && own.Size < 2*f.size && f.replica.Grow(ctx, min(own.Size+max(needed, heap.RegionUnit), 2*f.size)) == nil
}

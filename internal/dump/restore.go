package dump

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Target describes the pool that Restore creates.
type Target struct {
	Name string
	// Size is fixed. With 0 the pool gets the size in the dump, and grows if the engine needs more.
	Size int64
	// Partitions is 0 for the client's default, and Replicas is 0 for the number in the dump.
	Partitions, Replicas int
	// MinReplicas is 0 for the number in the dump, or for all replicas if those are fewer.
	MinReplicas int
}

// Restored counts what has been stored.
type Restored struct {
	Totals
	// Dropped counts the dump's keys that a cache pool lacks at the end, since they expired or were evicted.
	Dropped int64
}

// Restore creates a pool and fills it from the dump, but for keys that have expired. It fails with
// mcas.ErrPoolExists if the name is taken, and after any later failure, ctx's end too, it deletes the pool.
func Restore(ctx context.Context, client *mcas.Client, in *Reader, target Target, progress Progress) (Restored, error) {
	r := &restorer{in: in, mayGrow: target.Size == 0, progress: progress}
	options := []mcas.PoolOption{
		mcas.CreateOnly(), mcas.ExpectedCount(in.Count), mcas.Partitions(target.Partitions), mcas.Replicas(cmp.Or(target.Replicas, in.Replicas)),
		mcas.MinReplicas(cmp.Or(target.MinReplicas, min(in.MinReplicas, cmp.Or(target.Replicas, in.Replicas)))),
	}
	if in.Evict {
		options = append(options, mcas.Evict())
	}
	// A creation that was abandoned might still happen, and nobody would then delete the pool.
	uninterrupted := context.WithoutCancel(ctx)
	var err error
	if r.pool, err = client.CreatePool(uninterrupted, target.Name, cmp.Or(target.Size, in.Size), options...); err != nil {
		return Restored{}, err
	}
	if err = r.fill(ctx, uninterrupted); err == nil && in.Evict {
		err = r.countDropped(uninterrupted)
	}
	_ = r.pool.Close(uninterrupted) // Every write is durable already.
	if err == nil {
		return r.stored, nil
	}
	if deleteErr := client.DeletePool(uninterrupted, target.Name); deleteErr != nil {
		err = fmt.Errorf("%w\npool %q is incomplete and could not be deleted, so delete it yourself: %w", err, target.Name, deleteErr)
	}
	return Restored{}, err
}

type restorer struct {
	in       *Reader
	pool     *mcas.Pool
	mayGrow  bool
	progress Progress
	spread   bool
	waiting  []entry
	stored   Restored
	memories int64 // the records of plugins' memory, which a pool does not count as keys
}

type entry struct {
	mcas.Item
	retention
	crc     uint32 // of the value, as it came out of the dump
	expired bool   // and so left out
}

// fill heeds stop only between calls. An abandoned call drops the connection, and the pool could not be
// deleted until the server had noticed that.
func (r *restorer) fill(stop, ctx context.Context) error {
	info, err := r.pool.Info(ctx)
	if err != nil {
		return err
	}
	r.spread = info.Partitions > 1
	var alone buffer
	memory, used := make([]byte, batchBytes), 0
	for stop.Err() == nil {
		next, err := r.in.next()
		if errors.Is(err, io.EOF) {
			return r.flush(ctx)
		}
		size := len(next.key) + next.length
		if err == nil && (used+size > batchBytes || len(r.waiting) == batchKeys) {
			used, err = 0, r.flush(ctx)
		}
		switch {
		case err != nil:
		case size <= batchBytes:
			err = r.take(next, memory[used:][:next.length])
			used += size
		default:
			err = alone.lend(next.length, func(value []byte) error {
				if err := r.take(next, value); err != nil {
					return err
				}
				return r.flush(ctx)
			})
		}
		if err != nil {
			return err
		}
	}
	return context.Cause(stop)
}

func (r *restorer) take(next record, value []byte) error {
	if r.spread && wire.IsMemoryKey(next.key) {
		return fmt.Errorf("%w: the dump has memory that plugins allocated, so it needs a pool of one partition", mcas.ErrNotSupported)
	}
	if wire.IsMemoryKey(next.key) {
		r.memories++
	}
	if err := r.in.read(value); err != nil {
		return err
	}
	r.waiting = append(r.waiting, entry{Item: mcas.Item{Key: next.key, Value: value}, retention: next.retention, crc: crc32.ChecksumIEEE(value)})
	return nil
}

func (r *restorer) countDropped(ctx context.Context) error {
	info, err := r.pool.Info(ctx)
	r.stored.Dropped = max(r.in.totals.Keys-r.memories-info.Count, 0) // Other clients may have added keys.
	return err
}

// flush stores the entries that wait.
func (r *restorer) flush(ctx context.Context) error {
	const mostGrowths = 8
	for growths := 0; len(r.waiting) > 0; growths++ {
		if err := r.putWaiting(ctx); err != nil {
			return err
		}
		if err := r.verifyStored(ctx); err != nil {
			return err
		}
		var needed int64
		for _, e := range r.waiting {
			switch {
			case e.expired:
			case e.Err == nil:
				r.stored.Keys++
				r.stored.ValueBytes += int64(len(e.Value))
			case errors.Is(e.Err, mcas.ErrPoolFull) && r.mayGrow && growths < mostGrowths:
				needed += int64(len(e.Key) + len(e.Value))
			default:
				return keyError(e.Key, e.Err)
			}
		}
		r.waiting = slices.DeleteFunc(r.waiting, func(e entry) bool { return e.Err == nil })
		if len(r.waiting) > 0 {
			if err := r.grow(ctx, needed); err != nil {
				return err
			}
		}
	}
	r.progress(r.in.totals.Keys, r.in.Count)
	return nil
}

// putWaiting tries each entry once, and sets its Err.
func (r *restorer) putWaiting(ctx context.Context) error {
	var plain, retained []*entry
	var items []mcas.Item
	for i := range r.waiting {
		if e := &r.waiting[i]; e.retention == (retention{}) {
			plain, items = append(plain, e), append(items, e.Item)
		} else {
			retained = append(retained, e)
		}
	}
	if err := r.pool.PutMany(ctx, items); err != nil {
		return err
	}
	for i, e := range plain {
		e.Err = items[i].Err
	}
	return inParallel(len(retained), func(i int) error {
		e := retained[i]
		if e.Err = r.putRetained(ctx, e); errors.Is(e.Err, mcas.ErrPoolFull) {
			return nil
		}
		return keyError(e.Key, e.Err)
	})
}

func (r *restorer) putRetained(ctx context.Context, e *entry) error {
	var flags []mcas.WriteFlag
	expires := time.Unix(0, e.expiresNs)
	if e.expiresNs != 0 {
		left := time.Until(expires)
		if e.expired = left <= 0; e.expired {
			return nil
		}
		flags = append(flags, mcas.TTL(min(left, mcas.MaxTTL))) // This clock may be behind the server's.
	}
	if err := r.pool.Put(ctx, e.Key, e.Value, flags...); err != nil || !e.pinned {
		return err
	}
	err := r.pool.Pin(ctx, e.Key)
	if !errors.Is(err, mcas.ErrKeyNotFound) {
		return err
	}
	if e.expired = e.expiresNs != 0 && time.Until(expires) <= 0; e.expired {
		return nil
	}
	return fmt.Errorf("%w: key %s was evicted before it could be pinned", mcas.ErrPoolFull, status.Quote(e.Key))
}

func (r *restorer) grow(ctx context.Context, needed int64) error {
	info, err := r.pool.Info(ctx)
	if err != nil {
		return err
	}
	// Partitions grow alike, and one of them may need it all.
	return r.pool.Grow(ctx, info.Size+max(needed*int64(max(info.Partitions, 1)), info.Size/8))
}

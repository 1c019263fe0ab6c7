package dump

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Restore creates the named pool and fills it from the dump. It fails with mcas.ErrPoolExists if the name
// is taken, and after any later failure, ctx's end too, it deletes the pool. With a size of 0 the pool
// gets the size in the dump, and grows if the engine needs more.
func Restore(ctx context.Context, client *mcas.Client, in *Reader, name string, size int64, progress Progress) (Totals, error) {
	r := &restorer{in: in, mayGrow: size == 0, progress: progress}
	if size == 0 {
		size = in.Size
	}
	// A creation that was abandoned might still happen, and nobody would then delete the pool.
	uninterrupted := context.WithoutCancel(ctx)
	var err error
	if r.pool, err = client.CreatePool(uninterrupted, name, size, mcas.CreateOnly(), mcas.ExpectedCount(in.Count)); err != nil {
		return Totals{}, err
	}
	err = r.fill(ctx, uninterrupted)
	_ = r.pool.Close(uninterrupted) // Every write is durable already.
	if err == nil {
		return in.totals, nil
	}
	if deleteErr := client.DeletePool(uninterrupted, name); deleteErr != nil {
		err = fmt.Errorf("%w\npool %q is incomplete and could not be deleted, so delete it yourself: %w", err, name, deleteErr)
	}
	return Totals{}, err
}

type restorer struct {
	in       *Reader
	pool     *mcas.Pool
	mayGrow  bool
	progress Progress
	waiting  []mcas.Item
}

// fill heeds stop only between calls. An abandoned call drops the connection, and the pool could not be
// deleted until the server had noticed that.
func (r *restorer) fill(stop, ctx context.Context) error {
	var alone buffer
	memory, used := make([]byte, batchBytes), 0
	for stop.Err() == nil {
		key, length, err := r.in.next()
		if errors.Is(err, io.EOF) {
			return r.flush(ctx)
		}
		size := len(key) + length
		if err == nil && (used+size > batchBytes || len(r.waiting) == batchKeys) {
			used, err = 0, r.flush(ctx)
		}
		switch {
		case err != nil:
		case size <= batchBytes:
			err = r.take(key, memory[used:][:length])
			used += size
		default:
			err = alone.lend(length, func(value []byte) error {
				if err := r.take(key, value); err != nil {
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

func (r *restorer) take(key string, value []byte) error {
	r.waiting = append(r.waiting, mcas.Item{Key: key, Value: value})
	return r.in.read(value)
}

// flush stores the items that wait.
func (r *restorer) flush(ctx context.Context) error {
	const mostGrowths = 8
	for growths := 0; len(r.waiting) > 0; growths++ {
		if err := r.pool.PutMany(ctx, r.waiting); err != nil {
			return err
		}
		r.waiting = slices.DeleteFunc(r.waiting, func(item mcas.Item) bool { return item.Err == nil })
		var needed int64
		for _, item := range r.waiting {
			if !errors.Is(item.Err, mcas.ErrPoolFull) || !r.mayGrow || growths == mostGrowths {
				return item.Err
			}
			needed += int64(len(item.Key) + len(item.Value))
		}
		if len(r.waiting) > 0 {
			if err := r.grow(ctx, needed); err != nil {
				return err
			}
		}
	}
	r.progress(r.in.totals.Keys, r.in.Count)
	return nil
}

func (r *restorer) grow(ctx context.Context, needed int64) error {
	info, err := r.pool.Info(ctx)
	if err != nil {
		return err
	}
	return r.pool.Grow(ctx, info.Size+max(needed, info.Size/8))
}

package dump

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const pluginMemory = "prefix:" + wire.MemoryPrefix

// Progress hears how many keys have been copied, and how many are expected in all.
type Progress func(done, expected int64)

// Save writes a dump of the named pool, which may be in use. Each value is whole and from one writer, and
// a key that exists throughout comes exactly once, but the dump is not a snapshot of one moment.
func Save(ctx context.Context, client *mcas.Client, name string, out io.Writer, progress Progress) (Totals, error) {
	pool, err := client.OpenPool(ctx, name, mcas.ReadOnly())
	if err != nil {
		return Totals{}, err
	}
	defer func() { _ = pool.Close(ctx) }() // The connection's end closes it otherwise.
	info, err := pool.Info(ctx)
	if err != nil {
		return Totals{}, err
	}
	s := &saver{
		pool: pool, out: newWriter(out, Header{Name: name, Size: info.Size, Count: info.Count, Evict: info.Evict, Replicas: info.Replicas}),
		mapped: client.Transport() == "shm" && info.Medium != "devdax", isCache: info.Evict,
	}
	s.report = func() { progress(s.out.totals.Keys, info.Count) }
	// A spread pool refuses this search if it has plugins' memory, which is better learnt before its keys are copied.
	if _, err := pool.Scan(ctx, pluginMemory, "", 1); err != nil {
		return Totals{}, err
	}
	for _, expression := range []string{"next:", pluginMemory} {
		for page := (mcas.Page{More: true}); page.More; {
			if page, err = pool.Scan(ctx, expression, page.Next, batchKeys); err != nil {
				return Totals{}, err
			}
			if err := s.saveKeys(ctx, page.Keys); err != nil {
				return Totals{}, err
			}
		}
	}
	return s.out.totals, s.out.finish()
}

type saver struct {
	pool         *mcas.Pool
	out          *writer
	mapped       bool // a view is the pool's own memory, not a copy
	isCache      bool
	kept         map[string]retention // of the keys that are being saved
	batch, alone buffer
	report       func()
}

// saveKeys asks for the lengths first, so that no batch can bring more than it has room for.
func (s *saver) saveKeys(ctx context.Context, keys []string) error {
	items := make([]mcas.Item, len(keys))
	for i, key := range keys {
		items[i].Key = key
	}
	err := s.measure(ctx, items)
	// If a key that has gone came back, its retention would be unknown.
	items = slices.DeleteFunc(items, func(item mcas.Item) bool { return errors.Is(item.Err, mcas.ErrKeyNotFound) })
	for len(items) > 0 && err == nil {
		count, size := 1, items[0].Length
		for ; count < len(items) && size+items[count].Length <= batchBytes; count++ {
			size += items[count].Length
		}
		if size > batchBytes {
			err = keyError(items[0].Key, s.saveAlone(ctx, items[0].Key, size))
		} else {
			err = s.batch.lend(size, func(memory []byte) error { return s.saveBatch(ctx, items[:count], memory) })
		}
		items = items[count:]
		s.report()
	}
	return err
}

// measure sets the items' lengths, and in a cache pool learns their retention too.
func (s *saver) measure(ctx context.Context, items []mcas.Item) error {
	if !s.isCache {
		return s.pool.ExistsMany(ctx, items)
	}
	infos := make([]mcas.KeyInfo, len(items))
	err := inParallel(len(items), func(i int) error {
		infos[i], items[i].Err = s.pool.Stat(ctx, items[i].Key)
		return keyError(items[i].Key, unlessErased(items[i].Err))
	})
	s.kept = make(map[string]retention, len(items))
	for i, info := range infos {
		kept := retention{pinned: info.Pinned}
		if !info.Expires.IsZero() {
			kept.expiresNs = int64(info.Expires.Sub(time.Unix(0, 0))) // Unlike UnixNano, it cannot overflow.
		}
		items[i].Length, s.kept[items[i].Key] = int(info.Length), kept
	}
	return err
}

func (s *saver) add(key string, value []byte) error { return s.out.add(key, value, s.kept[key]) }

func (s *saver) saveBatch(ctx context.Context, items []mcas.Item, memory []byte) error {
	for i := range items {
		items[i].Value, memory = memory[:items[i].Length], memory[items[i].Length:]
	}
	if err := s.pool.GetDirectMany(ctx, items); err != nil {
		return err
	}
	for _, item := range items {
		err := item.Err
		if err == nil {
			err = s.add(item.Key, item.Value[:item.Length])
		} else if errors.Is(err, mcas.ErrInsufficientBuffer) {
			err = s.saveAlone(ctx, item.Key, item.Length)
		}
		if err = unlessErased(err); err != nil {
			return keyError(item.Key, err)
		}
	}
	return nil
}

// saveAlone copies a value that last had the given length.
func (s *saver) saveAlone(ctx context.Context, key string, length int) error {
	for length <= heapLimit || !s.mapped {
		err := s.alone.lend(length, func(memory []byte) (err error) {
			if length, err = s.pool.GetDirect(ctx, key, memory); err != nil {
				return err
			}
			return s.add(key, memory[:length])
		})
		if !errors.Is(err, mcas.ErrInsufficientBuffer) {
			return unlessErased(err)
		}
		length += length / 4 // To overtake a value that keeps growing.
	}
	view, err := s.pool.View(ctx, key)
	if err != nil {
		return unlessErased(err)
	}
	// Only a clean close shows that the bytes held still.
	return errors.Join(s.add(key, view.Bytes()), view.Close(ctx))
}

// unlessErased forgives a key that was erased or evicted, or expired, since it was listed.
func unlessErased(err error) error {
	if errors.Is(err, mcas.ErrKeyNotFound) {
		return nil
	}
	return err
}

// keyError names the key at which a copy failed, so that its user can deal with that one.
func keyError(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("key %s: %w", status.Quote(key), err)
}

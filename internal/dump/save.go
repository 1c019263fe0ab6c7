package dump

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/mcas-go/mcas/internal/operator"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

const pluginMemory = "prefix:" + wire.MemoryPrefix

// Progress hears how many keys have been copied, and how many are expected in all.
type Progress func(done, expected int64)

// Save writes a dump of the named pool, which may be in use. Each value is whole and from one writer, and
// a key that exists throughout comes exactly once, but the dump is not a snapshot of one moment. If values are
// damaged, it leaves the dump unfinished, and goes on to name them all in a *DamageError.
func Save(ctx context.Context, client *mcas.Client, name string, out io.Writer, progress Progress) (Totals, error) {
	return new(saver).save(ctx, client, name, out, progress)
}

// Salvage is Save that leaves out what is damaged, and returns what that was.
func Salvage(ctx context.Context, client *mcas.Client, name string, out io.Writer, progress Progress) (Totals, Damage, error) {
	s := &saver{skipsDamage: true}
	totals, err := s.save(ctx, client, name, out, progress)
	return totals, s.damage, err
}

type saver struct {
	pool           *mcas.Pool
	out            *writer
	mapped         bool // a view is the pool's own memory, not a copy
	serverVerifies bool // every read
	skipsDamage    bool
	damage         Damage
	batch, alone   buffer
}

func (s *saver) save(ctx context.Context, client *mcas.Client, name string, out io.Writer, progress Progress) (Totals, error) {
	// The server's own verification lets a replicated pool mend a value, and a cache drop it.
	pool, err := client.OpenPool(ctx, name, mcas.ReadOnly(), mcas.Verify())
	s.serverVerifies = err == nil
	if errors.Is(err, mcas.ErrNotSupported) {
		pool, err = client.OpenPool(ctx, name, mcas.ReadOnly())
	}
	if err != nil {
		return Totals{}, err
	}
	defer func() { _ = pool.Close(ctx) }() // The connection's end closes it otherwise.
	info, err := pool.Info(ctx)
	if err != nil {
		return Totals{}, err
	}
	s.pool, s.mapped = pool, client.Transport() == "shm" && info.Medium != "devdax"
	header := Header{Name: name, Size: info.Size, Count: info.Count, Evict: info.Evict, Replicas: info.Replicas}
	if info.MinReplicas > 1 { // The first release can then restore the dumps of all other pools.
		header.MinReplicas = info.MinReplicas
	}
	s.out = newWriter(out, header)
	var done int64
	report := func(keys int) {
		done += int64(keys)
		progress(done, info.Count)
	}
	// A spread pool refuses this search if it has plugins' memory, which is better learnt before its keys are copied.
	if _, err := s.scan(ctx, pluginMemory, "", 1); err != nil {
		return Totals{}, err
	}
	for _, expression := range []string{"next:", pluginMemory} {
		for page := (mcas.Page{More: true}); page.More; {
			if page, err = s.scan(ctx, expression, page.Next, batchKeys); err != nil {
				return Totals{}, err
			}
			if err := s.saveKeys(ctx, page.Keys, report); err != nil {
				return Totals{}, err
			}
		}
	}
	if s.hasFailed() {
		slices.Sort(s.damage.Keys)
		return Totals{}, &DamageError{s.damage}
	}
	return s.out.totals, s.out.finish()
}

func (s *saver) hasFailed() bool { return (len(s.damage.Keys) > 0 || s.damage.Table) && !s.skipsDamage }

// scan lists a page of keys. Once the table turns out to be damaged, it lists those that are whole.
func (s *saver) scan(ctx context.Context, expression, from string, limit int) (mcas.Page, error) {
	if !s.damage.Table {
		page, err := s.pool.Scan(ctx, expression, from, limit)
		if !errors.Is(err, mcas.ErrCorrupt) {
			return page, err
		}
		s.damage.Table = true
	}
	found, err := operator.ScanSkippingDamage(ctx, s.pool, expression, from, limit)
	return mcas.Page{Keys: found.Keys, More: found.More, Next: found.Next}, err
}

// listed is a key as it was shortly before its value is read.
type listed struct {
	key  string
	stat operator.KeyStat
}

// saveKeys asks for the lengths first, so that no batch can bring more than it has room for.
func (s *saver) saveKeys(ctx context.Context, keys []string, report func(keys int)) error {
	stats, err := operator.StatMany(ctx, s.pool, keys)
	if err != nil {
		return err
	}
	var rest []listed
	for i, stat := range stats {
		if stat.Err == nil {
			rest = append(rest, listed{keys[i], stat})
		} else if err := s.excuse(ctx, keys[i], stat.Err); err != nil {
			return err
		}
	}
	for len(rest) > 0 && err == nil {
		count, size := 1, rest[0].stat.Length
		for ; count < len(rest) && size+rest[count].stat.Length <= batchBytes; count++ {
			size += rest[count].stat.Length
		}
		if size > batchBytes {
			err = s.excuse(ctx, rest[0].key, s.saveAlone(ctx, rest[0].key, rest[0].stat))
		} else {
			err = s.batch.lend(size, func(memory []byte) error { return s.saveBatch(ctx, rest[:count], memory) })
		}
		rest = rest[count:]
		report(count)
	}
	return err
}

// excuse returns nil if the dump can go on after the error of one key. That may have been erased or evicted, or have
// expired, since it was listed; or its value may be damaged.
func (s *saver) excuse(ctx context.Context, key string, err error) error {
	if errors.Is(err, mcas.ErrKeyNotFound) {
		return nil
	}
	if !errors.Is(err, mcas.ErrCorrupt) {
		return keyError(key, err)
	}
	if _, fault := s.pool.Info(ctx); fault != nil { // A pool that has gone out of service gives the same error.
		return fault
	}
	s.damage.Keys = append(s.damage.Keys, key)
	return nil
}

func (s *saver) add(key string, value []byte, stat *operator.KeyStat) error {
	if s.hasFailed() {
		return nil
	}
	return s.out.add(key, value, retention{expiresNs: stat.ExpiresUnixNano, pinned: stat.Pinned})
}

func (s *saver) saveBatch(ctx context.Context, batch []listed, memory []byte) error {
	items := make([]mcas.Item, len(batch))
	for i, one := range batch {
		items[i] = mcas.Item{Key: one.key, Value: memory[:one.stat.Length]}
		memory = memory[one.stat.Length:]
	}
	if err := s.pool.GetDirectMany(ctx, items); err != nil {
		return err
	}
	for i, item := range items {
		stat, err := &batch[i].stat, item.Err
		switch {
		case err == nil && matches(item.Value[:item.Length], stat):
			err = s.add(item.Key, item.Value[:item.Length], stat)
		case err == nil || errors.Is(err, mcas.ErrInsufficientBuffer):
			err = s.saveAlone(ctx, item.Key, *stat)
		}
		if err := s.excuse(ctx, item.Key, err); err != nil {
			return err
		}
	}
	return nil
}

// withValue calls use with a value that last had the given length.
func (s *saver) withValue(ctx context.Context, key string, length int, use func([]byte) error) error {
	for length <= heapLimit || !s.mapped {
		err := s.alone.lend(length, func(memory []byte) (err error) {
			if length, err = s.pool.GetDirect(ctx, key, memory); err != nil {
				return err
			}
			return use(memory[:length])
		})
		if !errors.Is(err, mcas.ErrInsufficientBuffer) {
			return err
		}
		length += length / 4 // To overtake a value that keeps growing.
	}
	view, err := s.pool.View(ctx, key)
	if err != nil {
		return err
	}
	// Only a clean close shows that the bytes held still.
	err = use(view.Bytes())
	return cmp.Or(view.Close(ctx), err)
}

// keyError names the key at which a copy failed, so that its user can deal with that one.
func keyError(key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("key %s: %w", status.Quote(key), err)
}

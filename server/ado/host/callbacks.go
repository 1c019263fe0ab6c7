package host

import (
	"encoding/json"
	"errors"
	"iter"
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
)

func (w *work) held(key string) *value {
	if w.target != nil && string(w.key) == key {
		return w.target
	}
	return w.others[key]
}

func (w *work) checkSize(size int) error {
	switch poolSize := w.host.setup.Pool.Size; {
	case size < 0:
		return status.Errorf(status.Invalid, "a size cannot be negative, as %d is", size)
	case int64(size) > poolSize:
		return status.Errorf(status.PoolFull, "%d bytes are more than the pool's %d; grow the pool", size, poolSize)
	}
	return nil
}

func errNoKey(key string) error {
	if wire.IsMemoryKey(key) {
		return status.Errorf(status.KeyNotFound, "that memory is not allocated")
	}
	return status.Errorf(status.KeyNotFound, "there is no key %s", status.Quote(key))
}

func linkFlags(flags ado.OpenFlag, allowed ado.OpenFlag) (converted link.Flags, err error) {
	if flags&^allowed != 0 {
		return 0, status.Errorf(status.Invalid, "the flags %#x do not apply to this call", uint32(flags&^allowed))
	}
	for flag, same := range map[ado.OpenFlag]link.Flags{ado.ReadOnly: link.ReadOnly, ado.CreateOnly: link.CreateOnly, ado.KeepLocked: link.KeepLocked} {
		if flags&flag != 0 {
			converted |= same
		}
	}
	return converted, nil
}

func (w *work) Create(key string, size int, flags ado.OpenFlag) (ado.Value, error) {
	converted, err := linkFlags(flags, ado.CreateOnly|ado.KeepLocked)
	if err == nil {
		err = w.checkSize(size)
	}
	if err != nil {
		return nil, err
	}
	v, err := w.open(key, converted|link.Create, size)
	return live(v), err
}

func (w *work) Open(key string, flags ado.OpenFlag) (ado.Value, error) {
	converted, err := linkFlags(flags, ado.ReadOnly|ado.KeepLocked)
	if err != nil {
		return nil, err
	}
	v, err := w.open(key, converted, 0)
	return live(v), err
}

func (w *work) open(key string, flags link.Flags, size int) (*value, error) {
	if len(key) > wire.MaxKey {
		return nil, status.Errorf(status.TooLarge, "a key of %d bytes is over the limit of %d", len(key), wire.MaxKey)
	}
	if v := w.held(key); v != nil {
		return w.reopen(v, flags, size)
	}
	v := &value{key: []byte(key)}
	if err := w.lock(v.key, flags, size); err != nil {
		return nil, err
	}
	w.add(v)
	if err := w.receive(v, w.host.shard.message.Size); err != nil {
		v.ended = true
		w.release(v)
		return nil, err
	}
	return v, nil
}

func (w *work) lock(key []byte, flags link.Flags, size int) error {
	err := w.ask(link.Header{Kind: link.Open, Flags: flags, Length: uint64(size)}, key, nil)
	if status.Of(err) == status.KeyNotFound {
		return errNoKey(string(key))
	}
	if err == nil && flags&link.KeepLocked != 0 {
		w.host.kept[string(key)] = true
	}
	return err
}

// reopen opens a key that the call has locked already, and may have changed.
func (w *work) reopen(v *value, flags link.Flags, size int) (*value, error) {
	writing := flags&link.ReadOnly == 0
	switch {
	case v.erased && flags&link.Create == 0:
		return nil, errNoKey(string(v.key))
	case !v.erased && flags&link.CreateOnly != 0:
		return nil, status.Errorf(status.KeyExists, "key %s exists already", status.Quote(string(v.key)))
	case writing && v == w.target && !v.writable:
		return nil, v.checkWritable()
	case writing && !v.writable || flags&link.KeepLocked != 0:
		if err := w.lock(v.key, flags&(link.ReadOnly|link.KeepLocked)|link.LockOnly|link.Create, 0); err != nil {
			return nil, err
		}
	}
	if v.erased {
		bytes, err := w.arena.zeros(size)
		if err != nil {
			return nil, err
		}
		v.bytes, v.erased, v.whole = bytes, false, true
	}
	v.ended, v.unlocking, v.reopened, v.writable = false, false, true, v.writable || writing
	return v, nil
}

func (w *work) Erase(key string) error {
	v, err := w.open(key, link.LockOnly, 0)
	if err != nil {
		return err
	}
	v.leavePlace()
	v.bytes, v.committed, v.edits, v.whole, v.erased, v.ended = nil, nil, nil, false, true, true
	return nil
}

func (w *work) Unlock(key string) error {
	v := w.held(key)
	switch {
	case v == nil && w.host.kept[key]:
		w.release(&value{key: []byte(key)})
	case v == nil || v.unlocking:
		return status.Errorf(status.Invalid, "key %s is not locked by this plugin", status.Quote(key))
	case v.mayHaveChanged():
		v.ended, v.unlocking = true, true
		delete(w.host.kept, key)
		w.host.shard.begin(link.Header{Kind: link.Unlock, Flags: link.KeepLocked}, v.key)
	default:
		w.release(v)
	}
	return nil
}

func (w *work) release(v *value) {
	w.host.shard.begin(link.Header{Kind: link.Unlock}, v.key)
	w.host.shard.flush()
	v.leavePlace()
	if v.ended, v.bytes = true, nil; v == w.target {
		w.target = nil
	}
	delete(w.others, string(v.key))
	delete(w.host.kept, string(v.key))
}

func (w *work) Allocate(size int) (ado.Value, error) {
	for {
		if v, err := w.Create(wire.MemoryKey(pmem.Random()|1), size, ado.CreateOnly); !errors.Is(err, status.KeyExists) {
			return v, err
		}
	}
}

func (w *work) OpenMemory(id ado.MemoryID, flags ado.OpenFlag) (ado.Value, error) {
	return w.Open(wire.MemoryKey(uint64(id)), flags)
}

func (w *work) Free(id ado.MemoryID) error { return w.Erase(wire.MemoryKey(uint64(id))) }

func (w *work) Iterate(period ado.Period) iter.Seq2[ado.Reference, error] {
	return func(yield func(ado.Reference, error) bool) {
		var batches arena
		defer batches.close()
		if err := w.list(period, &batches, func(r ado.Reference) bool { return yield(r, nil) }); err != nil {
			yield(ado.Reference{}, err)
		}
	}
}

func (w *work) References(period ado.Period) (references []ado.Reference, err error) {
	err = w.list(period, &w.arena, func(r ado.Reference) bool {
		references = append(references, r)
		return true
	})
	return references, err
}

// list visits keys until visit returns false. What it shows lasts for one step, unless memory is the call's.
func (w *work) list(period ado.Period, memory *arena, visit func(ado.Reference) bool) error {
	c, passing := &w.host.shard, memory != &w.arena
	times := link.Period{From: unixNano(period.From, math.MinInt64), To: unixNano(period.To, math.MaxInt64)}.Append(nil)
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		if err := w.ask(link.Header{Kind: link.List, Offset: cursor}, nil, times); err != nil {
			return err
		}
		if passing {
			memory.reset()
		}
		batch, err := memory.zeros(int(c.message.Size))
		if err != nil {
			c.skip(c.message.Size)
			return err
		}
		c.read(batch)
		for cursor = c.message.Offset; len(batch) > 0; {
			var listed link.Listed
			listed, batch = link.CutListed(batch)
			if goOn, err := w.show(&listed, passing, visit); !goOn {
				return err
			}
		}
	}
	return nil
}

func (w *work) show(listed *link.Listed, passing bool, visit func(ado.Reference) bool) (goOn bool, err error) {
	reference := ado.Reference{Key: string(listed.Key), Value: listed.Value, Written: time.Unix(0, listed.UnixNano)}
	if listed.HasValue {
		return visit(reference), nil
	}
	wasHeld := w.held(reference.Key) != nil || w.host.kept[reference.Key]
	v, err := w.open(reference.Key, link.ReadOnly, 0)
	if err != nil {
		return status.Of(err) == status.KeyNotFound, err
	}
	reference.Value = v.Bytes()
	if goOn = visit(reference); passing && !wasHeld && !v.reopened && w.held(reference.Key) == v {
		w.release(v)
	}
	return goOn, nil
}

// unixNano stops at the ends of what nanoseconds can count.
func unixNano(t time.Time, open int64) int64 {
	if t.IsZero() {
		return open
	}
	return int64(t.Sub(time.Unix(0, 0)))
}

func (w *work) Find(expression string, position int64) (string, int64, error) {
	if position < 0 {
		return "", 0, status.Errorf(status.Invalid, "a position cannot be negative, as %d is", position)
	}
	if len(expression) > link.MaxText {
		return "", 0, status.Errorf(status.TooLarge, "an expression of %d bytes is over the limit of %d", len(expression), link.MaxText)
	}
	if err := w.ask(link.Header{Kind: link.Find, Offset: uint64(position)}, nil, []byte(expression)); err != nil {
		return "", 0, err
	}
	return string(w.host.shard.key), int64(w.host.shard.message.Offset), nil
}

func (w *work) PoolInfo() (info ado.PoolInfo, err error) {
	if err = w.ask(link.Header{Kind: link.Info}, nil, nil); err == nil {
		err = json.Unmarshal(w.host.shard.payload(), &info)
		info.Name = w.host.setup.Pool.Name
	}
	return info, err
}

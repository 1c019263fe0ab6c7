package shard

import (
	"context"
	"hash/crc32"
	"io"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// This is how a backup takes its primary's records. Here a Range's Value is only the bytes that have changed.

// Apply makes writes with values of at most wire.InlineLimit bytes, in order, and waits until the copy is durable.
// It returns how many it has made.
func (r *Replica) Apply(ctx context.Context, records []backlog.Record) (done int, _ error) {
	err := r.run(ctx, func(p *pool) error {
		for ; done < len(records); done++ {
			if err := p.follow(&records[done]); err != nil {
				return err
			}
		}
		if p.store.Advance(); p.store.Durable() < p.store.Newest() {
			return store.ErrAgain
		}
		return nil
	})
	return done, err
}

func (p *pool) follow(record *backlog.Record) (err error) {
	write := store.Write{UnixNano: record.UnixNano}
	switch record.Kind {
	case backlog.Set:
		if len(record.Value) > wire.InlineLimit || crc32.ChecksumIEEE(record.Value) != record.CRC32 {
			return store.DamagedValue(record.Key)
		}
		err = p.store.Put(record.Key, record.Value, write)
	case backlog.Erase:
		if err = p.store.Erase(record.Key); status.Of(err) == status.KeyNotFound {
			return nil
		}
	case backlog.Rename:
		if err = p.store.Rename(record.From, record.Key, write); err == nil {
			p.noteChange(record.From)
		}
	default:
		return wire.Malformed("a record of kind %d", record.Kind)
	}
	if err == nil {
		p.noteChange(record.Key)
	}
	return err
}

// Receive makes a Set or a Range whose Length bytes come from a stream. If it fails with status.PoolFull and has
// read nothing, it can be repeated. The write is durable after the next Apply.
func (r *Replica) Receive(ctx context.Context, record *backlog.Record, from io.Reader) (started bool, _ error) {
	if record.Kind != backlog.Set && record.Kind != backlog.Range {
		return false, wire.Malformed("a streamed record of kind %d", record.Kind)
	}
	var value store.Upload
	write := store.Write{UnixNano: record.UnixNano}
	if err := r.run(ctx, func(p *pool) (err error) {
		if value, err = p.store.Reserve(nil, record.Length, write); err == nil {
			p.users++
		}
		return err
	}); err != nil {
		return false, err
	}
	defer r.shard.run(context.Background(), func() error { //nolint:errcheck // A shard that has stopped needs no tidying.
		if r.pool.users--; value != nil {
			value.Abort()
		}
		return nil
	})
	var crc uint32
	buffer := make([]byte, min(record.Length, bytesPerTurn))
	for left := record.Length; left > 0; {
		piece := buffer[:min(left, uint64(len(buffer)))]
		if _, err := io.ReadFull(from, piece); err != nil {
			return true, err
		}
		left, crc = left-uint64(len(piece)), crc32.Update(crc, crc32.IEEETable, piece)
		if err := r.run(ctx, func(*pool) error {
			for n := 0; len(piece) > 0; piece = piece[n:] {
				n = copy(value.Buffer(), piece)
				value.Advance(n)
			}
			return nil
		}); err != nil {
			return true, err
		}
	}
	return true, r.run(ctx, func(p *pool) (err error) {
		switch {
		case record.Kind == backlog.Range && !value.Patching() && p.store.Latest(record.Key, &r.shard.value) == nil && p.store.Viewed(r.shard.value.Offset):
			// Waiting would hold up all the partition's writes. Catching up brings the whole value, in new space.
			err = status.Errorf(status.Fail, "a client still has a view of key %s here", status.Quote(string(record.Key)))
		case record.Kind == backlog.Range:
			err = value.PutRange(record.Key, record.Offset, write)
		case crc != record.CRC32:
			err = store.DamagedValue(record.Key)
		default:
			err = value.Put(record.Key, write)
		}
		if err == nil {
			value = nil
			p.noteChange(record.Key)
		}
		return err
	})
}

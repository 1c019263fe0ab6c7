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
// With the last it stores progress, unless that is nil. It returns how many it has made.
func (r *Replica) Apply(ctx context.Context, records []backlog.Record, progress *Progress) (done int, _ error) {
	err := r.run(ctx, func(p *pool) error {
		for ; done < len(records); done++ {
			if err := r.shard.follow(p, &records[done]); err != nil {
				return err
			}
		}
		if progress != nil {
			p.setProgress(*progress)
		}
		if p.store.Advance(); p.store.Durable() < p.store.Newest() {
			return store.ErrAgain
		}
		return nil
	})
	return done, err
}

func (s *Shard) follow(p *pool, record *backlog.Record) (err error) {
	write := store.Write{UnixNano: record.UnixNano}
	switch record.Kind {
	case backlog.Set:
		switch {
		case len(record.Value) > wire.InlineLimit:
			return wire.Malformed("a record with a value of %d bytes", len(record.Value))
		case crc32.ChecksumIEEE(record.Value) != record.CRC32:
			err = s.followDamaged(p, *record)
		default:
			err = p.store.Put(record.Key, record.Value, write)
		}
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

func (s *Shard) followDamaged(p *pool, record backlog.Record) error {
	record.Length = uint64(len(record.Value))
	value, err := p.store.Reserve(nil, record.Length, store.Write{})
	if err != nil {
		return err
	}
	fill(value, record.Value)
	used, err := s.putDamaged(p, &record, value)
	if !used {
		value.Abort()
	}
	return err
}

// Receive makes a Set or a Range whose Length bytes come from a stream. If it fails with status.PoolFull and has
// read nothing, it can be repeated. The write is durable after the next Apply.
func (r *Replica) Receive(ctx context.Context, record *backlog.Record, from io.Reader) (started bool, _ error) {
	if record.Kind != backlog.Set && record.Kind != backlog.Range {
		return false, wire.Malformed("a streamed record of kind %d", record.Kind)
	}
	write := store.Write{UnixNano: record.UnixNano}
	return r.upload(ctx, record.Length, from, func(p *pool, value store.Upload, crc uint32) (used bool, err error) {
		switch {
		case record.Kind == backlog.Range && record.RangeCRC32 != 0 && crc != record.RangeCRC32:
			err = store.DamagedValue(record.Key)
		case record.Kind == backlog.Range && !value.Patching() && p.store.Latest(record.Key, &r.shard.value) == nil && p.store.Viewed(r.shard.value.Offset):
			// Waiting would hold up all the partition's writes. Catching up brings the whole value, in new space.
			err = status.Errorf(status.Fail, "a client still has a view of key %s here", status.Quote(string(record.Key)))
		case record.Kind == backlog.Range:
			err = value.PutRange(record.Key, record.Offset, write)
			used = err == nil
		case crc != record.CRC32:
			used, err = r.shard.putDamaged(p, record, value)
		default:
			err = value.Put(record.Key, write)
			used = err == nil
		}
		if used {
			p.noteChange(record.Key)
		}
		return used, err
	})
}

// upload reads size bytes into new space, and then calls finish with them and their checksum, on the shard's thread,
// until that returns something other than store.ErrAgain. It reports whether it has begun to read.
func (r *Replica) upload(ctx context.Context, size uint64, from io.Reader,
	finish func(p *pool, value store.Upload, crc uint32) (used bool, err error),
) (started bool, _ error) {
	var value store.Upload
	var used bool
	if err := r.run(ctx, func(p *pool) (err error) {
		if value, err = p.store.Reserve(nil, size, store.Write{}); err == nil {
			p.users++
		}
		return err
	}); err != nil {
		return false, err
	}
	defer r.shard.run(context.Background(), func() error { //nolint:errcheck // A shard that has stopped needs no tidying.
		r.pool.users--
		if !used {
			value.Abort()
		}
		return nil
	})
	var crc uint32
	buffer := make([]byte, min(size, bytesPerTurn))
	for left := size; left > 0; {
		piece := buffer[:min(left, uint64(len(buffer)))]
		if _, err := io.ReadFull(from, piece); err != nil {
			return true, err
		}
		left, crc = left-uint64(len(piece)), crc32.Update(crc, crc32.IEEETable, piece)
		if err := r.run(ctx, func(*pool) error {
			fill(value, piece)
			return nil
		}); err != nil {
			return true, err
		}
	}
	return true, r.run(ctx, func(p *pool) (err error) {
		used, err = finish(p, value, crc)
		return err
	})
}

func fill(value store.Upload, with []byte) {
	for len(with) > 0 {
		n := copy(value.Buffer(), with)
		value.Advance(n)
		with = with[n:]
	}
}

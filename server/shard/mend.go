package shard

import (
	"bytes"
	"context"
	"io"
	"maps"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// Peers are the other copies of a replica's partition.
type Peers interface {
	// Mend has a damaged value replaced with one of theirs, by Replica.Restore. It blocks.
	Mend(damaged Stamp) error
	// Rebuild has the whole copy made again from them, and reports whether there are any. It does not block.
	Rebuild() bool
	// Reserve has the backups reserve the space to grow to size. It and release may block.
	Reserve(ctx context.Context, size uint64) (release func(), err error)
}

// SetPeers does not block.
func (r *Replica) SetPeers(peers Peers) {
	r.shard.post(func() bool {
		if r.pool.replica != nil { // It is not, if the pool could not be opened.
			r.pool.replica.peers = peers
		}
		return true
	})
}

const (
	maxMending = 4 // values of one copy at once
	// Readers of a value that no copy could mend get their error at once for this long.
	mendAgainAfter = 5 * time.Second
)

// mending has a copy's damaged values that are being fetched, or could not be.
type mending struct {
	// overtaken has the keys that are being fetched, and is true for one that has been written since.
	overtaken map[string]bool
	retryAt   map[uint64]time.Duration // by the value's ID
}

func (m *mending) noteChange(key []byte) {
	if _, underWay := m.overtaken[string(key)]; underWay {
		m.overtaken[string(key)] = true
	}
}

// isInFlight reports whether this is a primary whose backups may lack its last write of key.
func (r *replica) isInFlight(key []byte) bool {
	return r.backlog != nil && !r.backlog.Ended() && *r.lastWrite(key) > r.backlog.Committed()
}

// mend sees to it that a damaged value is replaced with another copy's, and reports whether that is under way.
func (s *Shard) mend(p *pool, key []byte, value *store.Value) (underWay bool) {
	r, id := p.replica, value.ID()
	m := &r.mending
	if r.peers == nil || s.now < m.retryAt[id] {
		return false
	}
	if _, started := m.overtaken[string(key)]; started || r.isInFlight(key) || len(m.overtaken) >= maxMending {
		return true
	}
	if m.overtaken == nil {
		m.overtaken, m.retryAt = map[string]bool{}, map[uint64]time.Duration{}
	}
	m.overtaken[string(key)] = false
	damaged := stampOf(bytes.Clone(key), value)
	s.inBackground(func() error { return r.peers.Mend(damaged) }, func(err error) {
		overtaken := m.overtaken[string(damaged.Key)]
		delete(m.overtaken, string(damaged.Key))
		if err == nil || overtaken {
			return
		}
		s.mendWarnings.warn(s.logOf(p).With("key", string(damaged.Key)), "a damaged value cannot be mended from another copy", err)
		if len(m.retryAt)%1024 == 0 {
			maps.DeleteFunc(m.retryAt, func(_ uint64, at time.Duration) bool { return at < s.now })
		}
		m.retryAt[id] = s.now + mendAgainAfter
	})
	return true
}

// rebuild gives up a copy whose table is damaged, and reports whether others can take its place.
func (r *replica) rebuild() bool {
	if r.peers == nil || !r.peers.Rebuild() {
		return false
	}
	if r.backlog != nil {
		r.backlog.End()
	}
	return true
}

// Lend calls use with a key's value, which stays as it is meanwhile. The value is not verified. A primary waits until
// its backups have the same write, since a stamp alone cannot tell the values of one batch apart.
func (r *Replica) Lend(ctx context.Context, key []byte, use func(Stamp, []byte) error) error {
	var stamp Stamp
	var lent []byte
	var held pin
	err := r.run(ctx, func(p *pool) error {
		if p.replica.isInFlight(key) {
			return store.ErrAgain
		}
		value := &r.shard.value
		if err := p.store.Latest(key, value); err != nil {
			return err
		}
		stamp, lent = stampOf(key, value), value.Bytes
		if len(lent) <= wire.InlineLimit {
			lent = bytes.Clone(lent)
		} else {
			held = newPin(p, value.Offset, false)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if held.pool != nil {
		defer r.shard.post(func() bool {
			held.end()
			return true
		})
	}
	return pmem.Guard(func() error { return use(stamp, lent) })
}

// Restore replaces a damaged value with bytes from a stream, if they fit the good stamp. It is no write, and the other
// copies do not hear of it. A key that has been written meanwhile is left alone.
func (r *Replica) Restore(ctx context.Context, damaged, good Stamp, from io.Reader) error {
	s := r.shard
	_, err := r.upload(ctx, uint64(good.Length), from, func(p *pool, value store.Upload, arrived uint32) (used bool, _ error) {
		if arrived != good.CRC32 {
			return false, status.Errorf(status.Corrupt, "it is damaged there too")
		}
		err := p.store.Latest(damaged.Key, &s.value)
		switch {
		case p.replica.mending.overtaken[string(damaged.Key)]:
			return false, nil
		case status.Of(err) == status.KeyNotFound || err == nil && !damaged.matches(&s.value):
			return false, nil
		case err != nil:
			return false, err
		}
		if err := s.replaceDamaged(p, damaged.Key, s.value.Offset, value, good.UnixNano); err != nil {
			return false, err
		}
		s.stats.mended++
		s.logOf(p).Info("mended a damaged value from another copy", "key", string(damaged.Key))
		return true, nil
	})
	if err == nil {
		_, err = r.Apply(ctx, nil, nil)
	}
	return err
}

// replaceDamaged keeps the old value's space while plugin calls hold its key. It cannot wait for them instead, since
// one may be waiting for the mend.
func (s *Shard) replaceDamaged(p *pool, key []byte, oldOffset uint64, value store.Upload, unixNano int64) error {
	locks, write := keeper{s, p}, store.Write{UnixNano: unixNano}
	if oldOffset == 0 || !locks.Holds(key) {
		return value.Put(key, write)
	}
	held := newPin(p, oldOffset, false)
	if err := value.Put(key, write); err != nil {
		held.end()
		return err
	}
	s.post(func() bool {
		if p.broken == nil && locks.Holds(key) {
			return false
		}
		held.end()
		return true
	})
	return nil
}

// putDamaged takes a value that has rotted on the primary. Refusing it would leave all the other keys a copy short.
// It keeps its checksum, so it reads as damaged here too, until it is mended or overwritten.
func (s *Shard) putDamaged(p *pool, record *backlog.Record, value store.Upload) (used bool, _ error) {
	if !record.Resent {
		return false, store.DamagedValue(record.Key)
	}
	sent := Stamp{record.Key, int(record.Length), record.CRC32, record.UnixNano}
	if p.store.Latest(record.Key, &s.value) == nil && sent.matches(&s.value) { // This copy's own may be good.
		return false, nil
	}
	value.SetChecksum(record.CRC32)
	if err := value.Put(record.Key, store.Write{UnixNano: record.UnixNano}); err != nil {
		return false, err
	}
	if p.store.Latest(record.Key, &s.value) == nil {
		_ = s.damaged(p, record.Key, &s.value) // Nobody is reading it.
	}
	return true, nil
}

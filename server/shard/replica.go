package shard

import (
	"context"
	"errors"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/placement"
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
	"github.com/mcas-go/mcas/server/store/catalog"
)

// Replica is a shard's copy of a replicated partition, for other goroutines. Its calls block.
type Replica struct {
	label ReplicaLabel
	shard *Shard
	pool  *pool
}

// ReplicaLabel is what does not change about a copy while the server runs.
type ReplicaLabel struct {
	Name, Owner string
	Part        placement.Part
	// Identity tells this copy from any other that the shard has had, though not from a copy of its files. It is 0
	// if the copy cannot be opened.
	Identity uint64
	// Unsynced is set if it may have lost acknowledged writes when the machine went down.
	Unsynced bool
}

// Label describes the copy. It does not block.
func (r *Replica) Label() ReplicaLabel { return r.label }

func (s *Shard) exposeReplica(p *pool) *Replica {
	label := ReplicaLabel{Name: p.name, Owner: p.owner, Part: p.part, Unsynced: p.unsynced}
	if p.broken == nil {
		label.Identity = p.store.Info().Identity
	}
	return &Replica{label: label, shard: s, pool: p}
}

// Replicas returns the copies that the shard has found in its storage. It comes before Run.
func (s *Shard) Replicas() (replicas []*Replica) {
	for _, p := range s.pools {
		if p.part.Replicas > 0 {
			replicas = append(replicas, s.exposeReplica(p))
		}
	}
	return replicas
}

// detached runs prepare on the shard's thread, then its work on another, and then its finish on the shard's.
func (s *Shard) detached(ctx context.Context, prepare func() (work func() error, finish func(error), err error)) error {
	var result *outcome
	return s.run(context.WithoutCancel(ctx), func() error {
		if result == nil {
			work, finish, err := prepare()
			if isAgain(err) && ctx.Err() != nil {
				return context.Cause(ctx)
			} else if err != nil || work == nil {
				return err
			}
			result = new(outcome)
			s.inBackground(work, func(err error) {
				finish(err)
				*result = outcome{done: true, err: err}
			})
		}
		if !result.done {
			return store.ErrAgain
		}
		return result.err
	})
}

// CreateReplica makes an empty copy.
func (s *Shard) CreateReplica(ctx context.Context, label pmem.Label, size, expectedCount uint64) (r *Replica, _ error) {
	stem := catalog.PartStem(label.Name, label.Part)
	err := s.detached(ctx, func() (func() error, func(error), error) {
		size, err := poolSize(size)
		if err != nil {
			return nil, nil, err
		}
		switch p := s.pools[stem]; {
		case p == nil:
		case p.changing || p.part.Replicas > 0:
			return nil, nil, status.Errorf(status.PoolExists, "the shard still has a copy of another pool that is called %s", status.Quote(label.Name))
		default:
			return nil, nil, status.Errorf(status.IO,
				"%q is in the way: it is damaged, or of another pool; stop the server, move that file and its log away, and start it", p.entry.Path())
		}
		work, finish, err := s.prepareCreation(label, size, expectedCount)
		return work, func(err error) {
			if finish(err); err == nil {
				r = s.exposeReplica(s.pools[stem])
			}
		}, err
	})
	if err != nil {
		return nil, err
	}
	return r, nil
}

// run is Shard.run for work on a copy that takes writes.
func (r *Replica) run(ctx context.Context, work func(p *pool) error) error {
	return r.shard.run(ctx, func() error {
		p := r.pool
		if p.broken != nil {
			return p.broken
		} else if p.store.Fault() != nil {
			return p.refusal()
		}
		r.shard.touching = p
		err := work(p)
		r.shard.setWorking(p)
		return err
	})
}

// Fault returns why the copy takes no more writes, or nil. One sync may take as long as patience.
func (r *Replica) Fault(ctx context.Context, patience time.Duration) error {
	return r.run(ctx, func(p *pool) error {
		if p.syncingSince != 0 && r.shard.now-p.syncingSince > patience {
			return errors.New("its storage does not answer")
		}
		if b := p.replica.backlog; b != nil && b.Ended() {
			return errors.New("its backlog has ended")
		}
		return nil
	})
}

// Drop wipes and removes the copy, once nobody reads it. Its clients are sent elsewhere from now on.
func (r *Replica) Drop(ctx context.Context) error {
	return r.shard.detached(ctx, func() (func() error, func(error), error) {
		p := r.pool
		if p.broken = wire.Moved; p.plugins != nil {
			p.plugins.wake() // to end the host
		}
		if p.users > 0 || p.changing {
			return nil, nil, store.ErrAgain
		}
		work, finish := r.shard.prepareDeletion(p)
		return work, finish, nil
	})
}

// Lead makes the copy the primary, and returns its backlog. Clients are served once that says so.
func (r *Replica) Lead(ctx context.Context, term backlog.Term) (*backlog.Backlog, error) {
	b := backlog.New(term, r.shard.ring)
	return b, r.shard.run(ctx, func() error {
		p := r.pool
		if p.broken != nil {
			return p.broken
		} else if p.fault == nil && p.durable < p.store.Newest() { // Reads must see all that it has taken as a backup.
			r.shard.setWorking(p)
			return store.ErrAgain
		}
		p.replica.backlog = b
		clear(p.replica.written[:])
		return nil
	})
}

// Drain waits until every write that the primary has begun is on all its copies. It must have stopped serving.
func (r *Replica) Drain(ctx context.Context) error {
	return r.run(ctx, func(p *pool) error {
		if b := p.replica.backlog; len(p.replica.ranges) > 0 || b.Committed() < b.Newest() || p.durable < p.store.Newest() {
			return store.ErrAgain
		}
		return nil
	})
}

// Resign undoes Lead, once the backlog has ended.
func (r *Replica) Resign() {
	_ = r.shard.run(context.Background(), func() error { // A shard that has stopped serves nobody either.
		if len(r.pool.replica.ranges) > 0 && r.pool.fault == nil {
			for _, c := range r.shard.conns {
				if u, uploads := c.job.(*upload); uploads && u.pool == r.pool {
					c.close()
				}
			}
		}
		r.pool.replica.backlog = nil
		return nil
	})
}

// Stamp describes a key's value briefly. Copies that have had the same writes agree on it.
type Stamp struct {
	Key      []byte
	Length   int
	CRC32    uint32
	UnixNano int64
}

func stampOf(key []byte, value *store.Value) Stamp {
	return Stamp{key, len(value.Bytes), value.CRC32(), value.UnixNano}
}

func (s *Stamp) matches(value *store.Value) bool {
	return len(value.Bytes) == s.Length && value.UnixNano == s.UnixNano && value.CRC32() == s.CRC32
}

// Hash tells keys apart for good.
func (s *Stamp) Hash() xxh3.Uint128 { return xxh3.Hash128(s.Key) }

// Inventory calls visit with all keys, some at a time. One that exists throughout comes at least once.
func (r *Replica) Inventory(ctx context.Context, visit func([]Stamp) error) error {
	var after pmem.Ticket
	for cursor, first := uint64(0), true; first || cursor != 0; first = false {
		var stamps []Stamp
		err := r.run(ctx, func(p *pool) error {
			if after == 0 {
				after = p.store.Newest()
			}
			if p.durable < after { // A scan sees only what is durable.
				return store.ErrAgain
			}
			var err error
			cursor, err = p.store.Scan(cursor, func(key []byte) {
				stamp := Stamp{Key: append([]byte{}, key...), Length: -1} // It matches nothing, if the value is changing.
				if p.store.Latest(key, &r.shard.value) == nil {
					stamp = stampOf(stamp.Key, &r.shard.value)
				}
				stamps = append(stamps, stamp)
			})
			return err
		})
		if err == nil {
			err = visit(stamps)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Resend puts the primary's own state of each key in the backlog, unless the stamp matches it. With a reader, the
// records are for that alone, and wait for it so as to leave the backlog to the clients.
func (r *Replica) Resend(ctx context.Context, stamps []Stamp, reader *backlog.Reader) error {
	return r.run(ctx, func(p *pool) error {
		b, value := p.replica.backlog, &r.shard.value
		for ; len(stamps) > 0; stamps = stamps[1:] {
			if reader != nil && b.HalfFull() {
				return store.ErrAgain
			}
			theirs := &stamps[0]
			if p.store.Latest(theirs.Key, value) == nil && theirs.matches(value) {
				continue
			}
			if err := r.shard.record(p, theirs.Key, backlog.Record{Resent: true}.For(reader)); err != nil {
				return err
			}
		}
		return nil
	})
}

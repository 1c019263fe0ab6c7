package shard

import (
	"context"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// A pool grows in two phases. The first reserves quota and space, may fail, and can be undone. The second hands the
// space to the pool's heap, and is final. So many partitions and copies can grow together, or not at all.

// growth is a pool's space beyond its size.
type growth struct {
	// The reservations of a pool share one piece of space, as large as the largest of them. So a client that holds
	// one keeps no other client from growing the pool.
	reservations []*reservation
	// fileSize is the length of the pool's file. It is 0 until the pool's first reservation.
	fileSize uint64
	// prepared is the one step that the store is ready to take.
	prepared growthStep
}

type growthStep struct{ from, to uint64 }

// reservation keeps the quota and the space that a pool needs to grow to size. It belongs to the request that makes
// it, and after a wire.GrowReserve to that request's handle. On a backup it belongs to the caller of Replica.Reserve.
type reservation struct {
	shard *Shard
	pool  *pool
	size  uint64
	ended bool
	// onBackups is set once the backups have reserved the same.
	onBackups bool
	// releaseBackups, unless it is nil, stops the backups' reserving or gives back what they have. It does not block.
	releaseBackups func()
}

func (s *Shard) newReservation(p *pool, size uint64) *reservation {
	r := &reservation{shard: s, pool: p, size: size}
	p.growth.reservations = append(p.growth.reservations, r)
	p.growth.fileSize = max(p.growth.fileSize, p.size)
	return r
}

// end gives back whatever the pool has not grown into, and no other reservation needs. The receiver may be nil.
func (r *reservation) end() {
	if r == nil || r.ended {
		return
	}
	r.ended = true
	if r.releaseBackups != nil {
		r.releaseBackups()
	}
	g := &r.pool.growth
	g.reservations = slices.DeleteFunc(g.reservations, func(other *reservation) bool { return other == r })
	r.shard.trim(r.pool)
}

// neededSize returns how long the pool's file must be.
func (p *pool) neededSize() uint64 {
	size := p.size
	for _, r := range p.growth.reservations {
		size = max(size, r.size)
	}
	return size
}

// trim gives back the space and the quota that a pool does not need. If the pool's file is being changed, the end
// of that work calls it again.
func (s *Shard) trim(p *pool) {
	if p.changing || p.broken != nil {
		return
	}
	needed := p.neededSize()
	if p.growth.fileSize <= needed {
		_ = s.charge(p, needed) // It is no more than before.
		return
	}
	p.changing = true
	p.growth.prepared = growthStep{}
	s.inBackground(func() error { return p.store.ReleaseSpace(needed) }, func(err error) {
		p.changing = false
		if err != nil {
			s.logOf(p).Warn("cannot give back the space that was reserved for a growth; the next start tries again", "error", err)
			return
		}
		p.growth.fileSize = needed
		s.trim(p)
	})
}

// prepareGrowth gets a pool's store ready to grow to size. The caller runs work on another thread, and then finish
// on this one.
func (s *Shard) prepareGrowth(p *pool, size uint64) (work func() error, finish func(error)) {
	step, before := growthStep{p.size, size}, p.growth.fileSize
	p.changing = true
	work = func() error {
		err := p.store.PrepareGrowth(step.from, step.to)
		if err != nil {
			_ = p.store.ReleaseSpace(before) // If this fails too, the next start does it.
		}
		return err
	}
	return work, func(err error) {
		p.changing = false
		if err == nil {
			p.growth.prepared = step
			p.growth.fileSize = max(before, size)
		}
		s.trim(p) // The reservation may have ended meanwhile.
	}
}

func (p *pool) isPreparedFor(size uint64) bool { return p.growth.prepared == growthStep{p.size, size} }

// grow is the second phase, for a pool that is prepared.
func (p *pool) grow(size uint64) error {
	err := p.store.Grow(size)
	if err == nil {
		p.size = size
	}
	return err
}

// growPool serves wire.OpGrowPool. It is tried again after each piece of background work, and takes the next step.
func (c *conn) growPool(h *handle) error {
	p, phase := h.pool, c.request.Offset
	switch {
	case h.readOnly:
		return h.refuseWrite()
	case phase == wire.GrowRelease:
		return c.releaseGrowth(h)
	case phase != 0 && phase != wire.GrowReserve:
		return wire.Malformed("a growth has no phase %d", phase)
	case p.fault != nil:
		return p.fault
	}
	if c.reservation == nil {
		err := c.startGrowth(h)
		if err != nil {
			return err
		}
	}
	r := c.reservation
	if r.size > p.size {
		err := c.reserveGrowth(r)
		if err != nil {
			return err
		}
	}
	if phase == wire.GrowReserve {
		h.reservation.end()
		h.reservation, c.reservation = r, nil
		return c.succeed(0, nil)
	}
	return c.finishGrowth(r)
}

// startGrowth gives the request its reservation: the handle's, or a new one that has only the quota so far.
func (c *conn) startGrowth(h *handle) error {
	s, p := c.shard, h.pool
	size, err := poolSize(c.request.Size)
	switch {
	case err != nil:
		return err
	case h.reservation != nil && h.reservation.size == size:
		// Another client may have grown the pool further since then, which serves this one too.
		c.reservation, h.reservation = h.reservation, nil
		return nil
	case size < p.size:
		return status.Errorf(status.Invalid, "pool %s has %d bytes, and cannot shrink to %d", status.Quote(p.name), p.size, size)
	case size > p.size && p.replica != nil && p.replica.backlog.Shortage() != nil:
		return c.awaitCopies(p.replica.backlog.Shortage())
	case size > p.size && c.session.identity.Quota != 0 && !s.policy.Knows(p.owner):
		return status.Errorf(status.QuotaExceeded, "pool %s belongs to no identity, so one with a quota cannot grow it", status.Quote(p.name))
	}
	err = s.charge(p, max(size, p.charged))
	if err == nil {
		c.reservation = s.newReservation(p, size)
	}
	return err
}

// reserveGrowth returns nil once the backups and this shard have the space.
func (c *conn) reserveGrowth(r *reservation) error {
	p := r.pool
	switch {
	case !r.onBackups && p.replica != nil && p.replica.peers != nil:
		return c.reserveOnBackups(r)
	case p.changing:
		return store.ErrAgain
	case !p.isPreparedFor(r.size):
		return c.inBackground(c.shard.prepareGrowth(p, r.size))
	}
	return nil
}

func (c *conn) reserveOnBackups(r *reservation) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(c.request.TimeoutMS)*time.Millisecond)
	r.releaseBackups = cancel
	reserve := r.pool.replica.peers.Reserve
	var release func()
	return c.inBackground(func() (err error) {
		defer cancel()
		release, err = reserve(ctx, r.size)
		return err
	}, func(err error) {
		if err != nil {
			return
		}
		r.onBackups = true
		r.releaseBackups = func() { go release() }
		if r.ended {
			r.releaseBackups()
		}
	})
}

func (c *conn) finishGrowth(r *reservation) error {
	s, p := c.shard, r.pool
	if r.size > p.size {
		err := p.grow(r.size)
		if err != nil {
			s.setWorking(p)
			return err
		}
		if p.replica != nil {
			p.replica.backlog.Append(backlog.Record{Kind: backlog.Grow, Length: r.size})
		}
	}
	c.reservation = nil
	s.endOnceReplicated(r)
	c.hold(p)
	return c.succeed(0, nil)
}

// endOnceReplicated ends a reservation that has been used. The backups need theirs until they have grown too.
func (s *Shard) endOnceReplicated(r *reservation) {
	if !r.onBackups {
		r.end()
		return
	}
	b := r.pool.replica.backlog
	record := b.Newest()
	s.post(func() bool {
		done := b.Committed() >= record || b.Ended()
		if done {
			r.end()
		}
		return done
	})
}

// releaseGrowth answers once the space is back. It takes a handle without a reservation calmly, because a client may
// have to repeat itself.
func (c *conn) releaseGrowth(h *handle) error {
	h.reservation.end()
	h.reservation = nil
	if h.pool.changing {
		return store.ErrAgain
	}
	return c.succeed(0, nil)
}

// abandonGrowth ends the reservation of a request that has failed, or whose client has hung up.
func (c *conn) abandonGrowth() {
	c.reservation.end()
	c.reservation = nil
}

// Reserve gets the space with which the copy can grow to size, and keeps it until release. That does not block, may
// be repeated, and takes nothing from a copy that has grown.
func (r *Replica) Reserve(ctx context.Context, size uint64) (release func(), err error) {
	size, err = poolSize(size)
	if err != nil {
		return nil, err
	}
	s := r.shard
	var reserved *reservation // Only the shard's thread uses it.
	release = func() {
		s.post(func() bool {
			reserved.end()
			return true
		})
	}
	err = r.run(ctx, func(p *pool) error {
		if size > p.charged { // The primary has checked its owner's quota.
			s.policy.Note(p.owner, size-p.charged)
			p.charged = size
		}
		reserved = s.newReservation(p, size)
		return nil
	})
	if err == nil {
		err = r.prepareGrowth(ctx, size)
	}
	if err != nil {
		release()
		return nil, err
	}
	return release, nil
}

func (r *Replica) prepareGrowth(ctx context.Context, size uint64) error {
	p := r.pool
	return r.shard.detached(ctx, func() (func() error, func(error), error) {
		switch {
		case p.broken != nil:
			return nil, nil, p.broken
		case size <= p.size:
			return nil, nil, nil
		case p.changing:
			return nil, nil, store.ErrAgain
		case p.isPreparedFor(size):
			return nil, nil, nil
		}
		work, finish := r.shard.prepareGrowth(p, size)
		return work, finish, nil
	})
}

// Grow makes the copy at least that large. It is durable after the next Apply.
func (r *Replica) Grow(ctx context.Context, size uint64) error {
	size, err := poolSize(size)
	if err != nil {
		return err
	}
	release, err := r.Reserve(ctx, size)
	if err != nil {
		return err
	}
	defer release()
	for {
		overtaken := false // by a reservation of another size, for which the store is now prepared instead
		err = r.run(ctx, func(p *pool) error {
			if size <= p.size {
				return nil
			}
			overtaken = p.changing || !p.isPreparedFor(size)
			if overtaken {
				return context.Cause(ctx)
			}
			return p.grow(size)
		})
		if err == nil && overtaken {
			err = r.prepareGrowth(ctx, size)
		}
		if err != nil || !overtaken {
			return err
		}
	}
}

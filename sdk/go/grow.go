package mcas

import (
	"cmp"
	"context"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// Grow enlarges the pool to size bytes, rounded up to a multiple of 32 MiB, while it is in use. A pool
// never shrinks: a smaller size than it has fails with ErrInvalid. If there is no room for one partition or
// copy, none grows. After an error with MayHaveBeenApplied, calling Grow again finishes the work.
func (p *Pool) Grow(ctx context.Context, size int64) error {
	if size <= 0 {
		return errorf(ErrInvalid, "a pool's size must be above zero, not %d", size)
	}
	if p.spread == nil {
		return p.control(ctx, growOp(0, uint64(size))).orNil()
	}
	count := uint64(len(p.spread.partitions))
	whole := p.client.begin(ctx)
	return p.spread.grow(&whole, (uint64(size)+count-1)/count).orNil()
}

// growOp returns a phase of a growth: wire.GrowReserve, wire.GrowRelease, or 0 for the growth itself.
func growOp(phase, size uint64) op {
	o := controlOp(wire.OpGrowPool, nil)
	o.offset, o.size = phase, size
	if phase == 0 {
		return o
	}
	return o.needing(wire.FeatureReserve)
}

// grow makes each partition that large, once all have reserved the space.
func (s *spread) grow(whole *call, size uint64) *Error {
	err := whole.refusal(s.pool)
	if err == nil {
		err = whole.await(s.growing)
	}
	if err != nil {
		return err
	}
	err = s.reserve(whole, size)
	if err == nil {
		err = s.growReserved(whole, size)
	}
	if err == nil {
		<-s.growing
		return nil
	}
	// A call that is canceled must return at once, so the release can outlast it.
	released := make(chan struct{}, 1)
	released <- struct{}{}
	go func() {
		s.releaseReserved()
		<-s.growing
		<-released
	}()
	_ = whole.await(released)
	return err
}

func (s *spread) reserve(whole *call, size uint64) *Error {
	errs, shared := make([]*Error, len(s.partitions)), *whole
	sideBySide(len(errs), func(i int) {
		own, ops := shared, []op{growOp(wire.GrowReserve, size)}
		_ = s.partitions[i].perform(&own, ops) // The op has it too.
		err := ops[0].err
		// A shard that cannot reserve gets its space when it grows.
		if err != nil && err.Status != ErrNotSupported {
			errs[i] = &Error{Status: err.Status, Message: err.Message} // A reservation in doubt has changed no pool.
		}
	})
	return cmp.Or(errs...)
}

func (s *spread) growReserved(whole *call, size uint64) *Error {
	err := s.askEach(whole, growOp(0, size), nil)
	if err == nil {
		return nil
	}
	return errorf(err.Status, "%s; some partitions of pool %s may have grown, so grow it again", err.Message, status.Quote(s.pool.name)).withUnknownOutcome()
}

// releaseReserved does not wait long for a shard that may be dead. Whatever stays reserved ends with its handle.
func (s *spread) releaseReserved() {
	const patience = 5 * time.Second
	ctx, cancel := context.WithTimeout(background, patience)
	defer cancel()
	sideBySide(len(s.partitions), func(i int) {
		open := s.partitions[i].acquire()
		if open == nil {
			return
		}
		defer open.releasePart()
		opened := open.opened.Load()
		if opened != nil {
			part := open.client.begin(ctx)
			_ = part.inSession(opened, growOp(wire.GrowRelease, 0))
		}
	})
}

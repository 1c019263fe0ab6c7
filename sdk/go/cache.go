package mcas

import (
	"context"
	"time"

	"github.com/mcas-go/mcas/internal/wire"
)

// MaxTTL is the longest time to live: about 139 years.
const MaxTTL = wire.MaxTTL * time.Millisecond

// A WriteFlag has a time to live in milliseconds above this many bits of flags.
const ttlShift = 16

// badTTL stands for a time to live that is not above zero.
const badTTL WriteFlag = 1 << (ttlShift - 1)

// Evict makes a new pool a cache: when it is full, it drops the values that were used least recently. Only such a
// pool has times to live and pins. If the pool exists and is no cache, the call fails with ErrInvalid.
func Evict() PoolOption { return func(o *poolOptions) { o.evict = true } }

// TTL makes a put's key expire after ttl, which must be above zero, rounded up to milliseconds. A put without it
// takes the key's time to live away.
func TTL(ttl time.Duration) WriteFlag {
	if ttl <= 0 {
		return badTTL
	}
	return WriteFlag(milliseconds(ttl)) << ttlShift
}

func milliseconds(d time.Duration) uint64 { return uint64((d-1)/time.Millisecond + 1) }

func (o *op) setTTL(ms uint64) {
	if o.offset = ms; ms > wire.MaxTTL {
		o.finish(errorf(ErrInvalid, "a time to live of %d ms is over the limit of %d", ms, uint64(wire.MaxTTL)))
	}
}

// SetTTL makes key expire after ttl, or never if that is 0.
func (p *Pool) SetTTL(ctx context.Context, key string, ttl time.Duration) error {
	switch {
	case ttl < 0:
		return errorf(ErrInvalid, "a time to live cannot be negative, as %v is", ttl)
	case ttl == 0:
		return p.mark(ctx, key, wire.MarkTTL, 0)
	}
	return p.mark(ctx, key, wire.MarkTTL, milliseconds(ttl))
}

// Pin keeps key from being evicted, until Unpin by any client. It still expires, and can be replaced and erased.
// Pins are durable, and are not counted.
func (p *Pool) Pin(ctx context.Context, key string) error { return p.mark(ctx, key, wire.MarkPin, 0) }

// Unpin undoes Pin.
func (p *Pool) Unpin(ctx context.Context, key string) error {
	return p.mark(ctx, key, wire.MarkUnpin, 0)
}

func (p *Pool) mark(ctx context.Context, key string, mark, ttl uint64) error {
	var ops [1]op
	ops[0].about(wire.OpMark, key)
	ops[0].size, ops[0].writes = mark, true
	ops[0].setTTL(ttl)
	return p.client.one(ctx, p, &ops).orNil()
}

// CountLeading returns how many of keys exist before the first that does not, in any pool. In a cache it counts as
// a use of each one that exists, so that they are likely to be there for the gets that follow.
func (p *Pool) CountLeading(ctx context.Context, keys []string) (count int, _ error) {
	var stop *Error // the first key's that has one
	err := p.inWindows(ctx, len(keys), func(o *op, i int) {
		o.about(wire.OpStat, keys[i])
		o.offset = 1
	}, func(o *op, _ int) {
		if stop == nil {
			if stop = o.err; stop == nil {
				count++
			}
		}
	})
	switch {
	case stop == nil:
		return count, err
	case stop.Status == ErrKeyNotFound:
		return count, nil
	}
	return 0, stop
}

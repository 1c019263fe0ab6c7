package shard

import (
	"bytes"
	"context"
	"os"
	"runtime"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

const (
	// A portion of the table, and each key outside it, count as this many bytes of values. A pool of small keys then
	// takes no more processor time than one of large values.
	costOfPortion = 2 << 20
	costOfKey     = 1 << 10
	// A value that takes longer to mend counts as still damaged.
	mendPatience = 30 * time.Second
)

// scrubber verifies a pool from another thread than the shard's, so that no client waits for its cold pages. It
// reads without pins, and goes back to the shard only for a value that seems damaged. Its owner counts among the
// pool's users while it reads.
type scrubber struct {
	shard *Shard
	pool  *pool
	// spend hears of the work that has been done, in bytes. It may wait, and its error ends the scrub.
	spend func(bytes int) error

	found     wire.Scrubbed
	uncounted uint64 // the bytes that the shard's statistics lack so far
}

// onShard runs work on the shard's thread, unless the pool is out of service.
func (r *scrubber) onShard(ctx context.Context, work func() error) error {
	return r.shard.run(ctx, func() error {
		r.shard.stats.scrubbedBytes += r.uncounted
		r.uncounted = 0
		if r.pool.broken != nil {
			return r.pool.broken
		}
		r.shard.touching = r.pool
		return work()
	})
}

// scrub verifies the keys from a position on, until the last or until enough holds for the position reached. It
// returns the position to go on from, or 0 after the last key.
func (r *scrubber) scrub(ctx context.Context, position uint64, enough func(position uint64) bool) (uint64, error) {
	var table []byte
	err := r.onShard(ctx, func() error {
		table = r.pool.store.TableAt(position)
		return nil
	})
	for err == nil {
		faultIn(table)
		var portion store.Portion
		err = r.onShard(ctx, func() error {
			portion = r.pool.store.Portion(position)
			table = r.pool.store.TableAt(portion.Next)
			r.noteFault(portion.Fault)
			return nil
		})
		if err == nil {
			position, err = r.verifyPortion(ctx, &portion, enough)
		}
		if err == nil && (position == 0 || enough(position)) {
			return position, r.onShard(ctx, func() error { return nil }) // That brings the statistics up to date.
		}
	}
	return 0, err
}

// faultIn reads a byte of each page. If that fails, the shard's thread meets the same fault and deals with it.
func faultIn(memory []byte) {
	_ = pmem.Guard(func() error {
		var sum byte
		for at := 0; at < len(memory); at += os.Getpagesize() {
			sum += memory[at]
		}
		runtime.KeepAlive(sum)
		return nil
	})
}

// noteFault runs on the shard's thread.
func (r *scrubber) noteFault(err error) {
	if err != nil {
		r.shard.noteTableDamage(r.pool, err)
		r.found.Fault = err.Error()
	}
}

func (r *scrubber) verifyPortion(ctx context.Context, portion *store.Portion, enough func(uint64) bool) (next uint64, _ error) {
	for i := range portion.Pairs {
		pair := &portion.Pairs[i]
		// Keys that share a position stay together, so that each step gets further than the one before.
		if i > 0 && pair.Position != portion.Pairs[i-1].Position && enough(pair.Position) {
			return pair.Position, nil
		}
		if err := r.verifyPair(ctx, pair); err != nil {
			return 0, err
		}
	}
	return portion.Next, r.spend(costOfPortion)
}

func (r *scrubber) verifyPair(ctx context.Context, pair *store.Pair) error {
	r.found.Keys++
	r.found.Bytes += uint64(len(pair.Value.Bytes))
	r.uncounted += uint64(len(pair.Value.Bytes))
	key, whole := wholeKey(pair)
	if !whole {
		return r.onShard(ctx, func() error {
			r.noteFault(r.pool.store.CheckKey(pair.Position))
			return nil
		})
	}
	if pair.Value.ID() == 0 && pair.IsKey == nil { // The table's own checksum has covered it.
		return nil
	}
	intact, err := isIntact(&pair.Value, r.spend)
	if err == nil && (!intact || pair.Damaged) {
		err = r.confirm(ctx, key)
	}
	if err != nil {
		return err
	}
	return r.spend(costOfKey + len(key))
}

// wholeKey returns a pair's key in memory that cannot change, and whether it passes its checksum.
func wholeKey(pair *store.Pair) (key []byte, whole bool) {
	if pair.IsKey == nil {
		return pair.Key, true
	}
	fault := pmem.Guard(func() error {
		key = bytes.Clone(pair.Key)
		return nil
	})
	return key, fault == nil && pair.IsKey(key)
}

// isIntact reads a whole value. One that the medium cannot deliver is damaged too, and the rest of its pool may
// well be sound.
func isIntact(value *store.Value, spend func(bytes int) error) (bool, error) {
	if value.Offset == 0 {
		return value.Intact(), nil
	}
	sum := checksum{value: *value}
	for !sum.finished() {
		var length int
		fault := pmem.Guard(func() error {
			length = sum.advance()
			return nil
		})
		if fault != nil {
			return false, nil //nolint:nilerr // The fault is the finding.
		}
		if err := spend(length); err != nil {
			return false, err
		}
	}
	return sum.matches(), nil
}

// confirm verifies a key's value as a client's read does, with a pin and at full speed, and deals with the result.
func (r *scrubber) confirm(ctx context.Context, key []byte) error {
	var value store.Value
	var held pin
	var result error
	err := r.onShard(ctx, func() error {
		err := r.pool.store.Get(key, &value)
		switch {
		case err != nil:
		case value.Offset != 0:
			held = newPin(r.pool, value.Offset, false)
		default:
			result = r.shard.judge(r.pool, key, &value, value.Intact())
		}
		return err
	})
	if held.pool != nil {
		result, err = r.judgePinned(ctx, key, &value, held)
	}
	if result != nil {
		r.found.Damage = append(r.found.Damage, wire.Damage{Key: string(key), Fate: r.fate(ctx, key, result)})
	}
	return unlessGone(err)
}

// judgePinned verifies a value and unpins it. The result is what a reader would get.
func (r *scrubber) judgePinned(ctx context.Context, key []byte, value *store.Value, held pin) (result, err error) {
	intact, err := isIntact(value, func(int) error {
		if r.shard.stopping.Load() {
			return errStopped
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = r.shard.run(ctx, func() error {
		if r.pool.broken == nil {
			r.shard.touching = r.pool
			result = r.shard.judge(r.pool, key, value, intact)
		}
		held.end()
		return r.pool.broken
	})
	return result, err
}

// unlessGone forgives a key that has been erased since it was listed, or whose entry will be reported by itself.
func unlessGone(err error) error {
	if code := status.Of(err); code == status.KeyNotFound || code == status.Corrupt {
		return nil
	}
	return err
}

// fate returns what becomes of a damaged value whose reader has got result. It waits for a mend.
func (r *scrubber) fate(ctx context.Context, key []byte, result error) wire.Fate {
	if status.Of(result) == status.KeyNotFound {
		return wire.Dropped
	}
	if !isAgain(result) {
		return wire.Remains
	}
	ctx, cancel := context.WithTimeout(ctx, mendPatience)
	defer cancel()
	err := r.onShard(ctx, func() error {
		var durable store.Value
		err := r.pool.store.Get(key, &durable)
		if err == nil && (r.pool.store.Damaged(durable.ID()) || durable.Offset == 0 && !durable.Intact()) {
			return r.shard.damaged(r.pool, key, &durable)
		}
		return err
	})
	if err == nil || status.Of(err) == status.KeyNotFound {
		return wire.Mended
	}
	return wire.Remains
}

// scrubStep answers OpScrub. The client repeats it with each next position, so the shard keeps nothing between.
type scrubStep struct {
	scrubber
	outcome
	cancel context.CancelFunc
}

func (c *conn) scrub(p *pool) error {
	const (
		stepTime   = 100 * time.Millisecond
		mostDamage = 64 // So many keys of the greatest length still fit a reply.
	)
	s, position, start := c.shard, c.request.Offset, time.Now()
	ctx, cancel := context.WithCancel(context.Background())
	j := &scrubStep{scrubber: scrubber{shard: s, pool: p}, cancel: cancel}
	j.spend = func(int) error { return ctx.Err() } // Closing the connection cancels it, also when the shard stops.
	enough := func(uint64) bool { return len(j.found.Damage) >= mostDamage || time.Since(start) > stepTime }
	p.users++
	s.inBackground(func() (err error) {
		j.found.Next, err = j.scrub(ctx, position, enough)
		return err
	}, func(err error) {
		p.users--
		j.outcome = outcome{done: true, err: err}
	})
	c.startJob(j)
	return nil
}

func (j *scrubStep) step(c *conn) bool {
	switch {
	case !j.done:
		return false
	case j.err != nil:
		c.fail(j.err, false)
	default:
		if j.found.Next == 0 {
			j.pool.scrubbedAt = time.Now()
		}
		_ = c.answer(&j.found)
	}
	c.endJob()
	return true
}

func (j *scrubStep) awaits() transport.Interest { return 0 }
func (j *scrubStep) end(*conn)                  { j.cancel() }

package shard

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
)

// Scrub says how a shard scrubs its pools of its own accord. The zero value does not.
type Scrub struct {
	BytesPerSecond int64
	// Interval is the least time from the start of one pass over a pool to the start of the next.
	Interval time.Duration
}

const (
	// The first pass leaves a server that has just started to its clients for this long.
	firstScrubAfter = time.Minute
	// Waking costs more than a short piece of work, so the patrol works ahead by this much and then sleeps.
	patrolBurst = time.Second
	// Each pool gets turns of this length, so that a small one need not wait days for a large one.
	patrolTurn = 10 * time.Second
)

// patrol is the scrub that runs in the background, on a goroutine of its own.
type patrol struct {
	Scrub
	shard *Shard
	debt  time.Duration // that the work so far must be slept off with
}

// scrubPass is the patrol's way through one pool. It starts at a random position and wraps around, so that a server
// which restarts more often than a pass takes does not verify the same keys each time.
type scrubPass struct {
	dueAt           time.Duration // of the next pass
	underWay        bool
	start, position uint64
	wrapped         bool
}

func (s *Shard) startPatrol() {
	if s.scrub.BytesPerSecond > 0 {
		s.inBackground((&patrol{Scrub: s.scrub, shard: s}).run, func(error) {})
	}
}

// run returns only when the shard stops.
func (w *patrol) run() error {
	for wait := min(w.Interval, firstScrubAfter); ; {
		err := w.sleep(wait)
		var due []*pool
		if err == nil {
			err = w.shard.run(context.Background(), func() error {
				due = w.duePools()
				return nil
			})
		}
		if err != nil {
			return err
		}
		for _, p := range due {
			w.takeTurn(p)
		}
		wait = 0
		if len(due) == 0 {
			wait = min(w.Interval, firstScrubAfter)
		}
	}
}

// duePools runs on the shard's thread. It starts the passes whose time has come, and returns all that are under way.
func (w *patrol) duePools() (due []*pool) {
	now := clock.Now()
	for _, p := range w.shard.pools {
		if p.store == nil || p.broken != nil {
			continue
		}
		if !p.pass.underWay && now >= p.pass.dueAt {
			start := rand.Uint64()
			p.pass = scrubPass{dueAt: now + w.Interval, underWay: true, start: start, position: start}
		}
		if p.pass.underWay {
			due = append(due, p)
		}
	}
	return due
}

// takeTurn scrubs some of a pool. That fails only if the pool is out of service or the shard stops, and both are
// reported elsewhere.
func (w *patrol) takeTurn(p *pool) {
	ctx, pass, end := context.Background(), &p.pass, clock.Now()+patrolTurn
	r := &scrubber{shard: w.shard, pool: p}
	using := false
	use := func() error {
		return r.onShard(ctx, func() error {
			p.users++
			using = true
			return nil
		})
	}
	letGo := func() {
		_ = w.shard.run(ctx, func() error { // A shard that has stopped needs no tidying.
			if using {
				p.users--
				using = false
			}
			return nil
		})
	}
	defer letGo()
	r.spend = func(bytes int) error {
		w.debt += time.Duration(float64(bytes) / float64(w.BytesPerSecond) * float64(time.Second))
		if w.debt < patrolBurst {
			return nil
		}
		letGo() // The pool can be deleted meanwhile.
		if err := w.sleep(0); err != nil {
			return err
		}
		return use()
	}
	if use() != nil {
		return
	}
	complete := func(position uint64) bool { return pass.wrapped && position >= pass.start }
	next, err := r.scrub(ctx, pass.position, func(position uint64) bool { return complete(position) || clock.Now() > end })
	if err != nil {
		return
	}
	_ = r.onShard(ctx, func() error { // as above
		if complete(next) || pass.wrapped && next == 0 {
			pass.underWay, p.scrubbedAt = false, time.Now()
		}
		pass.position, pass.wrapped = next, pass.wrapped || next == 0
		return nil
	})
}

// sleep waits for the debt and for extra, unless the shard stops.
func (w *patrol) sleep(extra time.Duration) error {
	timer := time.NewTimer(w.debt + extra)
	defer timer.Stop()
	w.debt = 0
	select {
	case <-timer.C:
		return nil
	case <-w.shard.tasks.ended:
		return errStopped
	}
}

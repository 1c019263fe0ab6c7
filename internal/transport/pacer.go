package transport

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/clock"
)

const (
	// Sleeping and being woken costs tens of microseconds, so a thread first waits awake for this long.
	awakeFor = 200 * time.Microsecond
	// A yield that takes this long has fed a thread that computes, and keeps the core for its whole slice.
	// A sleeper, on the other hand, takes the core back when it is woken. So yields stop for a while, and
	// the wait awake is cut short.
	longYield       = time.Millisecond
	penalty         = 20 // times what was lost
	longestPenalty  = 200 * time.Millisecond
	awakeWithRivals = 10 * time.Microsecond
)

// Pacer decides how a thread that polls shares its core. The zero value is ready.
type Pacer struct{ rivalsUntil time.Duration }

// AwakeFor returns how long to wait before sleeping.
func (p *Pacer) AwakeFor(now time.Duration) time.Duration {
	if now < p.rivalsUntil {
		return awakeWithRivals
	}
	return awakeFor
}

// Yield offers the core to other threads, unless that has lately been costly. It returns how long it took.
func (p *Pacer) Yield(now time.Duration) time.Duration {
	if now < p.rivalsUntil {
		return 0
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	took := clock.Now() - now
	if took > longYield {
		p.rivalsUntil = now + took + min(penalty*took, longestPenalty)
	}
	return took
}

package transport

import (
	"runtime"
	"time"
	"unsafe"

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
	// A peer that has just been woken is slow to answer. If that sent this thread to sleep too, the two
	// would go on waking each other for every request.
	wakingFactor = 8
)

// Pacer decides how a thread that polls shares its core. The zero value is ready.
type Pacer struct{ rivalsUntil, avoidAgain time.Duration }

// AwakeFor returns how long to wait before sleeping.
func (p *Pacer) AwakeFor(now time.Duration, peerIsWaking bool) time.Duration {
	period := awakeFor
	if now < p.rivalsUntil {
		period = awakeWithRivals
	}
	if peerIsWaking {
		period *= wakingFactor
	}
	return period
}

// Crowd says that other threads want the core, so that this one should sleep soon and not yield.
func (p *Pacer) Crowd(now time.Duration) { p.rivalsUntil = max(p.rivalsUntil, now+longYield) }

// HasRivals reports whether other threads have lately wanted the core.
func (p *Pacer) HasRivals(now time.Duration) bool {
	const memory = time.Second // In a large crowd, one wait outlasts the penalty.
	return p.rivalsUntil > 0 && now < p.rivalsUntil+memory
}

// Yield offers the core to other threads, unless that has lately been costly.
func (p *Pacer) Yield(now time.Duration) {
	if now < p.rivalsUntil {
		return
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	if took := clock.Now() - now; took > longYield {
		p.rivalsUntil = now + took + min(penalty*took, longestPenalty)
	}
}

// Core returns the core that this thread is on, or -1.
func Core() int {
	var core uint32
	if _, _, errno := unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&core)), 0, 0); errno != 0 {
		return -1
	}
	return int(core)
}

// Avoid moves this thread to another core if it is on the given one, where its peer polls, and reports
// whether it did. Two threads that poll for each other on one core take ten times as long, and the kernel,
// which sees an even load, leaves them there. The thread's affinity is as it was afterwards.
func (p *Pacer) Avoid(core int, now time.Duration) bool {
	const lookEvery, moveEvery = 50 * time.Microsecond, 500 * time.Microsecond
	if core < 0 || now < p.avoidAgain {
		return false
	}
	if p.avoidAgain = now + lookEvery; Core() != core {
		return false
	}
	p.avoidAgain = now + moveEvery
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	return MoveOff(0, core)
}

// MoveOff moves a thread, or for 0 this one, to another core, and reports whether it could.
func MoveOff(thread, core int) bool {
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(thread, &allowed) != nil || allowed.Count() < 2 {
		return false
	}
	others := allowed
	others.Clear(core)
	return unix.SchedSetaffinity(thread, &others) == nil && unix.SchedSetaffinity(thread, &allowed) == nil
}

package mcas

import (
	"context"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
)

const (
	// A sleeping call looks this often for a cancellation or a closed client.
	sleepSlice = 10 * time.Millisecond
	// One that waits for its shard looks ever less often. Each look wakes several of the runtime's threads,
	// and those of some hundred processes would leave the shard no time to answer.
	longestSlice = 100 * time.Millisecond
	// The SDKs promise that Ctrl-C ends a call in about this time.
	longestCancelableSlice = 50 * time.Millisecond
	// A call keeps its processor for this long while it sleeps, which spares those threads. Replies come late in a crowd.
	briefSleep, briefSleepInCrowd = 2 * time.Millisecond, time.Second
)

// longSleeper lets only one call in the process keep its processor past briefSleep, so that the others stay free.
var longSleeper atomic.Bool

// waiter paces a call that has nothing to do until its peer acts. The zero value has not waited yet.
type waiter struct {
	looks int
	since time.Duration
	woke  bool // the shard
}

func (w *waiter) wait(c *call, l *lane, want transport.Interest) *Error {
	if w.looks++; w.looks == 1 && l.polled != nil && !c.slow && !c.invokes && want == transport.Readable && l.polled.Spin() {
		return nil
	}
	now := clock.Now()
	if w.since == 0 {
		w.since, w.woke = now, l.local != nil && l.local.Woke()
		c.startClock(now)
	}
	awakeFor := l.pacer.AwakeFor(now, w.woke)
	var shard transport.Situation
	if l.local != nil {
		shard = l.local.PeerSituation()
		// A lone client gains by moving whatever it waits for. One of a crowd that waits for a disk does not.
		if (!shard.Crowded || !c.slow) && l.pacer.Avoid(shard.Core, now) {
			*w = waiter{}
			return nil
		}
		if shard.Crowded {
			awakeFor = 0
		}
	}
	if now-w.since < awakeFor {
		if c.shortOfProcessors() {
			runtime.Gosched()
		} else {
			l.pacer.Yield(now)
		}
		return nil
	}
	if err := c.ended(now); err != nil {
		return err
	}
	c.sleep(l, want, now-w.since, c.deadline-now, shard.Crowded || l.pacer.HasRivals(now))
	return nil
}

// sleep blocks until the lane may satisfy want, or it is time to look whether the call has ended.
func (c *call) sleep(l *lane, want transport.Interest, waited, left time.Duration, inCrowd bool) {
	slice := min(c.sliceAfter(waited), left)
	switch {
	case inCrowd && waited < briefSleepInCrowd && c.hasSpareProcessor() && longSleeper.CompareAndSwap(false, true):
		defer longSleeper.Store(false)
		transport.Sleep(l.conn, want, slice, true)
	case l.local != nil && waited < briefSleep && !c.shortOfProcessors():
		transport.Sleep(l.conn, want, min(briefSleep, left), true)
	default:
		transport.Sleep(l.conn, want, slice, false)
	}
}

func (c *call) sliceAfter(waited time.Duration) time.Duration {
	switch {
	case c.ctx == context.Background():
		return min(sleepSlice+2*waited, longestSlice)
	case waited < longestCancelableSlice:
		return sleepSlice
	}
	return longestCancelableSlice
}

func (c *call) hasSpareProcessor() bool {
	return c.client != nil && c.client.lanes.procs > 1 && !c.shortOfProcessors()
}

func (c *call) shortOfProcessors() bool { return c.client != nil && c.client.lanes.crowded.Load() }

func (c *call) awaitDescriptor(fd int, want transport.Interest) *Error {
	for {
		now := clock.Now()
		if err := c.ended(now); err != nil {
			return err
		}
		if transport.Await(fd, want, min(sleepSlice, c.deadline-now)) {
			return nil
		}
	}
}

// awaitClosed waits until done is closed, unless the call ends first.
func (c *call) awaitClosed(done <-chan struct{}) *Error {
	for {
		now := clock.Now()
		if err := c.ended(now); err != nil {
			return err
		}
		select {
		case <-done:
			return nil
		case <-time.After(min(sleepSlice, c.deadline-now)):
		}
	}
}

// await sends on semaphore, unless the call ends first.
func (c *call) await(semaphore chan<- struct{}) *Error {
	for {
		now := clock.Now()
		if err := c.ended(now); err != nil {
			return err
		}
		select {
		case semaphore <- struct{}{}:
			return nil
		case <-time.After(min(sleepSlice, c.deadline-now)):
		}
	}
}

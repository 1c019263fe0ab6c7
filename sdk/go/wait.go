package mcas

import (
	"runtime"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
)

const (
	// Sleeping and being woken costs tens of microseconds, so a call first waits awake for this long,
	// offering its core to other threads. Where others take the offer, it makes a number of them.
	yieldPeriod = 200 * time.Microsecond
	leastYields = 32
	// A sleeping call looks this often for a cancellation or a closed client.
	sleepSlice = 10 * time.Millisecond
)

// waiter paces a call that has nothing to do until its peer acts. The zero value has not waited yet.
type waiter struct {
	looks int
	since time.Duration
}

func (w *waiter) wait(c *call, l *lane, want transport.Interest) *Error {
	if w.looks++; w.looks == 1 && l.polled != nil && want == transport.Readable && l.polled.Spin() {
		return nil
	}
	now := clock.Now()
	if w.since == 0 {
		w.since = now
	}
	if now-w.since < yieldPeriod || w.looks < leastYields && now-w.since < sleepSlice {
		if c.client != nil && c.client.lanes.crowded.Load() {
			runtime.Gosched()
		} else {
			transport.Yield()
		}
		return nil
	}
	if err := c.ended(now); err != nil {
		return err
	}
	transport.Sleep(l.conn, want, min(sleepSlice, c.deadline-now))
	return nil
}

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

package mcas

import (
	"runtime"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
)

// A sleeping call looks this often for a cancellation or a closed client.
const sleepSlice = 10 * time.Millisecond

// waiter paces a call that has nothing to do until its peer acts. The zero value has not waited yet.
type waiter struct {
	looks int
	since time.Duration
}

func (w *waiter) wait(c *call, l *lane, want transport.Interest) *Error {
	const othersRan, freeYields = 3 * time.Microsecond, 32
	if w.looks++; w.looks == 1 && l.polled != nil && want == transport.Readable && l.polled.Spin() {
		return nil
	}
	now := clock.Now()
	if w.since == 0 {
		w.since = now
	}
	if now-w.since < l.pacer.AwakeFor(now) {
		if c.client != nil && c.client.lanes.crowded.Load() {
			runtime.Gosched()
		} else {
			// Time in which other threads had the core has cost nothing.
			if took := l.pacer.Yield(now); took > othersRan && w.looks < freeYields {
				w.since += took
			}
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

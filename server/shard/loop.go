package shard

import (
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/clock"
	"github.com/mcas-go/mcas/internal/transport"
)

const (
	// With nothing to do, the thread offers its core to others after this long.
	yieldAfter = 3 * time.Microsecond
	// A plugin host on another core may first have to get that from the client, and a yield would delay its answer.
	yieldAfterHost = 12 * time.Microsecond
	// A connection with nothing to do is left to the kernel's watch after this long.
	parkAfter = 200 * time.Microsecond
	// While a few connections keep the thread busy, it asks the kernel about the others this often.
	pollEvery = 50 * time.Microsecond
	// Up to this many sockets are read in every pass, which spares each request a system call.
	fewSockets = 2
	// Reading the clock costs more than an idle pass.
	idlePassesPerLook = 32
	sweepEvery        = 20 * time.Millisecond
)

func (s *Shard) loop() {
	s.now = clock.Now()
	lastProgress := s.now
	for idle := 0; !s.stopping.Load(); {
		progress := s.pass()
		if s.handedOff && s.core < 0 { // That goroutine is queued behind this one, and another thread is slow to take it.
			s.handedOff = false
			runtime.Gosched()
		}
		if !progress && s.activeSockets == 0 && len(s.working)+len(s.busyPlugins) == 0 && len(s.active) > 0 {
			if idle++; idle%idlePassesPerLook != 0 {
				continue
			}
		}
		if s.now = clock.Now(); progress {
			lastProgress = s.now
		}
		switch quiet := s.now - lastProgress; {
		case quiet > s.pacer.AwakeFor(s.now, s.wokeAt+parkAfter > lastProgress && s.now > s.crowdedUntil):
			if s.sleep() {
				lastProgress = s.now
			}
		case s.now-s.lastPoll > pollEvery || s.activeSockets > fewSockets || len(s.active) == 0:
			s.park(parkAfter)
			s.poll(0)
			fallthrough
		default:
			if !progress && s.shouldYield(quiet) {
				s.pacer.Yield(s.now)
			}
		}
	}
}

func (s *Shard) shouldYield(quiet time.Duration) bool {
	switch {
	case len(s.busyPlugins) > 0 && s.now < s.hostNearUntil: // It may be waiting for this very core.
		return true
	case s.now < s.hostAwayUntil:
		return quiet > yieldAfterHost
	}
	return quiet > yieldAfter
}

// pass gives each active connection and each working pool a turn, and reports whether any used it.
func (s *Shard) pass() (progress bool) {
	for _, c := range s.active {
		if s.serving = c; !c.closed && c.serve() {
			c.busy, progress = true, true
		}
	}
	if s.serving = nil; len(s.busyPlugins) > 0 {
		progress = s.servePlugins() || progress
	}
	if s.tasks.any.Load() {
		progress = s.runTasks() || progress
	}
	if len(s.working) == 0 || !s.advancePools() {
		return progress
	}
	for _, c := range s.active {
		if c.held != nil && c.release() {
			c.busy = true
			c.flush()
		}
	}
	return true
}

// park stops polling the connections that have waited only for their clients for some time.
func (s *Shard) park(after time.Duration) {
	kept := s.active[:0]
	s.activeSockets = 0
	for _, c := range s.active {
		if c.busy {
			c.busy, c.lastBusy = false, s.now
		}
		if !c.closed && (s.now-c.lastBusy < after || !c.park()) {
			kept = append(kept, c)
			if c.polled == nil {
				s.activeSockets++
			}
		}
	}
	clear(s.active[len(kept):])
	s.active = kept
}

// announce tells the clients on this host how best to wait.
func (s *Shard) announce() {
	const memory = 10 * time.Millisecond // Those of a crowd that are waiting for a core look idle.
	if len(s.active) >= runtime.NumCPU() {
		s.crowdedUntil = s.now + memory
	}
	situation := transport.Situation{Core: -1, Crowded: s.now < s.crowdedUntil}
	if situation.Crowded {
		s.pacer.Crowd(s.now)
	}
	for _, c := range s.active {
		if c.local != nil && !c.closed {
			if situation.Core < 0 {
				situation.Core = transport.Core()
			}
			c.local.Announce(situation)
		}
	}
}

func (s *Shard) activate(c *conn) {
	if c.busy = true; !c.active {
		c.active = true
		s.active = append(s.active, c)
		delete(s.timed, c)
		if c.polled != nil {
			c.polled.Disarm()
		} else {
			s.activeSockets++
		}
	}
}

// sleep waits for a client, the end of some I/O or a deadline, and reports whether it was not a deadline.
func (s *Shard) sleep() bool {
	s.park(0)
	timeout := -time.Millisecond // none
	if len(s.active) > 0 || len(s.timed) > 0 || len(s.busyPlugins) > 0 || s.acceptAgain || len(s.working) > 0 || s.tasks.any.Load() {
		timeout = sweepEvery
	} else if wait, expires := s.untilExpiry(); expires {
		timeout = max(wait, sweepEvery)
	}
	for _, c := range s.active {
		if c.busy { // Its client spoke just as it was being parked.
			timeout = 0
		}
	}
	for _, x := range s.busyPlugins {
		if !x.arm() {
			timeout = 0
		}
	}
	woken := s.poll(timeout)
	for _, x := range s.busyPlugins {
		x.disarm()
	}
	return woken || timeout == 0
}

// poll takes the kernel's events, and reports whether there were any.
func (s *Shard) poll(timeout time.Duration) bool {
	var n int
	if timeout == 0 {
		ready, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(s.epoll), uintptr(unsafe.Pointer(&s.events)), uintptr(len(s.events)), 0, 0, 0)
		if errno == 0 {
			n = int(ready)
		}
	} else {
		n, _ = unix.EpollWait(s.epoll, s.events[:], int(timeout.Milliseconds()))
		n = max(n, 0) // The only failure is a signal.
		s.now = clock.Now()
	}
	s.lastPoll = s.now
	for i := range n {
		s.handleEvent(int(s.events[i].Fd), s.events[i].Events)
	}
	if s.now-s.lastSweep >= sweepEvery || s.epoch == 0 {
		s.sweep()
	}
	s.announce()
	return n > 0
}

func (s *Shard) watch(fd int, events uint32) error {
	return unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events | unix.EPOLLET, Fd: int32(fd)})
}

func (s *Shard) handleEvent(fd int, events uint32) {
	switch fd {
	case s.waker: // Being edge-triggered, it need not be read.
		for len(s.completions) > 0 {
			(<-s.completions)()
			s.inProgress--
		}
		s.adoptRemotes()
		s.passOnClusterEvents()
		s.answerSnapshots()
	case s.tcpListener, s.localListener:
		s.accept(fd)
	default:
		c := s.conns[fd]
		if c == nil {
			if x := s.hosts[fd]; x != nil {
				_ = x.host.Rings.Acknowledge() // The end of the process is reported by itself.
			}
			return
		}
		// A client hangs up on the calls that it has given up, so what it had sent is dropped.
		hungUp := events&(unix.EPOLLHUP|unix.EPOLLRDHUP|unix.EPOLLERR) != 0 && c.session != nil
		if hungUp {
			c.close()
			return
		}
		if c.polled != nil {
			if err := c.polled.Acknowledge(); err != nil {
				c.linkFailed(err)
				return
			}
		}
		c.readable = true
		s.activate(c)
	}
}

// sweep does what is due from time to time.
func (s *Shard) sweep() {
	s.lastSweep, s.epoch = s.now, time.Now().UnixNano()-int64(clock.Now())
	for c := range s.timed {
		c.enforceDeadlines()
	}
	for _, c := range s.active {
		c.enforceDeadlines()
	}
	for _, x := range s.busyPlugins {
		s.touching = x.pool
		x.enforceDeadlines()
	}
	s.dropHoarders()
	s.expireKeys()
	if s.acceptAgain {
		s.acceptAgain = false
		s.accept(s.tcpListener)
		s.accept(s.localListener)
	}
}

// answerLastWrites gives the writes that are on their way to the medium a moment to be acknowledged.
func (s *Shard) answerLastWrites() {
	const patience = time.Second
	for end := clock.Now() + patience; clock.Now() < end; time.Sleep(100 * time.Microsecond) {
		s.advancePools()
		waiting := s.servePlugins() || len(s.busyPlugins) > 0
		for _, c := range s.active {
			if c.held != nil {
				c.release()
			}
			c.deliverCalls()
			c.flush()
			waiting = waiting || c.held != nil || len(c.calls) > 0
		}
		if !waiting {
			return
		}
	}
}

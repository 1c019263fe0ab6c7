package shard

import (
	"encoding/json"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/ado/supervisor"
	"github.com/mcas-go/mcas/server/pmem"
)

const (
	// A call that nobody waits for any more may run this long in all before its host is killed, so that a short
	// timeout does not cost the plugins their state.
	grace = time.Second
	// A host is replaced when the table has left this many holes in its mapping.
	maxHoles = 128
)

// plugins is a pool's queue of invocations, and the host process that works through it.
type plugins struct {
	shard *Shard
	pool  *pool
	locks keyLocks
	kept  map[string]claim // the locks that outlast their calls

	queue        []*invocation // oldest first
	queueSpace   []*invocation
	sent         int // how many of them the host has
	requestBytes int
	committed    pmem.Ticket   // of the newest commit
	headSince    time.Duration // since when the host has been working on the first
	flushedAt    time.Duration // when the host was last not behind with reading
	arrivals     uint64        // how many calls have been queued
	busy         bool          // it is in the shard's list
	armed        bool
	sliced       bool // what has just stalled did some of its work, and can go on at once

	host     *supervisor.Host // nil while there is no process
	stopping bool             // its rings are closed
	exit     *outcome
	out      outbox
	in       hostInbox
	call     callState
}

func (s *Shard) pluginsOf(p *pool) (*plugins, error) {
	if s.supervisor == nil {
		return nil, errNoPlugins
	}
	if p.plugins == nil {
		p.plugins = &plugins{shard: s, pool: p, locks: keyLocks{seed: pmem.Random()}, kept: map[string]claim{}}
	}
	return p.plugins, nil
}

func (p *pool) facts() ado.PoolInfo {
	info := p.describe()
	return ado.PoolInfo{
		Name: p.name, Size: int64(info.Size), Used: int64(info.Used), Count: int64(info.Count),
		Backend: info.Backend, Medium: info.Medium, Survives: info.Survives,
		Evict: info.Evict, Partitions: int(info.Part.Count), Replicas: int(info.Part.Replicas),
	}
}

func (x *plugins) crowded() bool {
	return len(x.queue) >= maxCallsOfPool || x.requestBytes > maxRequestBytes
}

// wake has the shard serve x in every pass, until it has nothing to do.
func (x *plugins) wake() {
	if !x.busy {
		x.busy, x.flushedAt = true, x.shard.now
		x.shard.busyPlugins = append(x.shard.busyPlugins, x)
	}
}

func (x *plugins) enqueue(v *invocation) {
	if v.locked = len(v.key) > 0 || v.isSignal(); v.locked {
		x.locks.take(v.target)
	}
	if len(x.queue) == cap(x.queue) {
		x.rewindQueue()
	}
	x.queue, x.requestBytes = append(x.queue, v), x.requestBytes+len(v.request)
	x.arrivals++
	v.number = x.arrivals
	x.pool.users++
	x.wake()
}

// rewindQueue moves the queue, which creeps through its space, back to the start of that.
func (x *plugins) rewindQueue() {
	const leastSpace = 256
	old := x.queue
	if 2*len(old) >= len(x.queueSpace) {
		x.queueSpace = make([]*invocation, max(4*len(old), leastSpace))
	}
	x.queue = x.queueSpace[:copy(x.queueSpace, old)]
	clear(old)
}

func (s *Shard) servePlugins() (progress bool) {
	for i := 0; i < len(s.busyPlugins); {
		x := s.busyPlugins[i]
		s.touching = x.pool
		if progress = x.serve() || progress; len(x.queue) > 0 || !x.out.empty() || x.unwanted() {
			i++
			continue
		}
		x.busy, s.busyPlugins = false, slices.Delete(s.busyPlugins, i, i+1)
	}
	return progress
}

func (x *plugins) serve() (progress bool) {
	if x.pool.broken != nil {
		x.dropHost(x.pool.broken)
		for len(x.queue) > 0 {
			x.finish(0, x.pool.broken)
		}
	}
	if x.host != nil && !x.stopping {
		progress = x.receive()
	}
	switch {
	case x.exit != nil && (x.stopping || !progress && !x.in.stalled): // All that it had sent is dealt with.
		x.bury()
		return true
	case x.host == nil && len(x.queue) > 0:
		x.start()
		return true
	case x.host == nil || x.stopping:
	case x.sent == 0 && x.out.empty() && len(x.queue) > 0 && x.outdated(), x.unwanted():
		x.stop()
	default:
		progress = x.sendAhead() || progress
		progress = !x.stopping && x.flush() || progress
	}
	return progress
}

// unwanted reports whether a host runs for a pool that nobody has open.
func (x *plugins) unwanted() bool {
	return x.host != nil && !x.stopping && x.pool.handles == 0 && len(x.queue) == 0
}

func (x *plugins) flush() bool {
	progress, err := x.out.flush(x.host.Rings)
	if until := x.shard.now + parkAfter; x.host.KeepAway(x.shard.now) {
		x.shard.hostAwayUntil = until
	} else {
		x.shard.hostNearUntil = until
	}
	if x.host.Rings.Woke() {
		x.shard.wokeAt = x.shard.now
	}
	if progress || x.out.empty() {
		x.flushedAt = x.shard.now
	}
	if status.Of(err) == status.Protocol { // The end of the process is reported by itself.
		x.dropHost(errNonsense)
	}
	return progress
}

// outdated reports whether a new host would have more of the pool mapped.
func (x *plugins) outdated() bool {
	return x.host.Mapped() < uint64(len(x.pool.store.Mapping())) || len(x.host.Holes()) > maxHoles
}

func (x *plugins) start() {
	s, p := x.shard, x.pool
	source, err := p.store.Source()
	if err == nil {
		x.host, err = s.supervisor.Prepare(p.facts(), source, p.store.Table())
	}
	if err != nil {
		x.finish(0, status.Errorf(status.PluginCrashed, "cannot start the plugin host: %v", err))
		return
	}
	host := x.host
	if err := s.watch(host.Rings.Descriptor(), unix.EPOLLIN); err != nil {
		host.Kill(err)
	}
	s.hosts[host.Rings.Descriptor()] = x
	p.store.SetFence(host)
	p.users++
	s.stats.hostStarts++
	s.inBackground(func() error { return host.Run(pmem.Waker(s.waker).Ring) }, func(err error) {
		x.exit = &outcome{done: true, err: err}
		x.wake()
	})
}

// stop asks the host to end.
func (x *plugins) stop() {
	if x.host != nil && !x.stopping {
		x.stopping = true
		x.host.Stop()
		delete(x.shard.hosts, x.host.Rings.Descriptor())
		x.host.Rings.Close()
		x.out, x.armed = outbox{}, false
	}
}

// dropHost kills the host, and takes nothing more from it.
func (x *plugins) dropHost(reason error) {
	if x.host != nil && !x.stopping {
		x.host.Kill(reason)
		x.stop()
	}
}

// bury deals with the end of the process. The call that it was working on fails, and the others go to a new one.
func (x *plugins) bury() {
	err, launched := x.exit.err, x.host.Launched()
	x.stop()
	x.host, x.stopping, x.exit, x.in = nil, false, nil, hostInbox{}
	x.pool.store.SetFence(nil)
	x.pool.users--
	for key, claim := range x.kept {
		x.locks.keep(claim, -1)
		delete(x.kept, key)
	}
	crashed := err != nil
	if crashed {
		x.shard.stats.hostCrashes++
		x.shard.log.Warn("a plugin host has ended; the next call starts another", "pool", x.pool.name, "error", err)
	} else {
		err = status.Errorf(status.PluginCrashed, "the plugin host has ended")
	}
	if x.sent > 0 {
		x.recall()
		x.finish(0, err)
	}
	for !launched && crashed && len(x.queue) > 0 {
		x.finish(0, err)
	}
}

// recall takes back the calls behind the first, which the host will drop.
func (x *plugins) recall() {
	for ; x.sent > 1; x.sent-- {
		x.markSent(x.queue[x.sent-1], false)
	}
}

func (x *plugins) markSent(v *invocation, sent bool) {
	if v.sent != sent && v.locked && v.target.exclusive {
		lock := x.locks.held.edit(v.target.hash)
		if lock.changing--; sent {
			lock.changing += 2
		}
	}
	v.sent = sent
}

func (x *plugins) unlockTarget(v *invocation) {
	if v.locked {
		if v.sent && v.target.exclusive {
			x.locks.held.edit(v.target.hash).changing--
		}
		x.locks.release(v.target)
		v.locked = false
	}
}

// finish ends the i-th call. If the host has it, it must be the first.
func (x *plugins) finish(i int, err error) {
	v := x.queue[i]
	if x.unlockTarget(v); v.sent {
		x.call.end(x)
		x.sent, x.headSince = x.sent-1, x.shard.now
	}
	if v.detached != nil {
		v.detached.Abort()
	}
	x.removeFromQueue(i)
	x.requestBytes -= len(v.request)
	x.pool.users--
	x.conclude(v, err)
}

func (x *plugins) removeFromQueue(i int) {
	if i > 0 {
		x.queue = slices.Delete(x.queue, i, i+1)
	} else {
		x.queue[0], x.queue = nil, x.queue[1:]
	}
}

// conclude gives the call its result.
func (x *plugins) conclude(v *invocation, err error) {
	if v.void != nil {
		err = v.void
	}
	if v.first != nil {
		v.err = v.first.err
	}
	if v.finished = true; err != nil {
		if v.err, v.responses = err, v.responses[:0]; v.isSignal() {
			v.err = signalFailure(v, err)
		}
	}
	if c := v.caller; c != nil {
		x.shard.activate(c)
		return
	}
	if v.paired {
		return
	}
	if err != nil && status.Of(err) != status.Canceled {
		x.shard.pluginWarnings.warn(x.shard.log.With("pool", x.pool.name), "an invocation that nobody waits for has failed", v.err)
	}
	x.shard.recycle(v)
}

// giveUp makes sure that a call changes nothing more. If the host has it, it keeps its locks for now.
func (x *plugins) giveUp(v *invocation, reason error) {
	if v.void == nil {
		v.void = reason
	}
	x.wake()
}

// enforceDeadlines fails the calls that are late, and kills a host that is stuck on one.
func (x *plugins) enforceDeadlines() {
	now := x.shard.now
	switch { // first, so that a call which is only waiting for the shard has a moment to end by itself
	case x.sent > 0 && x.queue[0].void != nil && now-x.headSince > grace:
		x.dropHost(status.Errorf(status.Timeout, "a plugin was still working after its call had ended"))
	case x.sent == 0 && !x.out.empty() && x.host.Launched() && now-x.flushedAt > grace:
		x.dropHost(status.Errorf(status.Timeout, "the plugin host has stopped reading"))
	}
	for i := len(x.queue) - 1; i >= 0; i-- {
		v := x.queue[i]
		switch x.checkDeadline(i); {
		case v.void == nil:
		case !v.sent:
			x.finish(i, nil)
		case v.caller != nil:
			v.caller.replaceCall(v)
		}
	}
}

func (x *plugins) checkDeadline(i int) {
	if v := x.queue[i]; v.void == nil && x.shard.now > v.deadline {
		x.giveUp(v, x.lateness(i))
	}
}

// voided returns why the first call must do nothing more. A commit of several steps is not stopped half way.
func (x *plugins) voided() error {
	if x.checkDeadline(0); x.call.applied > 0 {
		return nil
	}
	return x.queue[0].void
}

func (x *plugins) lateness(i int) error {
	switch {
	case x.host != nil && !x.host.Launched():
		return status.Errorf(status.Timeout, "the plugins were still launching at the call's deadline")
	case i > 0 || x.sent == 0:
		return status.Errorf(status.Timeout, "the call waited for earlier ones until its deadline")
	case x.in.stalled:
		return status.Errorf(status.Timeout, "the plugin waited for a value until the call's deadline; that may be held by a view")
	}
	return status.Errorf(status.Timeout, "a plugin did not finish before the call's deadline; what it had not committed is undone")
}

// replaceCall answers for a void call that the host has yet to let go of.
func (c *conn) replaceCall(v *invocation) {
	failed := &invocation{plugins: v.plugins, caller: c, header: v.header, flags: v.flags, applied: v.applied, ticket: v.ticket, claimed: v.claimed, backlog: v.backlog}
	if v.caller = nil; c.notice == v {
		c.notice = failed
	} else {
		c.calls[slices.Index(c.calls, v)] = failed
	}
	v.plugins.conclude(failed, v.void)
	v.void = errAbandoned
}

// arm asks the host to wake the shard, and reports whether the shard may sleep.
func (x *plugins) arm() bool {
	var want transport.Interest
	if !x.in.stalled { // What that waits for wakes the shard itself.
		want = transport.Readable
	}
	if !x.out.empty() {
		want |= transport.Writable
	}
	x.armed = x.host != nil && !x.stopping
	return !x.armed || x.host.Rings.Arm(want)
}

func (x *plugins) disarm() {
	if x.armed {
		x.armed = false
		x.host.Rings.Disarm()
	}
}

// ClusterEvent tells the running plugins of a change in the cluster. It may be called from any goroutine,
// until Close, and blocks only while earlier events are waiting.
func (s *Shard) ClusterEvent(event link.Event) {
	s.clusterEvents <- event
	pmem.Waker(s.waker).Ring()
}

func (s *Shard) passOnClusterEvents() {
	for len(s.clusterEvents) > 0 {
		payload, _ := json.Marshal(<-s.clusterEvents) // It has only strings.
		for _, x := range s.hosts {
			x.out.message(link.Header{Kind: link.ClusterEvent}, nil, payload)
			x.wake()
		}
	}
}

// stopPlugins fails the calls that are left, and asks each host to end.
func (s *Shard) stopPlugins() {
	for _, p := range s.pools {
		if x := p.plugins; x != nil {
			x.stop()
			for x.recall(); len(x.queue) > 0; {
				x.finish(0, status.Errorf(status.Disconnected, "the server is stopping"))
			}
		}
	}
}

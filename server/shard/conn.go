package shard

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

const (
	// A buffer of up to this size is not worth giving back, nor its bytes worth keeping out of a copy.
	smallBuffer = 64 << 10
	// Through shared memory, a batch's replies go in pieces of this size, so that the client works meanwhile.
	localPiece = 256
	// A large value moves this much in one turn.
	bytesPerTurn = 512 << 10
)

// conn is one connection. It works on one request at a time, in order.
type conn struct {
	shard    *Shard
	link     transport.Conn
	polled   transport.Polled // nil for a socket
	local    transport.Local  // nil unless it is shared memory
	remote   transport.Remote // nil unless it is RDMA
	session  *session
	number   uint64  // in its session
	handle   *handle // the last one used
	greeted  bool    // its preamble has arrived
	readable bool    // its socket may have bytes
	active   bool
	busy     bool // since the last look at the clock
	closed   bool
	lastBusy time.Duration
	traffic  *Traffic // of its transport

	sampledOp    wire.Op
	sampledSince time.Duration // 0 unless a request is being timed

	in           wire.Inbox
	out          []byte
	sent         int // of out
	wholeReplies int // how much of out there was before the current step

	// The replies from heldFrom on answer writes to held, and wait until heldFor is durable.
	held     *pool
	heldFor  pmem.Ticket
	heldFrom int
	// In a replicated pool they also wait until the backups have that record of that backlog.
	heldIn     *backlog.Backlog
	heldRecord uint64
	heldWrite  bool         // and until enough copies have it
	turnedAway bool         // it has been answered with wire.Moved
	refused    refusedWrite // the last

	request  wire.Request
	windows  []transport.Window // the request's, if it has FlagRemote
	stalled  bool               // the request is still in the inbox, to be tried again
	since    time.Duration      // when it first had to wait
	deadline time.Duration      // 0 if nothing waits
	outcome  *outcome
	job      job
	// reservation belongs to the request, if that is a growth.
	reservation *reservation

	pins       map[uint64]*locatedPin
	lastPin    uint64
	unverified []*verification // of located values, oldest first
	pending    *pendingRead

	calls    []*invocation // that await their replies, oldest first
	claimed  [budgets]int
	movedAt  time.Duration // when a long message of its last got anywhere
	notice   *invocation   // the signal that the current read waits for
	waitsIn  *keyLocks     // where the request is next for the key waitsFor
	waitsFor uint64
}

// job is a request's long part. The connection does nothing else until it ends.
type job interface {
	// step does a slice of it. When it is done, it calls conn.endJob.
	step(c *conn) (progress bool)
	// awaits returns what the job needs from the client, or 0 if it is the shard's turn.
	awaits() transport.Interest
	// end frees what it holds, whether it is done or not.
	end(c *conn)
}

func newConn(s *Shard, link transport.Conn) *conn {
	c := &conn{shard: s, link: link, readable: true, out: wire.AppendPreamble(nil), deadline: s.now + helloTimeout}
	c.polled, _ = link.(transport.Polled)
	c.local, _ = link.(transport.Local)
	c.remote, _ = link.(transport.Remote)
	if c.traffic = s.stats.trafficOf(link); s.tls != nil && c.inTheClear() {
		c.out = nil // TLS must speak first.
	}
	return c
}

// serve gives the connection one turn, and reports whether anything happened.
func (c *conn) serve() (progress bool) {
	if c.polled != nil && c.job == nil && len(c.out)+c.in.Len()+len(c.calls)+len(c.unverified) == 0 && !c.polled.Pending() {
		return false
	}
	if c.held != nil {
		if progress = c.release(); c.closed {
			return true
		}
	}
	if len(c.calls) > 0 {
		progress = c.deliverCalls() || progress
	}
	c.shard.writeTime = 0
	if c.wholeReplies = len(c.out); c.job != nil {
		if c.job.step(c) {
			c.movedAt, progress = c.shard.now, true
		}
	} else if len(c.out)-c.sent < c.shard.limits.BufferedBytes {
		progress = c.serveRequests() || progress
	}
	if len(c.out) > 0 && !c.closed {
		progress = c.flush() || progress
	}
	if len(c.unverified) > 0 && c.job == nil && !c.closed { // This comes last, so that the client copies meanwhile.
		progress = c.verifyLocated() || progress
	}
	return progress
}

// serveRequests reads once, unless a whole request is waiting, and answers what it can.
func (c *conn) serveRequests() (progress bool) {
	length := c.nextFrame()
	if length > c.in.Len() {
		if c.closed || !c.fill(length) {
			return false
		}
		progress, length = true, c.nextFrame()
	}
	for prefetched := 0; length <= c.in.Len(); length = c.nextFrame() {
		c.wholeReplies = len(c.out)
		if prefetched--; prefetched < 0 && c.in.Len() > length {
			prefetched = c.prefetch()
		}
		if !c.dispatch(c.in.Bytes()[:length]) {
			return progress || c.job != nil
		}
		c.in.Discard(length)
		c.traffic.Received += uint64(length)
		if c.local != nil && c.held == nil && len(c.out)-c.sent >= localPiece && c.in.Len() > 0 {
			c.flush()
		}
		if progress = true; c.job != nil || c.closed || len(c.out)-c.sent >= c.shard.limits.BufferedBytes {
			break
		}
	}
	return progress
}

// nextFrame decodes the next request's header, and returns how many bytes the inbox must hold to go on.
func (c *conn) nextFrame() int {
	const never = 1 << 30
	if !c.greeted {
		if c.in.Len() < wire.PreambleSize {
			return wire.PreambleSize
		}
		if !c.checkEncryption() {
			return never
		}
		if err := wire.CheckPreamble(c.in.Bytes(), "client"); err != nil {
			c.dismiss(err)
			return never
		}
		c.in.Discard(wire.PreambleSize)
		c.greeted = true
	}
	if c.in.Len() < wire.RequestSize {
		return wire.RequestSize
	}
	if err := c.request.Decode(c.in.Bytes()); err != nil {
		c.dismiss(err)
		return never
	}
	if c.session == nil && c.request.FrameLen() > longestHello {
		c.dismiss(wire.Malformed("a connection must begin with one hello, of at most %d bytes", longestHello))
		return never
	}
	c.request.TimeoutMS = uint32(min(int(c.request.TimeoutMS), c.shard.limits.TimeoutMS))
	return c.request.FrameLen()
}

func (c *conn) fill(frameLength int) bool {
	if c.polled == nil && !c.readable && c.shard.activeSockets > fewSockets {
		return false
	}
	n, err := c.in.Fill(c.link, frameLength)
	if c.readable = n > 0; err != nil {
		c.linkFailed(err)
	}
	return n > 0 && err == nil
}

func (c *conn) linkFailed(err error) {
	switch {
	case errors.Is(err, unix.EFAULT) && c.polled == nil: // The kernel met the fault that we would have.
		c.shard.afterFault(pmem.ErrFault)
	case status.Of(err) == status.Protocol:
		c.dismiss(err)
	case c.remote != nil && !errors.Is(err, io.EOF):
		c.shard.warnings.warn(c.shard.log, "an RDMA connection failed; that is expected only if its client died or gave up", err)
	}
	c.close()
}

// flush sends what it can of the replies that are not held.
func (c *conn) flush() bool {
	end := len(c.out)
	if c.held != nil {
		end = c.heldFrom
	}
	if c.sent >= end {
		return false
	}
	n, err := c.link.Write(c.out[c.sent:end])
	if err != nil {
		c.close()
		return true
	}
	if c.traffic.Sent += uint64(n); c.local != nil && c.local.Woke() {
		c.shard.wokeAt = c.shard.now
	}
	if c.sent += n; c.sent == len(c.out) || c.sent > smallBuffer && 2*c.sent > len(c.out) {
		c.out, c.heldFrom, c.sent = c.out[:copy(c.out, c.out[c.sent:])], c.heldFrom-c.sent, 0
		if len(c.out) == 0 && cap(c.out) > 4*smallBuffer {
			c.out = nil
		}
		if c.sampledSince != 0 {
			c.endSample()
		}
	}
	return n > 0
}

// park leaves the connection to the kernel's watch, if only its client can give it something to do.
func (c *conn) park() bool {
	var want transport.Interest
	switch {
	case c.held != nil || c.stalled || len(c.calls) > 0 || len(c.unverified) > 0 && c.job == nil:
		return false
	case c.job != nil:
		if want = c.job.awaits(); want == 0 {
			return false
		}
	case len(c.out)-c.sent < c.shard.limits.BufferedBytes:
		want = transport.Readable
	}
	if len(c.out) > 0 {
		want |= transport.Writable
	}
	if c.polled != nil && !c.polled.Arm(want) || c.polled == nil && c.readable && want&transport.Readable != 0 {
		c.busy = true
		return false
	}
	if c.active = false; c.deadline != 0 || len(c.pins) > 0 {
		c.shard.timed[c] = struct{}{}
	}
	return true
}

// wait starts the request's deadline, if it is not running yet.
func (c *conn) wait() {
	if c.deadline == 0 {
		c.since = c.shard.now
		c.deadline = c.since + time.Duration(c.request.TimeoutMS)*time.Millisecond + 1
	}
}

func (c *conn) overdue() bool { return c.deadline != 0 && c.shard.now > c.deadline }

func (c *conn) startJob(j job) {
	c.wait()
	c.job, c.movedAt = j, c.shard.now
}

func (c *conn) endJob() {
	c.job.end(c)
	if c.job = nil; !c.stalled {
		c.deadline = 0
		c.stopWaiting()
	}
	if c.sampledSince != 0 && !c.closed {
		c.endSample()
	}
}

// enforceDeadlines hangs up on a client that has stopped while it holds something. A request that waits for
// the shard gets a timeout from dispatch instead.
func (c *conn) enforceDeadlines() {
	late := c.overdue() && (c.session == nil || c.job != nil && c.job.awaits() != 0)
	for _, pin := range c.pins {
		late = late || c.shard.now > pin.deadline
	}
	if late && !c.closed {
		c.close()
	}
}

// dismiss ends the connection with a reason, if that can still be sent.
func (c *conn) dismiss(err error) {
	if _, midStream := c.job.(*download); !midStream {
		if c.held != nil {
			c.out = c.out[:max(min(c.heldFrom, len(c.out)), 0)]
			c.dropHold()
		}
		c.out = appendFailure(c.out, 0, err, false)
		c.flush()
	}
	c.shard.stats.dismissed++
	c.close()
}

// close frees all that the connection holds.
func (c *conn) close() {
	if c.closed {
		return
	}
	c.closed = true
	for b, size := range c.claimed {
		c.shard.claimed[b] -= size
	}
	delete(c.shard.conns, c.link.Descriptor())
	delete(c.shard.timed, c)
	c.link.Close() // first, so that no network card is still using the memory that is freed below
	if c.job != nil {
		c.endJob()
	}
	for _, pin := range c.pins {
		pin.end()
	}
	c.endPendingRead()
	c.dropHold()
	c.abandonGrowth()
	c.abandonCalls()
	c.stopWaiting()
	c.pins, c.unverified, c.out, c.sent = nil, nil, nil, 0
	if c.session != nil {
		c.leave()
	}
}

func isAgain(err error) bool { return err == store.ErrAgain } //nolint:errorlint // never wrapped, and on the hot path

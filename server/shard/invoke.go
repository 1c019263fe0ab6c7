package shard

import (
	"bytes"
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/shard/backlog"
	"github.com/mcas-go/mcas/server/store"
)

// Further invocations wait while a pool has this many, or requests of this many bytes.
const (
	maxCallsOfPool  = 4096
	maxRequestBytes = 4 * wire.MaxADORequest
)

// invocation is a call of the plugins or a signal to them, from its request to its reply.
type invocation struct {
	plugins *plugins
	caller  *conn // nil if nobody waits for it
	header  wire.Request
	ado     wire.ADOFlags
	flags   link.Flags
	key     []byte
	request []byte

	verify   bool     // its handle wants every value verified
	checksum checksum // of a long value that it is about to see

	number   uint64 // in the order of its pool's queue
	target   claim
	locked   bool // it holds target
	sent     bool // to the host, which has not dropped it
	deadline time.Duration
	unixNano int64 // of its arrival
	// void is why it must change nothing more, though the host may still be working on it.
	void error
	// A rename has two signals. The second answers for both, so the first is never recycled.
	first  *invocation
	paired bool

	detached    store.Upload // until a commit has it
	detachedKey []byte
	detachedLen uint64

	finished  bool
	err       error
	applied   bool             // something of it stands, whatever err says
	ticket    pmem.Ticket      // that must be durable before the reply
	backlog   *backlog.Backlog // of a replicated pool, when the call came
	responses []byte
	claimed   int // for them, of its caller's share of the budget
}

func (v *invocation) isSignal() bool { return v.flags&(link.PostPut|link.PostGet|link.PostErase) != 0 }

var errNoPlugins = status.Errorf(status.NotSupported, "this shard has no plugins; start the server with --ado, or set ado_plugins")

// invoke takes OpInvoke or OpInvokePut.
func (c *conn) invoke(h *handle, key, body []byte) error {
	r, given := &c.request, wire.DecodeInvocation(body)
	x, err := c.shard.pluginsOf(h.pool)
	if err == nil {
		err = given.Check(r)
	}
	if err == nil && (r.Op == wire.OpInvokePut || r.Offset > 0) {
		err = c.shard.limits.checkStored(len(key), max(r.Offset, r.Size-uint64(given.RequestLen)))
	}
	switch limit := c.shard.limits.ADORequestBytes; {
	case err != nil:
		return err
	case int(given.RequestLen) > limit:
		return tooLarge("request", uint64(given.RequestLen), limit, "ado_request_bytes")
	case h.readOnly && (given.Flags&wire.ADOReadOnly == 0 || r.Op == wire.OpInvokePut):
		return h.refuseWrite()
	case h.pool.replica != nil && (given.Flags&wire.ADOReadOnly == 0 || r.Op == wire.OpInvokePut):
		return errCannotReplicate(h.pool)
	case len(c.calls) >= c.shard.limits.CallsInFlight || x.crowded():
		return store.ErrAgain
	}
	v := c.newInvocation(x, key)
	if v.ado = given.Flags; h.readOnly {
		v.flags |= link.Frozen
	}
	v.verify = h.verify
	v.target.exclusive = v.ado&wire.ADOReadOnly == 0
	payload := body[wire.InvocationSize:]
	if r.Op == wire.OpInvokePut || r.StreamLen() > 0 {
		return c.startIntake(v, int(given.RequestLen), payload)
	}
	if err := c.awaitTurn(&x.locks, v.target.hash); err != nil {
		c.shard.recycle(v)
		return err
	}
	v.request = append(v.request, payload...)
	c.submit(v)
	return nil
}

func (c *conn) newInvocation(x *plugins, key []byte) *invocation {
	s := c.shard
	var v *invocation
	if last := len(s.spareCalls) - 1; last >= 0 {
		v, s.spareCalls = s.spareCalls[last], s.spareCalls[:last]
	} else {
		v = new(invocation)
	}
	v.plugins, v.header, v.key, v.target.hash = x, c.request, append(v.key, key...), x.locks.hash(key)
	if x.pool.replica != nil {
		v.flags, v.backlog = link.Frozen, x.pool.replica.backlog
	}
	// A little before the client gives up, so that it hears why.
	timeout, since := time.Duration(c.request.TimeoutMS)*time.Millisecond, s.now
	if c.deadline != 0 {
		since = c.since
	}
	v.deadline, v.unixNano = since+timeout-min(timeout/10, time.Second/4), s.epoch+int64(s.now)
	return v
}

// recycle takes an invocation that nothing refers to any more.
func (s *Shard) recycle(v *invocation) {
	const smallBuffers = 4096
	if len(s.spareCalls) < s.limits.CallsInFlight && cap(v.key)+cap(v.request)+cap(v.responses) <= smallBuffers {
		*v = invocation{key: v.key[:0], request: v.request[:0], responses: v.responses[:0]}
		s.spareCalls = append(s.spareCalls, v)
	}
}

// submit queues an invocation, and arranges for its reply.
func (c *conn) submit(v *invocation) {
	if v.ado&wire.ADOAsync != 0 {
		if v.applied {
			c.hold(v.plugins.pool)
		}
		c.reply(wire.FormInline, 0, nil)
	} else {
		v.caller, c.calls = c, append(c.calls, v)
	}
	v.plugins.enqueue(v)
}

// deliverCalls answers the oldest invocations, as far as they are finished and durable.
func (c *conn) deliverCalls() (progress bool) {
	n := 0
	for ; n < len(c.calls) && c.job == nil && c.held == nil && len(c.out)-c.sent < c.shard.limits.BufferedBytes; n++ {
		v := c.calls[n]
		p := v.plugins.pool
		if !v.finished || p.durable < v.ticket && p.fault == nil {
			break
		}
		if p.durable < v.ticket {
			v.err, v.applied = p.fault, true
		}
		c.answerCall(v)
	}
	if n > 0 {
		c.calls = c.calls[:copy(c.calls, c.calls[n:])]
	}
	return n > 0
}

func (c *conn) answerCall(v *invocation) {
	s, reply := c.shard, wire.Reply{ID: v.header.ID, Size: uint64(len(v.responses))}
	if p := v.plugins.pool; p.replica != nil {
		if b := p.replica.backlog; b == nil || b != v.backlog {
			v.err, c.turnedAway = wire.Moved, true
		}
		c.holdForBackups(p, math.MaxUint64)
		if v.applied { // It is the signal of a write.
			c.holdForCopies(p)
		}
	}
	if v.err != nil {
		c.countBytes(forResponses, v.claimed, -1)
	}
	switch {
	case v.err != nil:
		c.out = appendFailure(c.out, reply.ID, v.err, v.applied)
		s.stats.fail(v.err)
	case len(v.responses) <= wire.InlineLimit:
		c.out = appendReply(c.out, &reply, v.responses)
	default:
		reply.Form = wire.FormStreamed
		c.out = appendReply(c.out, &reply, nil)
		c.request.TimeoutMS = v.header.TimeoutMS
		c.traffic.Sent += reply.Size
		c.startJob(&download{rest: v.responses, claimed: v.claimed})
	}
	s.stats.count(&v.header)
	s.recycle(v)
}

// abandonCalls is for a client that has gone. Its calls must not take effect behind its back, but the plugins
// still hear of the writes that it has made.
func (c *conn) abandonCalls() {
	for _, v := range c.calls {
		if v.caller = nil; !v.finished && !v.isSignal() {
			v.plugins.giveUp(v, errAbandoned)
		}
	}
	c.calls = nil
	c.dropNotice()
}

var errAbandoned = status.Errorf(status.Canceled, "the caller has gone")

// intake receives an invocation's request and value, puts that, and queues the call.
type intake struct {
	call    *invocation // nil once it is queued
	missing int         // of the request
	after   uint64      // the number of the last call that came before it
	claimed int
	small   []byte // the value, if there is no upload
	upload  store.Upload
}

func (c *conn) startIntake(v *invocation, requestLen int, inline []byte) (err error) {
	in, size := &intake{call: v, missing: requestLen, after: v.plugins.arrivals}, v.header.Size-uint64(requestLen)
	if in.claimed = requestLen; c.claimBytes(forRequests, requestLen) != nil {
		return store.ErrAgain
	}
	if c.request.StreamLen() == 0 {
		v.request, in.missing, inline = append(v.request, inline[:requestLen]...), 0, inline[requestLen:]
	}
	p, detached := v.plugins.pool, v.ado&wire.ADODetached != 0
	if v.detachedLen = size; c.request.StreamLen() == 0 && !detached {
		in.small = bytes.Clone(inline)
	} else if c.request.Op == wire.OpInvokePut {
		if in.upload, err = p.store.Reserve(nil, size, store.Write{}); err != nil {
			c.countBytes(forRequests, in.claimed, -1)
			c.shard.setWorking(p)
			return err
		}
		if len(inline) > 0 {
			in.upload.Advance(copy(in.upload.Buffer(), inline))
		}
	}
	p.users++
	c.countStream(c.request.StreamLen(), 0)
	c.startJob(in)
	return nil
}

func (in *intake) step(c *conn) (progress bool) {
	v := in.call
	c.shard.touching = v.plugins.pool
	for moved := 0; in.awaits() != 0; progress = true {
		if moved >= bytesPerTurn {
			return true
		}
		n, err := in.read(c)
		if c.readable = n > 0; err != nil {
			c.linkFailed(err)
		}
		if moved += n; n == 0 || err != nil {
			return progress
		}
	}
	err := c.awaitTurn(&v.plugins.locks, v.target.hash)
	if err == nil && v.header.Op == wire.OpInvokePut {
		err = in.put(c)
	}
	if isAgain(err) {
		if !c.overdue() {
			return progress
		}
		err = errWaited
	}
	if err != nil {
		c.fail(err, false)
	} else {
		in.call = nil
		v.plugins.pool.users--
		c.submit(v)
	}
	c.endJob()
	return true
}

func (in *intake) read(c *conn) (n int, err error) {
	if in.missing == 0 {
		n, err = c.in.ReadThrough(c.link, in.upload.Buffer())
		in.upload.Advance(n)
		return n, err
	}
	in.call.request, n, err = appendFrom(&c.in, c.link, in.call.request, in.missing)
	in.missing -= n
	return n, err
}

func (in *intake) put(c *conn) (err error) {
	v, p := in.call, in.call.plugins.pool
	if v.ado&wire.ADODetached != 0 {
		v.detached, v.detachedKey, in.upload = in.upload, []byte(wire.MemoryKey(pmem.Random()|1)), nil
		return nil
	}
	// The put belongs to the call, so it cannot pass earlier ones, which may yet open the key.
	if queue := v.plugins.queue; len(queue) > 0 && queue[0].number <= in.after || c.held != nil && c.held != p {
		return store.ErrAgain
	}
	if err := c.awaitKey(p, v.key, true); err != nil {
		return err
	}
	// It is tried as a creation first, which tells whether the key is new.
	write := c.writeOptions()
	for _, write.DontStomp = range [...]bool{true, false} {
		if in.upload != nil {
			err = in.upload.Put(v.key, write)
		} else {
			err = p.store.Put(v.key, in.small, write)
		}
		if status.Of(err) != status.KeyExists || v.ado&(wire.ADONoOverwrite|wire.ADOCreateOnly) != 0 {
			break
		}
	}
	c.shard.setWorking(p)
	switch {
	case err == nil:
		if in.upload, v.applied, v.ticket = nil, true, p.store.Newest(); write.DontStomp {
			v.flags |= link.NewRoot
		}
		v.plugins.committed = v.ticket
		p.noteChange(v.key)
	case status.Of(err) == status.KeyExists: // With CREATE_ONLY it is refused when its turn comes.
		return nil
	case p.store.Fault() != nil:
		return p.refusal()
	}
	return err
}

func (in *intake) awaits() transport.Interest {
	if in.missing > 0 || in.upload != nil && len(in.upload.Buffer()) > 0 {
		return transport.Readable
	}
	return 0
}

func (in *intake) end(c *conn) {
	c.countBytes(forRequests, in.claimed, -1)
	if in.upload != nil {
		in.upload.Abort()
	}
	if in.call != nil {
		in.call.plugins.pool.users--
	}
}

package shard

import (
	"encoding/binary"
	"math"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/access"
	"github.com/mcas-go/mcas/server/store"
)

var errWaited = status.Errorf(status.Timeout, "the request waited for its turn until its deadline; the key may be held by a view, a range write or a plugin")

// dispatch tries the request in frame, and reports whether it is done with the frame.
func (c *conn) dispatch(frame []byte) bool {
	r := &c.request
	if c.shard.now >= c.shard.nextSample {
		c.startSample()
	}
	keyEnd := wire.RequestSize + int(r.KeyLen)
	err := c.perform(frame[wire.RequestSize:keyEnd], frame[keyEnd:])
	if err != nil {
		if isAgain(err) {
			if c.wait(); !c.overdue() {
				c.stalled = true
				return false
			}
			err = errWaited
			if c.job != nil {
				c.endJob()
			}
		}
		c.abandonGrowth()
		if !c.closed {
			c.fail(err, r.Op.IsControl() && c.outcome != nil && (!c.outcome.done || status.Of(c.outcome.err) == status.Timeout))
			c.skipStream(r.StreamLen())
		}
	}
	c.endPendingRead()
	if c.stalled, c.outcome = false, nil; c.job == nil {
		c.deadline = 0
	}
	if c.shard.supervisor != nil {
		c.stopWaiting()
		c.dropNotice()
	}
	return true
}

// perform answers the request or starts its job, or else returns an error.
func (c *conn) perform(key, body []byte) error {
	r := &c.request
	if len(c.calls) > 0 && !r.Op.IsInvocation() && r.Op != wire.OpRelease { // It must see what they did.
		return store.ErrAgain
	}
	if r.Op.IsControl() || c.session == nil {
		return c.control(body)
	}
	if r.Op == wire.OpRelease {
		return c.endPin()
	}
	h := c.handle
	if h == nil || h.id != r.Pool || h.closed || h.pool.broken != nil {
		var err error
		if h, err = c.lookUp(r.Pool); err != nil {
			return err
		}
	}
	if err := c.authorize(h); err != nil {
		return err
	}
	if r.Flags&wire.FlagRemote != 0 {
		var err error
		if body, c.windows, err = wire.CutWindows(body, r.Size, c.windows[:0]); err != nil {
			return err
		}
		if c.remote == nil {
			return wire.Malformed("only an RDMA connection can have windows")
		}
	}
	p := h.pool
	if c.shard.touching = p; !p.part.IsWhole() {
		if err := c.admitToPartition(p, key, body); err != nil {
			return err
		}
	}
	if r.Op < wire.OpPut {
		if c.held != nil { // The read must see those writes.
			return store.ErrAgain
		}
		return c.read(h, key, body)
	}
	if c.held != nil && c.held != p {
		return store.ErrAgain
	}
	if r.Op.IsInvocation() {
		return c.invoke(h, key, body)
	}
	if h.readOnly {
		return h.refuseWrite()
	}
	return c.write(p, key, body)
}

func (c *conn) control(body []byte) error {
	r := &c.request
	switch {
	case (r.Op == wire.OpHello) != (c.session == nil):
		c.dismiss(wire.Malformed("a connection must begin with one hello"))
		return nil
	case c.held != nil || c.outcome != nil && !c.outcome.done:
		return store.ErrAgain
	case c.outcome != nil && c.outcome.err != nil:
		return c.outcome.err
	}
	switch r.Op {
	case wire.OpHello:
		return c.hello(body)
	case wire.OpGoodbye:
		c.session.closeHandles()
		return c.succeed(0, nil)
	case wire.OpDropConnection:
		if other := c.session.connections[r.Offset]; other != nil && other != c && other != c.session.anchor {
			other.close()
		}
		return c.succeed(0, nil)
	case wire.OpOpenPool:
		return c.openPool(body)
	case wire.OpClosePool:
		c.session.closeHandle(r.Pool)
		return c.succeed(0, nil)
	case wire.OpDeletePool:
		return c.deletePool(body)
	case wire.OpLocate:
		return c.locatePool(body)
	case wire.OpListPools:
		return c.answer(c.shard.listWithCluster(c.session.identity))
	case wire.OpStatistics, wire.OpCluster, wire.OpRecover:
		if identity := c.session.identity; !identity.AdministersAll() {
			return identity.Refusal(access.Admin, "*")
		}
		if r.Op == wire.OpRecover {
			return c.recoverCluster(body)
		}
		if r.Op == wire.OpCluster {
			return c.describeCluster()
		}
		return c.answer(c.shard.statistics())
	}
	h, err := c.lookUp(r.Pool)
	if err == nil {
		err = c.authorize(h)
	}
	if err == nil && r.Op == wire.OpScrub { // Each copy is scrubbed where it lies, also a backup.
		return c.scrub(h.pool)
	}
	if err == nil {
		err = c.checkPrimary(h.pool)
	}
	if err != nil {
		return err
	}
	c.shard.touching = h.pool
	switch r.Op {
	case wire.OpGrowPool:
		return c.growPool(h)
	case wire.OpConfigurePool:
		return c.configurePool(h.pool, string(body))
	case wire.OpSearch:
		return c.search(h.pool, body)
	}
	c.holdForBackups(h.pool, math.MaxUint64)
	return c.answer(c.shard.describeCopies(h.pool.describe()))
}

// prefetch starts the table lookups of the requests in the inbox, so that their cache misses overlap. It
// returns how many requests it has looked at.
func (c *conn) prefetch() (count int) {
	const lookAhead = 32
	h := c.handle
	if h == nil || h.closed || h.pool.broken != nil {
		return 0
	}
	c.shard.touching = h.pool
	for rest := c.in.Bytes(); count < lookAhead && len(rest) >= wire.RequestSize; count++ {
		keyEnd := wire.RequestSize + int(binary.LittleEndian.Uint16(rest[2:]))
		end := keyEnd + int(binary.LittleEndian.Uint32(rest[4:]))
		if end > len(rest) {
			break
		}
		h.pool.store.Prefetch(rest[wire.RequestSize:keyEnd])
		rest = rest[end:]
	}
	return count - 1
}

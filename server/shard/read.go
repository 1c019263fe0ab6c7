package shard

import (
	"bytes"
	"slices"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/store"
)

// maxPins bounds the located values that a connection has not released. Further ones are streamed.
const maxPins = 4096

func (c *conn) read(h *handle, key, body []byte) error {
	r, p, value := &c.request, h.pool, &c.shard.value
	if c.pending != nil {
		return c.resumeRead(h, key, body)
	}
	err := c.awaitKey(p, key, false)
	if p.replica != nil && p.replica.isPatched(key) {
		err = store.ErrAgain
	}
	if err == nil {
		err = p.store.Get(key, value)
	}
	if p.replica != nil && !isAgain(err) { // Even a miss may come of a write that the backups lack.
		c.holdForBackups(p, *p.replica.lastWrite(key))
	}
	if err != nil {
		if status.Of(err) == status.Corrupt && p.store.Fault() == nil && c.shard.noteTableDamage(p, err) {
			return c.checkPrimary(p) // It sends the client to the next primary.
		}
		return c.putOff(err)
	}
	// Not even the length of a damaged value in the table is certain. One in a cache is as good as dropped.
	if value.Offset == 0 && !value.Intact() || p.evicts && p.store.Damaged(value.ID()) && !store.IsMemory(key) {
		return c.putOff(c.shard.damaged(p, key, value))
	}
	if p.evicts && (r.Op != wire.OpStat || r.Offset == 1) {
		p.store.Touch(key)
	}
	if r.Op == wire.OpStat {
		return c.stat(value)
	}
	return c.readValue(h, key, body, false)
}

// resumeRead goes on with a read whose value has been verified.
func (c *conn) resumeRead(h *handle, key, body []byte) error {
	v := c.pending.verification
	if v.err != nil {
		c.endPendingRead()
		return c.putOff(v.err)
	}
	c.shard.value = v.value
	return c.readValue(h, key, body, true)
}

// readValue answers a read of the shard's current value.
func (c *conn) readValue(h *handle, key, body []byte, verified bool) (err error) {
	r, p, value := &c.request, h.pool, &c.shard.value
	length := uint64(len(value.Bytes))
	start, size, mismatch := uint64(0), length, false
	switch r.Op {
	case wire.OpGet:
		if length > r.Size {
			return c.reportLength(length)
		}
	case wire.OpGetRange:
		if start, size = r.Offset, r.Size; r.Flags&wire.FlagClip != 0 && start <= length {
			size = min(size, length-start)
		}
		if err := store.CheckRange(key, length, start, size); err != nil {
			return err
		}
	case wire.OpGetAfter:
		start, size = uint64(len(body)), r.Size
		mismatch = !bytes.HasPrefix(value.Bytes, body) || size != length-start
	}
	// The signal comes before any pin is taken, since a call ahead of it may be waiting to change the value.
	if c.shard.signals&link.PostGet != 0 && r.Flags&wire.FlagClip == 0 && !mismatch && !verified {
		if err := c.signalRead(p, key); err != nil {
			return c.putOff(err)
		}
	}
	unverified := false
	if value.Offset != 0 && !verified {
		unverified, err = c.shard.checkValue(p, key, value, h.verify)
		if err != nil {
			return c.putOff(err)
		}
	}
	if r.Op == wire.OpGetRange && length > verifiedForRange && !h.verify {
		unverified = false
	}
	// A mismatch may come of damage. A replica must be able to answer with the mended value instead.
	if unverified && (mismatch || p.replica != nil || !c.willLocate(size)) {
		return c.startPendingRead(p, key, value)
	}
	if mismatch {
		return status.TensorMismatch
	}
	if value.Offset == 0 && r.Flags&wire.FlagRemote == 0 {
		return c.succeed(size, value.Bytes[start:][:size])
	}
	if unverified {
		pin := c.locate(p, start, size)
		pin.verification = newVerification(p, key, value)
		c.unverified = append(c.unverified, pin.verification)
		return nil
	}
	return c.deliver(h, start, size)
}

// putOff returns a read's error, unless it would wait while a write may be waiting for a release behind it.
func (c *conn) putOff(err error) error {
	if isAgain(err) && len(c.pins) > 0 {
		c.out = appendReply(c.out, &wire.Reply{ID: c.request.ID, Form: wire.FormAgain}, nil)
		return nil
	}
	return err
}

func (c *conn) stat(value *store.Value) error {
	var info [wire.KeyInfoSize]byte
	body := info[:0]
	if c.request.Size >= wire.KeyInfoSize {
		body = wire.KeyInfo{WrittenUnixNano: value.UnixNano, ExpiresUnixNano: value.Expires, CRC32: value.CRC32(), Pinned: value.Pinned}.Append(body)
	}
	return c.succeed(uint64(len(value.Bytes)), body)
}

// reportLength refuses a short buffer. For a plain get or a probe that is only the client asking what to allocate.
func (c *conn) reportLength(length uint64) error {
	c.out = appendReply(c.out, &wire.Reply{ID: c.request.ID, Status: status.InsufficientBuffer, Size: length}, nil)
	if r := &c.request; r.Flags&wire.FlagDirect != 0 && (r.Flags&wire.FlagProbe == 0 || length > r.Offset) {
		c.shard.stats.count(&c.request)
		c.shard.stats.fail(status.InsufficientBuffer)
	}
	return nil
}

// willLocate reports whether the client is to copy size bytes out of its own mapping, and then release them.
func (c *conn) willLocate(size uint64) bool {
	return c.request.Flags&(wire.FlagMapped|wire.FlagView) == wire.FlagMapped && size > wire.InlineLimit && len(c.pins) < maxPins
}

// deliver sends part of the shard's current value, by the best way that the client has.
func (c *conn) deliver(h *handle, start, size uint64) error {
	r, p, value := &c.request, h.pool, &c.shard.value
	mapped, view := r.Flags&wire.FlagMapped != 0, r.Flags&wire.FlagView != 0
	switch {
	case c.willLocate(size):
		c.locate(p, start, size)
	case r.Flags&wire.FlagRemote != 0 && size > 0:
		return c.startPush(p, start, size)
	case mapped && view && value.Offset != 0:
		return c.locateView(h, start, size)
	case size <= wire.InlineLimit:
		return c.succeed(size, value.Bytes[start:][:size])
	default:
		c.reply(wire.FormStreamed, size, nil)
		c.countStream(0, size)
		c.startJob(&download{pin: newPin(p, value.Offset, false), rest: value.Bytes[start:][:size]})
	}
	return nil
}

// pin keeps a value's bytes as they are, and its pool open.
type pin struct {
	pool    *pool
	offset  uint64
	lasting bool
}

func newPin(p *pool, offset uint64, lasting bool) pin {
	p.store.Pin(offset, lasting)
	p.users++
	return pin{p, offset, lasting}
}

func (p pin) end() {
	p.pool.store.Unpin(p.offset, p.lasting)
	p.pool.users--
}

// locatedPin is a value that a client is copying out of its own mapping of the pool.
type locatedPin struct {
	pin
	deadline     time.Duration
	verification *verification // nil unless the value is verified while the client copies it
}

func (c *conn) locate(p *pool, start, size uint64) *locatedPin {
	if c.pins == nil {
		c.pins = map[uint64]*locatedPin{}
	}
	pin := &locatedPin{
		pin:      newPin(p, c.shard.value.Offset, false),
		deadline: c.shard.now + time.Duration(c.request.TimeoutMS)*time.Millisecond,
	}
	c.lastPin++
	c.pins[c.lastPin] = pin
	c.replyLocated(pin.offset+start, size, c.lastPin)
	return pin
}

func (c *conn) locateView(h *handle, start, size uint64) error {
	if c.session.views >= c.shard.limits.ViewsPerClient {
		return status.Errorf(status.MaxReached, "this client has its limit of %d views open; close some", c.session.views)
	}
	number := c.request.Offset
	if _, taken := h.views[number]; taken || slices.Contains(c.session.withdrawn[:], number) {
		return status.Errorf(status.Invalid, "view %d is open already, or was released", number)
	}
	if h.views == nil {
		h.views = map[uint64]pin{}
	}
	c.session.views++
	h.views[number] = newPin(h.pool, c.shard.value.Offset, true)
	c.replyLocated(c.shard.value.Offset+start, size, number)
	return nil
}

func (c *conn) replyLocated(offset, size, pin uint64) {
	var body [wire.LocationSize]byte
	c.reply(wire.FormLocated, size, wire.Location{Offset: offset, Pin: pin}.Append(body[:0]))
	c.shard.stats.bytesMapped += size
	c.traffic.Sent += size
}

// endPin answers a release. Success tells the client that the bytes were whole all along.
func (c *conn) endPin() error {
	r := &c.request
	if pin := c.pins[r.Offset]; pin != nil && r.Flags&wire.FlagView == 0 {
		v := pin.verification
		if v != nil && !v.finished() {
			c.startJob(v)
			return store.ErrAgain
		}
		delete(c.pins, r.Offset)
		pin.end()
		if v != nil && v.err != nil {
			return v.err
		}
		return c.succeed(0, nil)
	}
	if h := c.session.handles[r.Pool]; h != nil && r.Flags&wire.FlagView != 0 {
		if view, found := h.views[r.Offset]; found {
			delete(h.views, r.Offset)
			c.session.views--
			view.end()
			return c.succeed(0, nil)
		}
		withdrawn := c.session.withdrawn[:]
		copy(withdrawn[1:], withdrawn)
		withdrawn[0] = r.Offset
	}
	return status.Errorf(status.Invalid, "pin %d is not held", r.Offset)
}

// download sends a value from where it lies, or responses, which have no pin.
type download struct {
	pin
	rest    []byte
	claimed int
}

func (d *download) step(c *conn) bool {
	if len(c.out) > 0 { // Its header goes first.
		return false
	}
	c.shard.touching = d.pool
	n, err := c.link.Write(d.rest[:min(len(d.rest), bytesPerTurn)])
	if d.rest = d.rest[n:]; err != nil {
		c.linkFailed(err)
	} else if len(d.rest) == 0 {
		c.endJob()
	}
	return n > 0
}

func (d *download) awaits() transport.Interest { return transport.Writable }

func (d *download) end(c *conn) {
	if c.countBytes(forResponses, d.claimed, -1); d.pool != nil {
		d.pin.end()
	}
}

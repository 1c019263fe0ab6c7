package shard

import (
	"errors"
	"time"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/transport"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

const (
	// A host is given this many calls ahead, so that it need not wait for the shard between them.
	callsAhead = 64
	// A longer value is not copied to the host, which reads it from its own mapping.
	copiedToHost = 4096
)

// outbox is what has yet to go to a host.
type outbox struct {
	pieces [][]byte // long ones are the caller's own bytes
	tail   []byte   // after the pieces
	gone   int      // of the tail, once there are no pieces
}

func (o *outbox) empty() bool { return len(o.pieces) == 0 && len(o.tail) == 0 }

// message sends a header, and its payload in parts. Those must stay readable until they have gone.
func (o *outbox) message(header link.Header, key []byte, parts ...[]byte) {
	for _, part := range parts {
		header.Size += uint64(len(part))
	}
	o.tail = header.Append(o.tail, key)
	for _, part := range parts {
		if len(part) <= smallBuffer {
			o.tail = append(o.tail, part...)
		} else {
			o.pieces, o.tail, o.gone = append(o.pieces, o.tail[o.gone:], part), nil, 0
		}
	}
}

func (o *outbox) flush(rings transport.Conn) (progress bool, err error) {
	if len(o.pieces) > 0 {
		n, err := rings.Write(o.pieces[0])
		if o.pieces[0] = o.pieces[0][n:]; len(o.pieces[0]) == 0 {
			o.pieces[0], o.pieces = nil, o.pieces[1:]
			return true, err
		}
		return n > 0, err
	}
	if len(o.tail) == 0 {
		return false, nil
	}
	n, err := rings.Write(o.tail[o.gone:])
	if o.gone += n; o.gone == len(o.tail) {
		o.tail, o.gone = o.tail[:0], 0
	}
	return n > 0, err
}

// sendAhead gives the host the next calls, up to one that must see the result of an earlier one.
func (x *plugins) sendAhead() (progress bool) {
	if !x.host.Launched() || x.host.Hiding() || x.call.calledBack || x.outdated() {
		return false
	}
	// A host that has died while idle must not take a call with it. A busy one is spared the system call.
	if x.sent == 0 && len(x.queue) > 0 && x.shard.now-x.headSince > time.Millisecond && transport.HungUp(x.host.Rings) {
		x.dropHost(errors.New("the plugin host has hung up"))
		return true
	}
	for x.sent < min(len(x.queue), callsAhead) && len(x.out.pieces) == 0 && len(x.out.tail) < smallBuffer {
		v := x.queue[x.sent]
		err := v.void
		if err == nil {
			err = x.send(v)
		}
		switch {
		case isAgain(err):
			return progress
		case err != nil:
			x.finish(x.sent, err)
		default:
			if x.markSent(v, true); x.sent == 0 {
				x.headSince = x.shard.now
			}
			x.sent++
		}
		progress = true
	}
	return progress
}

func (x *plugins) send(v *invocation) error {
	header := link.Header{Kind: link.Work, Flags: v.flags, Code: int32(len(v.request))}
	var inline []byte
	if v.locked {
		if x.locks.held.get(v.target.hash).changing > 0 {
			return store.ErrAgain
		}
		var err error
		if inline, err = x.describeTarget(v, &header); err != nil {
			return err
		}
	}
	if !v.target.exclusive {
		header.Flags |= link.ReadOnly
	}
	if v.ado&wire.ADOCreateOnly != 0 {
		header.Flags |= link.Skip
	}
	if v.detached != nil {
		detached := link.Header{Kind: link.Detached}
		offset := v.detached.Offset()
		bytes := x.describe(&detached, offset, x.pool.store.Mapping()[offset:][:v.detachedLen])
		x.out.message(detached, v.detachedKey, bytes)
	}
	x.out.message(header, v.key, v.request, inline)
	return nil
}

func (x *plugins) describeTarget(v *invocation, header *link.Header) ([]byte, error) {
	value, err := x.settledValue(v.key)
	if err == nil {
		err = x.verifyForPlugins(v, v.key, value, v.verify)
	}
	missing := status.Of(err) == status.KeyNotFound
	creates := v.header.Offset > 0 || v.ado&(wire.ADOCreateOnDemand|wire.ADOCreateOnly|wire.ADODetached) != 0
	switch {
	case missing && v.isSignal():
		return nil, nil
	case missing && creates && v.target.exclusive:
		header.Flags |= link.NewRoot
		return nil, x.describeZeros(header, v.header.Offset)
	case missing:
		return nil, status.Errorf(status.KeyNotFound, "there is no key %s in pool %s; to create it, give a size and leave out READ_ONLY",
			status.Quote(string(v.key)), status.Quote(x.pool.name))
	case err != nil:
		return nil, err
	case v.ado&wire.ADOCreateOnly != 0 && v.flags&link.NewRoot == 0:
		return nil, errKeyExists(x.pool, v.key)
	}
	v.target.shown = true
	return x.describe(header, value.Offset, value.Bytes), nil
}

// settledValue returns a locked key's value once that shows every write so far.
func (x *plugins) settledValue(key []byte) (*store.Value, error) {
	pool, value := x.pool.store, &x.shard.value
	if pool.Pending(key) {
		return nil, store.ErrAgain
	}
	if err := pool.Get(key, value); err != nil {
		return nil, err
	}
	pool.Touch(key)
	return value, nil
}

// describe puts a value into a header, and returns the bytes that must end the payload.
func (x *plugins) describe(header *link.Header, offset uint64, value []byte) []byte {
	place := pmem.Run{Offset: offset, Size: uint64(len(value))}
	if header.Length = place.Size; place.Size <= copiedToHost || offset+place.Size > x.host.Mapped() {
		header.Flags |= link.Inline
		return value
	}
	header.Flags, header.Offset = header.Flags|link.Located, offset
	for _, hole := range x.host.Holes() {
		if part := link.Intersect(hole, place); part.Size > 0 {
			x.out.message(link.Header{Kind: link.Supplement, Offset: part.Offset}, nil, value[part.Offset-offset:][:part.Size])
		}
	}
	return nil
}

// describeZeros refuses at once what cannot fit. Whether the rest does is known at the commit.
func (x *plugins) describeZeros(header *link.Header, size uint64) error {
	info := x.pool.store.Info()
	if x.pool.evicts {
		info.Used = 0
	}
	if size > info.Size-info.Used {
		if x.pool.store.Busy() { // Space may be about to be freed.
			return store.ErrAgain
		}
		return status.Errorf(status.PoolFull, "pool %s is full: it needs %d bytes, and %d are free; erase keys or grow the pool",
			status.Quote(x.pool.name), size, info.Size-info.Used)
	}
	header.Flags, header.Length = header.Flags|link.Zeros, size
	return nil
}

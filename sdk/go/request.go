package mcas

import (
	"slices"

	"github.com/mcas-go/mcas/internal/wire"
)

// Requests go out in pieces of about this size, so that the shard starts on a long batch early. Shared memory
// has no system call or packet to pay for, so there they are much smaller.
const (
	sendPiece      = 8 << 10
	localSendPiece = 320
)

func (x *exchange) hasOutput(ops []op) bool {
	return x.next < len(ops) || len(x.lane.out) > 0 || x.outgoing.left > 0 || len(x.releases) > 0
}

// send writes once, and reports whether it got anywhere.
func (x *exchange) send(c *call, ops []op) (bool, error) {
	l := x.lane
	if x.outgoing.left == 0 && x.written == 0 {
		x.encode(c, ops)
	}
	if len(l.out) > 0 {
		n, err := l.conn.Write(l.out[x.written:])
		if x.written += n; x.written == len(l.out) {
			l.out, x.written = l.out[:0], 0
		}
		return n > 0, err
	}
	if x.outgoing.left == 0 {
		return true, nil // The rest of the ops needed no request.
	}
	source, err := x.outgoing.source()
	if err != nil {
		return false, err
	}
	n, err := l.conn.Write(source)
	if skipErr := x.outgoing.skip(n); err == nil {
		err = skipErr
	}
	if o := &ops[x.outgoing.index]; x.outgoing.left == 0 && o.stage == sending {
		o.stage = sent
	}
	return n > 0, err
}

// encode appends requests to the lane's output, up to and including one whose value is streamed.
func (x *exchange) encode(c *call, ops []op) {
	l, piece := x.lane, sendPiece
	if l.session.transport == transportSHM {
		piece = localSendPiece
	}
	if len(x.releases) > 0 {
		l.out, x.releases = append(l.out, x.releases...), x.releases[:0]
	}
	for ; x.next < len(ops) && len(l.out) < piece && x.outgoing.left == 0; x.next++ {
		if o := &ops[x.next]; o.stage == unsent {
			if err := x.appendRequest(c, o); err != nil {
				x.finish(o, err)
			}
		}
	}
}

func (x *exchange) appendRequest(c *call, o *op) *Error {
	if o.needs != 0 {
		err := x.lane.session.require(o.needs)
		if err != nil {
			return err
		}
	}
	var header wire.Request // A literal would be built aside and copied, which stalls on its narrow fields.
	header.Op, header.Flags, header.KeyLen = o.code, o.flags, uint16(len(o.key))
	header.ID, header.TimeoutMS, header.Size, header.Offset = x.firstID+uint32(x.next), x.timeoutMS, o.size, o.offset
	if x.opened != nil {
		header.Pool = x.opened.handle
		header.Flags |= x.opened.flags
	}
	start := len(x.lane.out)
	out := slices.Grow(x.lane.out, wire.RequestSize)[:start+wire.RequestSize]
	out = append(out, o.key...)
	bodyStart := len(out)
	if len(o.body) > 0 {
		out = append(out, o.body...)
	}
	switch {
	case o.to == toResponses:
		if out = o.invocation().Append(out); o.size <= wire.InlineLimit {
			out = o.data.appendTo(out)
		}
	case o.parts != nil || x.lane.remote != nil:
		var err *Error
		if out, err = x.appendForeign(c, o, &header, out); err != nil {
			return err
		}
	case o.carriesValue() && o.size <= wire.InlineLimit:
		out = o.data.appendTo(out)
	}
	if o.stage = sent; header.StreamLen() > 0 {
		o.stage, x.outgoing = sending, newStream(x.next, o, o.size)
	}
	header.BodyLen = uint32(len(out) - bodyStart)
	header.Encode(out[start:])
	x.lane.out = out
	return nil
}

// appendForeign appends the rest of a body where RDMA or a device's memory has a part in it.
func (x *exchange) appendForeign(c *call, o *op, header *wire.Request, out []byte) ([]byte, *Error) {
	windows, err := x.route(c, o, header)
	switch {
	case err != nil:
		return nil, err
	case windows != nil:
		header.Flags |= wire.FlagRemote
		return wire.AppendWindows(out, windows), nil
	case o.carriesValue() && o.size <= wire.InlineLimit:
		value := newStream(x.next, o, o.size)
		out, err := value.appendTo(out)
		if err != nil {
			return nil, fromInternal(err)
		}
		return out, nil
	case o.allocates() && o.data.head == nil:
		header.Size = wire.InlineLimit // A longer value is asked for again, with memory for the card to fill.
	}
	return out, nil
}

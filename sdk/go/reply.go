package mcas

import (
	"bytes"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

// receive reads once, acts on every whole reply, and reports whether anything arrived.
func (x *exchange) receive(c *call, ops []op) (bool, *Error) {
	l := x.lane
	if l.polled != nil && !l.polled.Pending() { // parse leaves nothing in the inbox that could be used.
		return false, nil
	}
	var n int
	var err error
	if x.incoming.left > 0 {
		n, err = x.receiveStream(ops)
	} else {
		n, err = l.in.Fill(l.conn, x.awaitedLength())
	}
	if err != nil {
		return false, l.broken(err)
	}
	if n == 0 {
		return false, nil
	}
	return true, x.parse(c, ops)
}

// awaitedLength returns the length of the frame whose start has arrived. parse has checked it.
func (x *exchange) awaitedLength() int {
	var reply wire.Reply
	if x.lane.in.Len() < wire.ReplySize || reply.Decode(x.lane.in.Bytes()) != nil {
		return wire.ReplySize
	}
	return wire.ReplySize + int(reply.BodyLen)
}

func (x *exchange) receiveStream(ops []op) (int, error) {
	s := &x.incoming
	sink, err := s.sink()
	if err != nil {
		return 0, err
	}
	n, err := x.lane.in.ReadThrough(x.lane.conn, sink)
	if err == nil {
		err = s.skip(n)
	}
	if err == nil && s.left == 0 {
		x.finish(&ops[s.index], nil)
	}
	return n, err
}

func (x *exchange) finish(o *op, err *Error) {
	if o.parts != nil && o.stage != sending {
		o.dropParts()
	}
	o.finish(err)
	x.pending--
}

func (x *exchange) parse(c *call, ops []op) *Error {
	l := x.lane
	if !l.greeted {
		if l.in.Len() < wire.PreambleSize {
			return nil
		}
		if err := wire.CheckPreamble(l.in.Bytes(), "server"); err != nil {
			return l.broken(err)
		}
		l.in.Discard(wire.PreambleSize)
		l.greeted = true
	}
	for l.in.Len() > 0 {
		if x.incoming.left > 0 {
			if _, err := x.receiveStream(ops); err != nil {
				return l.broken(err)
			}
			continue
		}
		var reply wire.Reply
		frame := l.in.Bytes()
		if len(frame) < wire.ReplySize {
			break
		}
		if err := reply.Decode(frame); err != nil {
			return l.broken(err)
		}
		end := wire.ReplySize + int(reply.BodyLen)
		if len(frame) < end {
			break
		}
		l.in.Discard(end)
		if err := x.accept(c, ops, &reply, frame[wire.ReplySize:end]); err != nil {
			return err
		}
	}
	return nil
}

func (x *exchange) accept(c *call, ops []op, reply *wire.Reply, body []byte) *Error {
	if reply.ID == 0 && reply.Status != status.OK {
		return &Error{Status: Status(reply.Status), Message: "the server ended the connection: " + status.Printable(body)}
	}
	index := int(reply.ID - x.firstID)
	if index >= len(ops) || ops[index].stage == unsent || ops[index].stage == finished || ops[index].stage == sending && reply.Status == status.OK {
		return x.lane.broken(wire.Malformed("a reply to request %d, which awaits none", reply.ID))
	}
	o := &ops[index]
	switch {
	case reply.Status == status.Invalid && c.client != nil && c.client.closed.Load(): // Its pools went first.
		x.finish(o, errClosedDuringCall)
		return nil
	case o.stage == releasing && slices.ContainsFunc(x.located, func(value located) bool { return value.index == index }):
		return x.lane.broken(wire.Malformed("a second reply to request %d", reply.ID))
	case o.stage == releasing:
		if reply.Status != status.OK {
			x.finish(o, o.failure(reply, body, x.opened))
		} else {
			x.finish(o, nil)
		}
		return nil
	case reply.Form == wire.FormAgain && o.to != toReply && !o.writes:
		if o.stage, x.next = unsent, min(x.next, index); len(x.located) > 0 { // It waits for their release.
			return x.copyLocated(c, ops)
		}
		return nil
	case reply.Status == status.InsufficientBuffer && o.parts != nil && o.parts.probing && reply.Size <= o.size:
		o.stage, o.parts.needed, x.next = unsent, reply.Size, min(x.next, index)
		return nil
	case reply.Status == status.InsufficientBuffer && o.allocates():
		o.dropParts()
		o.stage, o.size, x.next = unsent, reply.Size, min(x.next, index)
		return o.makeRoom(reply.Size)
	case reply.Status != status.OK:
		o.length, x.turnedAway = reply.Size, x.turnedAway || reply.Status == wire.Moved && x.opened != nil && o.code != wire.OpOpenPool
		x.finish(o, o.failure(reply, body, x.opened))
		return nil
	}
	o.length = reply.Size
	if o.to == toResponses {
		return x.acceptResponses(o, index, reply, body)
	}
	if o.to != toReply {
		return x.acceptValue(c, o, index, reply, body)
	}
	if reply.Form != wire.FormInline {
		return x.lane.broken(wire.Malformed("a value in the reply to operation %d", o.code))
	}
	if len(body) > 0 {
		o.data.head = bytes.Clone(body)
	}
	x.finish(o, nil)
	return nil
}

func (x *exchange) acceptValue(c *call, o *op, index int, reply *wire.Reply, body []byte) *Error {
	if !o.takes(reply.Size) || reply.Form == wire.FormInline && reply.Size != uint64(len(body)) ||
		reply.Form == wire.FormStreamed && reply.Size == 0 || reply.Form == wire.FormLocated && x.opened.file == nil ||
		reply.Form == wire.FormPushed && (x.lane.remote == nil || o.parts == nil) {
		return x.lane.broken(wire.Malformed("a value of %d bytes in form %d does not answer the request", reply.Size, reply.Form))
	}
	if o.to == toView && reply.Form == wire.FormLocated {
		if err := o.view.locate(x.opened, wire.DecodeLocation(body), reply.Size); err != nil {
			return err
		}
		x.finish(o, nil)
		return nil
	}
	if o.allocates() {
		if err := o.makeRoom(reply.Size); err != nil {
			return err
		}
	}
	if reply.Form == wire.FormInline && o.parts == nil && o.data.tail == nil { // the usual case, kept short
		copy(o.data.head, body)
		x.finish(o, nil)
		return nil
	}
	switch to := newStream(index, o, reply.Size); reply.Form {
	case wire.FormInline:
		if err := to.fill(body); err != nil {
			return fromInternal(err)
		}
		x.finish(o, nil)
	case wire.FormPushed:
		x.finish(o, o.parts.publish())
	case wire.FormStreamed:
		x.incoming = to
	case wire.FormLocated:
		return x.takeLocated(c, o, located{wire.DecodeLocation(body), index, reply.Size})
	}
	return nil
}

// makeRoom provides the memory for the value of an op that allocates.
func (o *op) makeRoom(size uint64) (err *Error) {
	switch {
	case o.data.head != nil && size <= uint64(len(o.data.head)):
		o.data.head = o.data.head[:size]
		if o.to == toView {
			o.view.bytes = o.data.head
		}
	case o.to == toHeap:
		if err = checkAllocation(size); err == nil {
			o.data.head = make([]byte, size)
		}
	default:
		o.data.head, err = o.view.allocate(size)
	}
	o.size = uint64(len(o.data.head))
	return err
}

// checkAllocation refuses what the machine could never hold. Go cannot recover from a failed make.
func checkAllocation(size uint64) *Error {
	const surelyFits = 64 << 20
	var machine unix.Sysinfo_t
	if size > surelyFits && unix.Sysinfo(&machine) == nil && size/uint64(machine.Unit) > machine.Totalram+machine.Totalswap {
		return errorf(ErrTooLarge, "a value of %d bytes does not fit this machine's memory; read it in ranges", size)
	}
	return nil
}

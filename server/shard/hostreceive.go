package shard

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/store"
)

// hostInbox is the message that is arriving from a host. A plugin can write all that the host can, so none of it
// is trusted.
type hostInbox struct {
	wire.Inbox
	header   link.Header
	current  bool // header and key have arrived
	stalled  bool // it waits for the pool, not for the host
	key      []byte
	placed   bool   // the payload has somewhere to go
	left     uint64 // of the payload
	payload  []byte
	upload   store.Upload // takes the payload instead
	discard  bool
	verified bool // the value that this change replaces
}

var errNonsense = errors.New("the plugin host was ended, since it sent nonsense; a plugin may have damaged its memory")

// appendFrom appends up to wanted bytes. The buffer grows with what arrives, not with what is announced.
func appendFrom(in *wire.Inbox, source io.Reader, b []byte, wanted int) ([]byte, int, error) {
	if len(b) == cap(b) {
		b = slices.Grow(b, min(wanted, max(smallBuffer, 3*len(b))))
	}
	n, err := in.ReadThrough(source, b[len(b):min(cap(b), len(b)+wanted)])
	return b[:len(b)+n], n, err
}

// receive deals with what the host has sent, for one turn.
func (x *plugins) receive() (progress bool) {
	in := &x.in
	for budget := bytesPerTurn; budget > 0; progress = true {
		n, err := x.step()
		if in.stalled = isAgain(err); err != nil && !in.stalled && !errors.Is(err, io.EOF) {
			x.dropHost(errNonsense)
			return true
		}
		if n == 0 {
			progress, x.sliced = progress || x.sliced, false
			break
		}
		budget -= n
	}
	return progress
}

// step takes the next part of a message, and returns about how many bytes' worth of work that was.
func (x *plugins) step() (int, error) {
	const costOfMessage = 1024
	in := &x.in
	switch {
	case !in.current:
		return x.readHeader()
	case !in.placed:
		if err := x.place(); err != nil {
			return 0, err
		}
		in.placed = true
		return 1, nil
	case in.left > 0:
		return x.readPayload()
	}
	if err := x.act(); err != nil {
		return 0, err
	}
	in.current = false
	return costOfMessage, nil
}

func (x *plugins) readHeader() (int, error) {
	in, length := &x.in, link.HeaderSize
	if in.Len() >= length {
		in.header.Decode(in.Bytes())
		length += int(in.header.KeyLen)
	}
	if in.Len() < length {
		if !x.host.Rings.Pending() {
			return 0, nil
		}
		return in.Fill(x.host.Rings, length)
	}
	if x.sent == 0 {
		return 0, errNonsense
	}
	in.key = append(in.key[:0], in.Bytes()[link.HeaderSize:length]...)
	in.Discard(length)
	if in.payload = in.payload[:0]; cap(in.payload) > 2*link.MaxText {
		in.payload = nil
	}
	in.current, in.placed, in.left, in.upload, in.discard = true, false, in.header.Size, nil, false
	in.verified = false
	return length, nil
}

// place decides where the payload goes.
func (x *plugins) place() error {
	in, v := &x.in, x.queue[0]
	switch h := &in.header; {
	case h.Kind == link.Change:
		return x.placeChange(v)
	case h.Kind == link.Done && h.Code == 0 && h.Size <= wire.MaxADOResponses:
		if in.discard = v.caller == nil || v.isSignal(); !in.discard {
			if err := v.caller.claimBytes(forResponses, int(h.Size)); err != nil {
				return err
			}
			v.claimed = int(h.Size)
		}
	case h.Size > link.MaxText:
		return errNonsense
	}
	return nil
}

func (x *plugins) readPayload() (n int, err error) {
	in := &x.in
	switch {
	case in.upload != nil:
		n, err = in.ReadThrough(x.host.Rings, in.upload.Buffer())
		in.upload.Advance(n)
	case in.discard:
		in.payload = slices.Grow(in.payload[:0], smallBuffer)
		n, err = in.ReadThrough(x.host.Rings, in.payload[:min(in.left, smallBuffer)])
	default:
		in.payload, n, err = appendFrom(&in.Inbox, x.host.Rings, in.payload, int(in.left))
	}
	if caller := x.queue[0].caller; n > 0 && caller != nil {
		caller.movedAt = x.shard.now
	}
	in.left -= uint64(n)
	return n, err
}

// act deals with a whole message.
func (x *plugins) act() error {
	in, v := &x.in, x.queue[0]
	switch in.header.Kind {
	case link.Change:
		if !in.discard && in.upload == nil {
			x.call.lastChange().Value = x.call.keep(in.payload)
		}
		return nil
	case link.Unlock:
		x.unlock(v, in.key, in.header.Flags&link.KeepLocked != 0)
		return nil
	case link.Done:
		return x.done(v)
	case link.Open, link.List, link.Find, link.Info, link.Commit:
		return x.callBack(v)
	}
	return errNonsense
}

// pluginStatuses are those that a plugin can give its caller. Others would mislead the client library.
var pluginStatuses = []status.Code{
	status.Invalid, status.NotSupported, status.OutOfBounds, status.PoolFull, status.Timeout, status.MaxReached, status.KeyExists,
	status.KeyNotFound, status.TooLarge, status.DiskFull, status.IO, status.Corrupt, status.ReadOnly, status.TensorMismatch,
}

func (x *plugins) done(v *invocation) error {
	in := &x.in
	if in.header.Code != 0 {
		code := status.PluginFailed
		if i := slices.IndexFunc(pluginStatuses, func(c status.Code) bool { return int32(c) == in.header.Code }); i >= 0 {
			code = pluginStatuses[i]
		}
		x.finish(0, status.Errorf(code, "%s", status.Printable(in.payload)))
		return nil
	}
	err := cmp.Or(x.voided(), x.call.failure)
	if err == nil {
		if err = x.commit(v); isAgain(err) {
			return err
		}
	}
	if err == nil && len(in.payload) > 0 {
		v.responses, in.payload = in.payload, v.responses
	}
	x.finish(0, err)
	return nil
}

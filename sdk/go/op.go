package mcas

import (
	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
)

type stage uint8

const (
	unsent    stage = iota
	sending         // part of its value has gone, which the server cannot act on
	sent            // the server may act on it
	releasing       // its value is copied, and the server has yet to confirm that the pin held
	finished
)

// destination says where a reply's value goes.
type destination uint8

const (
	toReply     destination = iota // the reply's body, into a new op.data
	toBuffers                      // op.data as the caller gave it
	toHeap                         // a new op.data
	toView                         // op.view
	toResponses                    // a new op.data, in place of what was sent
)

// op is one request and its result.
type op struct {
	code     wire.Op
	flags    wire.Flags
	to       destination
	stage    stage
	writes   bool // repeating it could do harm
	adoFlags wire.ADOFlags
	key      string
	body     []byte // for requests that carry no value
	data     vector
	size     uint64
	offset   uint64
	view     *View
	parts    *parts // nil for plain host memory that the CPU moves
	needs    wire.Features

	length uint64 // the reply's size
	err    *Error
}

// about makes o an operation on key. It works in place, since copying an op shows in a small call's time.
func (o *op) about(code wire.Op, key string) {
	if o.code, o.key = code, key; len(key) > MaxKeyLength {
		o.finish(errKeyTooLong(key))
	}
}

func errKeyTooLong(key string) *Error {
	return errorf(ErrTooLarge, "a key of %d bytes is over the limit of %d", len(key), MaxKeyLength)
}

// put makes o a write of a vector. That comes in its parts, which travel in registers.
func (o *op) put(head []byte, tail [][]byte, flags wire.Flags) {
	o.data.head, o.data.tail = head, tail
	o.size, o.flags, o.writes = o.data.length(), flags, true
	if o.size > wire.MaxValue {
		o.finish(errorf(ErrTooLarge, "a value of %d bytes is over the limit of %d", o.size, uint64(wire.MaxValue)))
	}
}

// get makes o a read into a vector.
func (o *op) get(head []byte, tail [][]byte, flags wire.Flags) {
	o.data.head, o.data.tail = head, tail
	o.size, o.flags, o.to = o.data.length(), flags, toBuffers
}

func controlOp(code wire.Op, request wire.Message) op {
	o := op{code: code}
	if request != nil {
		o.body = wire.Marshal(request)
	}
	return o
}

// needing returns o as an op that is sent only to a shard with these features. Elsewhere it fails with ErrNotSupported.
func (o op) needing(features wire.Features) op {
	o.needs = features
	return o
}

func (o *op) carriesValue() bool { return o.code == wire.OpPut || o.code == wire.OpPutRange }

// allocates reports whether the value goes to memory that the call provides.
func (o *op) allocates() bool { return o.to == toHeap || o.to == toView }

// takes reports whether a value of that size answers the read. A range or a tensor must fill its buffer.
func (o *op) takes(size uint64) bool {
	return size == o.size || size < o.size && (o.code == wire.OpGet || o.flags&wire.FlagClip != 0)
}

// keys returns the keys that o reads or writes.
func (o *op) keys() []string {
	switch {
	case o.code == 0 || o.code.IsControl():
		return nil
	case o.code == wire.OpRename:
		return []string{o.key, string(o.body)}
	}
	return []string{o.key}
}

func (o *op) inDoubt() bool { return o.writes && o.stage == sent }

func (o *op) finish(err *Error) { o.stage, o.err = finished, err }

func (o *op) decode(reply wire.Message) *Error {
	if reply != nil {
		if err := wire.Unmarshal(o.data.head, reply); err != nil {
			return fromInternal(err)
		}
	}
	return nil
}

// failure returns the error in a failed reply. The server sends no text for the commonest ones.
func (o *op) failure(reply *wire.Reply, text []byte, opened *opening) *Error {
	err := Status(reply.Status)
	switch {
	case reply.Status == wire.Moved:
		return &Error{Status: ErrUnreachable, Message: "the shard is not the primary at the moment", MayHaveBeenApplied: reply.MaybeApplied, moved: true}
	case len(text) > 0:
		return &Error{Status: err, Message: status.Printable(text), MayHaveBeenApplied: reply.MaybeApplied}
	case err == ErrKeyNotFound && opened != nil:
		return opened.miss
	case err == ErrInsufficientBuffer:
		return errorf(err, "the value of key %s has %d bytes, and the buffer only %d", status.Quote(o.key), reply.Size, o.size)
	}
	return &Error{Status: err, Message: err.Error(), MayHaveBeenApplied: reply.MaybeApplied}
}

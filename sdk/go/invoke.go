package mcas

import (
	"context"

	"github.com/mcas-go/mcas/internal/wire"
)

// Limits of an invocation.
const (
	MaxADORequestLength  = wire.MaxADORequest
	MaxADOResponseLength = wire.MaxADOResponses // of all together, with 8 bytes for each
)

// ADOFlag changes an invocation.
type ADOFlag uint32

// The flags.
const (
	// ADOAsync returns once the shard has queued the call. Its responses are dropped, and a failure is only logged.
	ADOAsync = ADOFlag(wire.ADOAsync)
	// ADOCreateOnDemand creates a missing key even if its size is 0.
	ADOCreateOnDemand = ADOFlag(wire.ADOCreateOnDemand)
	// ADOCreateOnly creates the key and calls no plugin. An existing key gives ErrKeyExists.
	ADOCreateOnly = ADOFlag(wire.ADOCreateOnly)
	// ADONoOverwrite keeps an existing value instead of the one that is put.
	ADONoOverwrite = ADOFlag(wire.ADONoOverwrite)
	// ADODetached gives the value that is put to the plugins as pool memory, apart from the key.
	ADODetached = ADOFlag(wire.ADODetached)
	// ADOReadOnly lets the plugins only read the key, which others can then read too. It never creates the key.
	ADOReadOnly = ADOFlag(wire.ADOReadOnly)
	// ADOZeroNewValue changes nothing: a new value is always zeroed.
	ADOZeroNewValue = ADOFlag(wire.ADOZeroNewValue)
)

// Response is one answer of a plugin.
type Response struct {
	Layer int // the plugin's place in the shard's list, from 0
	Data  []byte
}

// InvokeADO locks key and gives request to each of the shard's plugins. When it returns nil, what they changed
// is durable. A missing key is created with valueSize zero bytes if that is above 0. The empty key makes a call
// with no value.
//
// If a plugin fails or crashes, nothing has changed since the call's start or the plugin's last commit.
func (p *Pool) InvokeADO(ctx context.Context, key string, request []byte, valueSize int64, flags ...ADOFlag) ([]Response, error) {
	var ops [1]op
	ops[0].invoke(wire.OpInvoke, key, vector{head: request}, valueSize, flags)
	_ = p.client.one(ctx, p, &ops) // The op has it too.
	return ops[0].responses()
}

// InvokePutADO puts value, and then is InvokeADO. The put stands even if a plugin fails. With ADODetached the
// plugins get value as pool memory instead, and a missing key is created with rootLength zero bytes.
func (p *Pool) InvokePutADO(ctx context.Context, key string, request, value []byte, rootLength int64, flags ...ADOFlag) ([]Response, error) {
	var ops [1]op
	ops[0].invoke(wire.OpInvokePut, key, vector{head: request, tail: [][]byte{value}}, rootLength, flags)
	_ = p.client.one(ctx, p, &ops)
	return ops[0].responses()
}

// Invocation is one call of InvokeADOMany, with its result.
type Invocation struct {
	Key       string
	Request   []byte
	ValueSize int64
	Responses []Response
	Err       error
}

// InvokeADOMany is InvokeADO for each invocation, in order. Item has the rules of a batch.
func (p *Pool) InvokeADOMany(ctx context.Context, invocations []Invocation, flags ...ADOFlag) error {
	return p.inWindows(ctx, len(invocations), func(o *op, i int) {
		o.invoke(wire.OpInvoke, invocations[i].Key, vector{head: invocations[i].Request}, invocations[i].ValueSize, flags)
	}, func(o *op, i int) {
		invocations[i].Responses, invocations[i].Err = o.responses()
	})
}

// invoke makes o an invocation. The head of data is its request.
func (o *op) invoke(code wire.Op, key string, data vector, valueSize int64, flags []ADOFlag) {
	o.about(code, key)
	o.put(data.head, data.tail, 0)
	o.to, o.offset = toResponses, uint64(valueSize)
	for _, flag := range flags {
		o.adoFlags |= wire.ADOFlags(flag)
	}
	switch {
	case valueSize < 0:
		o.finish(errorf(ErrInvalid, "a value's size cannot be negative, as %d is", valueSize))
	case len(data.head) > MaxADORequestLength:
		o.finish(errorf(ErrTooLarge, "a request of %d bytes is over the limit of %d", len(data.head), MaxADORequestLength))
	}
}

func (o *op) invocation() wire.Invocation {
	return wire.Invocation{Flags: o.adoFlags, RequestLen: uint32(len(o.data.head))}
}

// acceptResponses takes the reply to an invocation. From here on the op's data is the responses.
func (x *exchange) acceptResponses(o *op, index int, reply *wire.Reply, body []byte) *Error {
	streamed := reply.Form == wire.FormStreamed && reply.Size > 0
	if reply.Size > MaxADOResponseLength || !streamed && (reply.Form != wire.FormInline || reply.Size != uint64(len(body))) {
		return x.lane.broken(wire.Malformed("responses of %d bytes in form %d", reply.Size, reply.Form))
	}
	if o.data = (vector{head: make([]byte, reply.Size)}); streamed {
		x.incoming = newStream(index, o, reply.Size)
	} else {
		copy(o.data.head, body)
		x.finish(o, nil)
	}
	return nil
}

func (o *op) responses() (responses []Response, _ error) {
	if o.err != nil {
		return nil, o.err
	}
	for rest := o.data.head; len(rest) > 0; {
		var response Response
		var err error
		if response.Layer, response.Data, rest, err = wire.CutResponse(rest); err != nil {
			return nil, fromInternal(err).withUnknownOutcome()
		}
		responses = append(responses, response)
	}
	return responses, nil
}

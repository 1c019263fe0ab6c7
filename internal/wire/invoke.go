package wire

import (
	"encoding/binary"
	"strings"

	"github.com/mcas-go/mcas/internal/status"
)

// Limits of an invocation.
const (
	MaxADORequest   = 64 << 20
	MaxADOResponses = 1 << 30 // together, with their headers
)

// ADOFlags modify an invocation. They have the numbers of the original MCAS.
type ADOFlags uint32

// The flags of an invocation.
const (
	ADOAsync ADOFlags = 1 << iota
	ADOCreateOnDemand
	ADOCreateOnly
	ADONoOverwrite
	ADODetached
	ADOReadOnly
	ADOZeroNewValue
	adoFlagsEnd
)

// InvocationSize is the length of an encoded Invocation.
const InvocationSize = 8

// Invocation starts the body of OpInvoke and OpInvokePut. Then come the request's Size bytes, in the body or
// streamed: the message for the plugins, and the value to put. Offset is the size of a value to be created.
type Invocation struct {
	Flags      ADOFlags
	RequestLen uint32
}

// Append appends the encoded invocation to b.
func (i Invocation) Append(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, uint32(i.Flags)), i.RequestLen)
}

// DecodeInvocation reads the start of a body.
func DecodeInvocation(b []byte) Invocation {
	return Invocation{ADOFlags(binary.LittleEndian.Uint32(b)), binary.LittleEndian.Uint32(b[4:])}
}

// Check returns nil if the invocation makes sense with the header and key that it came with.
func (i Invocation) Check(r *Request) error {
	has := func(flags ADOFlags) bool { return i.Flags&flags != 0 }
	put := r.Op == OpInvokePut
	switch {
	case i.Flags >= adoFlagsEnd:
		return status.Errorf(status.Invalid, "unknown ADO flags %#x", uint32(i.Flags))
	case i.RequestLen > MaxADORequest:
		return status.Errorf(status.TooLarge, "a request of %d bytes is over the limit of %d", i.RequestLen, MaxADORequest)
	case r.Offset > MaxValue:
		return status.Errorf(status.TooLarge, "a value of %d bytes is over the limit of %d", r.Offset, uint64(MaxValue))
	case uint64(i.RequestLen) > r.Size || !put && uint64(i.RequestLen) != r.Size:
		return Malformed("a request of %d bytes in an invocation of %d", i.RequestLen, r.Size)
	case !put && has(ADODetached|ADONoOverwrite):
		return status.Errorf(status.Invalid, "the flags DETACHED and NO_OVERWRITE need a value to put")
	case has(ADOCreateOnly) && has(ADODetached|ADOReadOnly):
		return status.Errorf(status.Invalid, "CREATE_ONLY cannot go with DETACHED or READ_ONLY")
	case r.KeyLen == 0 && (has(ADOCreateOnly) || put && !has(ADODetached)):
		return status.Errorf(status.Invalid, "the empty key makes a call with no value, so it cannot create or put one")
	}
	return nil
}

// ResponseHeaderSize is the length of what precedes each response: its layer and its length.
const ResponseHeaderSize = 8

// AppendResponse appends one response to the value of a reply.
func AppendResponse(b []byte, layer int, data []byte) []byte {
	b = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, uint32(layer)), uint32(len(data)))
	return append(b, data...)
}

// CutResponse returns the first response in b, and the others.
func CutResponse(b []byte) (layer int, data, rest []byte, err error) {
	if len(b) < ResponseHeaderSize || uint64(binary.LittleEndian.Uint32(b[4:])) > uint64(len(b)-ResponseHeaderSize) {
		return 0, nil, nil, Malformed("a response is cut short")
	}
	end := ResponseHeaderSize + int(binary.LittleEndian.Uint32(b[4:]))
	return int(binary.LittleEndian.Uint32(b)), b[ResponseHeaderSize:end:end], b[end:], nil
}

// MemoryPrefix starts the keys under which a pool keeps its plugins' memory. Counts and searches leave those
// out, except a search for this very prefix.
const MemoryPrefix = "\x00\xffMCAS.ADO\xff\x00"

// MemoryKey returns the key of a piece of plugin memory.
func MemoryKey(id uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(MemoryPrefix), id))
}

// IsMemoryKey reports whether key has the form that MemoryKey gives.
func IsMemoryKey[Key string | []byte](key Key) bool {
	return len(key) == len(MemoryPrefix)+8 && strings.HasPrefix(string(key), MemoryPrefix)
}

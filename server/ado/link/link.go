// Package link is what a shard and a plugin host say to each other. Both come from one binary, so it has no
// version.
//
// Calls go through a pair of shared-memory rings, as messages. The host takes them one at a time, and the shard
// may send many ahead. A callback can change what those would have seen, so the host drops every call that
// comes between a callback and its answer, and the shard sends them again.
package link

import "encoding/binary"

// Kind says what a message is.
type Kind uint8

// Messages to the host. Work, Detached and the Answer to Open carry a value: see Flags.
const (
	Work         Kind = iota + 1 // the first Code bytes of the payload are the request
	Detached                     // for the next Work
	Supplement                   // the pool's bytes at Offset, where the host has not mapped it
	Answer                       // Code is a status; a failure's payload is its text
	ClusterEvent                 // the payload is an Event
)

// Messages to the shard. All but the last three are callbacks, and get an Answer.
const (
	Open   Kind = iota + 64 // Length is the size to create
	List                    // from the cursor in Offset, which the answer has too; the payload is a Period
	Find                    // from the position in Offset, which the answer has too; the payload is the expression
	Info                    // the answer's payload is an ado.PoolInfo
	Commit                  // of the changes that came before
	Change                  // Code is a store.ChangeKind
	Unlock                  // with KeepLocked, only what would outlast the call
	Done                    // Code is a status, and the payload the responses or a failure's text; success commits
)

// Flags modify a message.
type Flags uint16

// A value is absent unless one of the first three is set. Length is its length.
const (
	Inline  Flags = 1 << iota // it ends the payload
	Located                   // it is at Offset in the pool
	Zeros                     // it does not exist yet

	ReadOnly
	Frozen  // Work: nothing at all may be written
	NewRoot // Work
	Skip    // Work: the plugins are not called
	PostPut // Work
	PostGet
	PostErase
	Create // Open
	CreateOnly
	KeepLocked
	LockOnly // Open: the value is not needed
)

// MaxText bounds a failure's text and an expression.
const MaxText = 128 << 10

// HeaderSize lets a call with an 8-byte key and a 16-byte value fit one slot of a ring.
const HeaderSize = 36

// Header starts a message. The key and then the payload follow it.
type Header struct {
	Kind           Kind
	Flags          Flags
	KeyLen         uint16
	Code           int32
	Offset, Length uint64
	Size           uint64 // of the payload
}

var le = binary.LittleEndian

// Append appends the header and key, whose length it sets.
func (h *Header) Append(b, key []byte) []byte {
	b = le.AppendUint64(b, uint64(h.Kind)|uint64(h.Flags)<<16|uint64(len(key))<<32)
	b = le.AppendUint32(b, uint32(h.Code))
	return append(le.AppendUint64(le.AppendUint64(le.AppendUint64(b, h.Offset), h.Length), h.Size), key...)
}

// Decode reads the header at the start of b.
func (h *Header) Decode(b []byte) {
	_ = b[HeaderSize-1]
	h.Kind, h.Flags, h.KeyLen, h.Code = Kind(b[0]), Flags(le.Uint16(b[2:])), le.Uint16(b[4:]), int32(le.Uint32(b[8:]))
	h.Offset, h.Length, h.Size = le.Uint64(b[12:]), le.Uint64(b[20:]), le.Uint64(b[28:])
}

// PeriodSize is the length of an encoded Period.
const PeriodSize = 16

// Period is a range of write times, in nanoseconds since 1970, with both ends.
type Period struct{ From, To int64 }

// Append appends the encoded period to b.
func (p Period) Append(b []byte) []byte {
	return le.AppendUint64(le.AppendUint64(b, uint64(p.From)), uint64(p.To))
}

// DecodePeriod reads a period from PeriodSize bytes.
func DecodePeriod(b []byte) Period { return Period{int64(le.Uint64(b)), int64(le.Uint64(b[8:]))} }

// Listed is one key in the answer to List.
type Listed struct {
	Key      []byte
	Value    []byte
	HasValue bool // or else the host must open the key
	UnixNano int64
}

const (
	listedSize = 16
	noValue    = 1<<32 - 1
)

// Append appends the encoded key to b.
func (l *Listed) Append(b []byte) []byte {
	length := uint32(noValue)
	if l.HasValue {
		length = uint32(len(l.Value))
	}
	b = le.AppendUint32(le.AppendUint32(le.AppendUint64(b, uint64(l.UnixNano)), uint32(len(l.Key))), length)
	return append(append(b, l.Key...), l.Value...)
}

// CutListed returns the first key in b, which is the shard's, and the others.
func CutListed(b []byte) (l Listed, rest []byte) {
	keyLength, length := le.Uint32(b[8:]), le.Uint32(b[12:])
	l = Listed{UnixNano: int64(le.Uint64(b)), Key: b[listedSize:][:keyLength], HasValue: length != noValue}
	if rest = b[listedSize+keyLength:]; l.HasValue {
		l.Value, rest = rest[:length:length], rest[length:]
	}
	return l, rest
}

// Package wire defines the protocol between a client and a shard. docs/protocol.md describes it.
//
// A connection is a byte stream of frames. Data calls use a fixed little-endian header; control calls
// add a FlatBuffers body. A value above InlineLimit follows its frame as raw bytes, so that each end
// can move it between the transport and its final place.
package wire

import (
	"encoding/binary"

	"github.com/mcas-go/mcas/internal/status"
)

// Limits that both ends enforce.
const (
	MaxKey         = 1<<16 - 1
	MaxPoolName    = 1024
	MaxValue       = 1 << 48
	InlineLimit    = 16 << 10
	MaxRequestBody = 160 << 10
	MaxPage        = 4096 // keys in the reply to a search
	MaxReplyBody   = 8 << 20
)

// Op says what a request asks for.
type Op uint8

// Data calls. Each names a pool handle and, but for OpRelease, a key.
const (
	OpGet      Op = iota + 1 // Size is the most that the caller takes
	OpGetRange               // Size bytes from Offset
	OpGetAfter               // the Size bytes after a prefix, which must equal the body
	OpStat                   // the reply's Size is the value's length, and its body a KeyInfo if Size has room for one; Offset 1 counts as a use
	OpRelease                // ends the pin whose number is in Offset
	OpPut                    // Size bytes, in the body or streamed; Offset is the time to live in milliseconds, or 0
	OpPutRange               // Size bytes at Offset within the existing value
	OpErase
	OpRename // the body is the new key
	OpInvoke // see Invocation; the reply's value is the responses
	OpInvokePut
	OpMark // Size is a Mark
)

// The marks that OpMark makes.
const (
	MarkPin = iota + 1
	MarkUnpin
	MarkTTL // of Offset milliseconds, or none
)

// MaxTTL is the longest time to live, in milliseconds: about 139 years.
const MaxTTL = 1<<42 - 1

// Moved is a status that only the client library sees: the request was not applied, and OpLocate says where it
// belongs. After one, the connection serves no replicated pool, so that no later request can pass the refused one.
const Moved status.Code = -200

// Control calls. Each body is the FlatBuffers table of that name.
const (
	OpHello Op = iota + 64
	OpOpenPool
	OpClosePool
	OpDeletePool
	OpPoolInfo
	OpListPools
	OpGrowPool      // to Size bytes; Offset is 0, GrowReserve or GrowRelease
	OpConfigurePool // the body is the setting, as text
	OpSearch
	OpStatistics
	OpGoodbye        // closes the session's handles
	OpDropConnection // of this session, whose number is in Offset, with all that it has sent
	OpLocate         // the body is an OpenPool; the reply lists the pool, or the partitions of it that the shard knows of
	OpCluster
	OpRecover // needs FeatureRecover
	OpScrub   // needs FeatureScrub; verifies some keys from the position in Offset, and answers with a Scrubbed
	opEnd
)

// The steps that OpGrowPool can take instead of growing the pool. They need FeatureReserve.
const (
	GrowReserve = iota + 1 // only reserves the space
	GrowRelease            // gives back what was reserved; Size is 0
)

// IsControl reports whether op is a control call.
func (op Op) IsControl() bool { return op >= OpHello }

// IsInvocation reports whether op calls plugins.
func (op Op) IsInvocation() bool { return op == OpInvoke || op == OpInvokePut }

// Flags modify a request.
type Flags uint8

// The request flags.
const (
	FlagDontStomp Flags = 1 << iota // put, rename: refuse an existing key
	FlagDirect                      // the caller made a direct call; it counts in the statistics
	FlagMapped                      // get: the client has the pool mapped, so a location will do
	FlagView                        // get, release: a pin that outlives the call, with the client's number for it in Offset
	FlagClip                        // get range: stop at the value's end
	FlagRemote                      // the value goes by RDMA, to or from the windows at the end of the body
	FlagProbe                       // get: the buffer has Offset bytes, but the client wants the length of a value over Size first
	flagsEnd
)

// RequestSize is the length of a request's header. With an 8-byte key and a 16-byte value, a put
// fills one shared-memory slot exactly.
const RequestSize = 36

// Request is the header of a request. The key and then the body follow it.
type Request struct {
	Op        Op
	Flags     Flags
	KeyLen    uint16
	BodyLen   uint32
	ID        uint32
	Pool      uint32
	TimeoutMS uint32
	Size      uint64
	Offset    uint64
}

// Encode writes the header to the start of b.
func (r *Request) Encode(b []byte) {
	_ = b[RequestSize-1]
	b[0], b[1] = byte(r.Op), byte(r.Flags)
	binary.LittleEndian.PutUint16(b[2:], r.KeyLen)
	binary.LittleEndian.PutUint32(b[4:], r.BodyLen)
	binary.LittleEndian.PutUint32(b[8:], r.ID)
	binary.LittleEndian.PutUint32(b[12:], r.Pool)
	binary.LittleEndian.PutUint32(b[16:], r.TimeoutMS)
	binary.LittleEndian.PutUint64(b[20:], r.Size)
	binary.LittleEndian.PutUint64(b[28:], r.Offset)
}

// Decode reads and checks the header at the start of b. After an error the stream cannot be followed.
func (r *Request) Decode(b []byte) error {
	_ = b[RequestSize-1]
	r.Op, r.Flags = Op(b[0]), Flags(b[1])
	r.KeyLen = binary.LittleEndian.Uint16(b[2:])
	r.BodyLen = binary.LittleEndian.Uint32(b[4:])
	r.ID = binary.LittleEndian.Uint32(b[8:])
	r.Pool = binary.LittleEndian.Uint32(b[12:])
	r.TimeoutMS = binary.LittleEndian.Uint32(b[16:])
	r.Size = binary.LittleEndian.Uint64(b[20:])
	r.Offset = binary.LittleEndian.Uint64(b[28:])

	switch {
	case r.Op == 0 || r.Op > OpMark && r.Op < OpHello || r.Op >= opEnd:
		return Malformed("unknown operation %d", r.Op)
	case r.Flags >= flagsEnd:
		return Malformed("unknown flags %#x", r.Flags)
	case r.BodyLen > MaxRequestBody:
		return Malformed("a body of %d bytes is over the limit of %d", r.BodyLen, MaxRequestBody)
	case r.carriesValue() && r.Size > MaxValue:
		return Malformed("a value of %d bytes is over the limit of %d", r.Size, uint64(MaxValue))
	case r.Op.IsInvocation():
		if r.Flags&FlagRemote != 0 || uint64(r.BodyLen) != InvocationSize+r.Size-r.StreamLen() {
			return Malformed("a body of %d bytes does not fit an invocation of %d", r.BodyLen, r.Size)
		}
	case r.carriesValue() && r.Flags&FlagRemote == 0 && uint64(r.BodyLen) != r.Size-r.StreamLen():
		return Malformed("a body of %d bytes does not fit a value of %d", r.BodyLen, r.Size)
	}
	return nil
}

// FrameLen returns the length of the header, key and body together.
func (r *Request) FrameLen() int { return RequestSize + int(r.KeyLen) + int(r.BodyLen) }

// StreamLen returns how many raw bytes follow the frame.
func (r *Request) StreamLen() uint64 {
	if r.carriesValue() && r.Size > InlineLimit && r.Flags&FlagRemote == 0 {
		return r.Size
	}
	return 0
}

func (r *Request) carriesValue() bool {
	return r.Op == OpPut || r.Op == OpPutRange || r.Op.IsInvocation()
}

// Form says where a reply's value is.
type Form uint8

// The forms of a reply.
const (
	FormInline   Form = iota // in the body
	FormStreamed             // Size raw bytes follow the frame
	FormLocated              // in the client's mapping of the pool; the body is a Location
	FormPushed               // in the client's windows
	FormAgain                // nowhere: the get would wait for this connection's own pins, so release them and ask again
)

// ReplySize is the length of a reply's header.
const ReplySize = 20

// Reply is the header of a reply. The body follows it; a failure's body is its text, if it has any.
// A failure with ID 0 concerns the whole connection, and is the last thing sent on it.
type Reply struct {
	ID           uint32
	Status       status.Code
	Form         Form
	MaybeApplied bool // the write failed, but may be found applied after a restart
	BodyLen      uint32
	Size         uint64
}

// Encode writes the header to the start of b.
func (r *Reply) Encode(b []byte) {
	_ = b[ReplySize-1]
	binary.LittleEndian.PutUint32(b, r.ID)
	binary.LittleEndian.PutUint16(b[4:], uint16(r.Status))
	b[6], b[7] = byte(r.Form), 0
	if r.MaybeApplied {
		b[7] = 1
	}
	binary.LittleEndian.PutUint32(b[8:], r.BodyLen)
	binary.LittleEndian.PutUint64(b[12:], r.Size)
}

// Decode reads and checks the header at the start of b.
func (r *Reply) Decode(b []byte) error {
	_ = b[ReplySize-1]
	r.ID = binary.LittleEndian.Uint32(b)
	r.Status = status.Code(binary.LittleEndian.Uint16(b[4:]))
	r.Form, r.MaybeApplied = Form(b[6]), b[7] != 0
	r.BodyLen = binary.LittleEndian.Uint32(b[8:])
	r.Size = binary.LittleEndian.Uint64(b[12:])

	switch {
	case r.Form > FormAgain || r.Form != FormInline && r.Status != status.OK:
		return Malformed("a reply of form %d with status %d", r.Form, r.Status)
	case r.BodyLen > MaxReplyBody || r.Size > MaxValue:
		return Malformed("a reply with a body of %d bytes and a size of %d", r.BodyLen, r.Size)
	case r.Form == FormLocated && r.BodyLen != LocationSize:
		return Malformed("a location of %d bytes", r.BodyLen)
	}
	return nil
}

// LocationSize is the length of an encoded Location.
const LocationSize = 16

// Location is where a pinned value lies in its pool. The bytes stay as they are until OpRelease.
type Location struct{ Offset, Pin uint64 }

// Append appends the encoded location to b.
func (l Location) Append(b []byte) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(b, l.Offset), l.Pin)
}

// DecodeLocation reads the body of a located reply.
func DecodeLocation(b []byte) Location {
	return Location{Offset: binary.LittleEndian.Uint64(b), Pin: binary.LittleEndian.Uint64(b[8:])}
}

// KeyInfoSize is the length of an encoded KeyInfo.
const KeyInfoSize = 24

// KeyInfo is the body of the reply to OpStat.
type KeyInfo struct {
	WrittenUnixNano int64
	ExpiresUnixNano int64 // 0 for never
	CRC32           uint32
	Pinned          bool
}

// Append appends the encoded information to b.
func (k KeyInfo) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, uint64(k.WrittenUnixNano))
	b = binary.LittleEndian.AppendUint64(b, uint64(k.ExpiresUnixNano))
	if b = binary.LittleEndian.AppendUint32(b, k.CRC32); k.Pinned {
		return append(b, 1, 0, 0, 0)
	}
	return append(b, 0, 0, 0, 0)
}

// DecodeKeyInfo reads the body of the reply to OpStat.
func DecodeKeyInfo(b []byte) (KeyInfo, error) {
	if len(b) < KeyInfoSize {
		return KeyInfo{}, Malformed("key information of %d bytes", len(b))
	}
	return KeyInfo{int64(binary.LittleEndian.Uint64(b)), int64(binary.LittleEndian.Uint64(b[8:])), binary.LittleEndian.Uint32(b[16:]), b[20]&1 != 0}, nil
}

// Malformed returns the error for bytes that break the protocol.
func Malformed(format string, args ...any) error {
	return status.Errorf(status.Protocol, "malformed frame: "+format, args...)
}

package hstore

import (
	"bytes"
	"math/bits"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// entry is a slot of the table: one line. Its first word belongs to the slot. The rest is the key and
// value that live in it, and moves with them.
//
//	 0  hop     bit i: the slot i further on holds a key whose home is here; bit 63 is their parity
//	 8  check   of bytes 12 to 64
//	12  key     0 for an empty slot, 1 + the length of an inline key, or external
//	13  value   the length of an inline value, or external
//	14  flags   pinned, expires
//	16  time    of the last write, in nanoseconds since 1970
//	24  payload the key or its reference, and then the value or its reference
//	56  expiry  in place of the payload's end, if it has that flag
//
// A key's reference is its offset (6 bytes), length (2) and hash (8). A value's is its offset (6),
// length (6) and CRC-32 (4).
type entry pmem.Line

const (
	checkAt     = 8
	keyFormAt   = 12
	valueFormAt = 13
	flagsAt     = 14
	timeAt      = 16
	payloadAt   = 24
	expiryAt    = 56

	pinnedFlag  = 1
	expiresFlag = 2

	payloadSize   = pmem.LineSize - payloadAt
	referenceSize = 16
	external      = 255

	neighbourhood = 63
	hopBits       = 1<<neighbourhood - 1
)

// span is a range of the heap. The zero span is none.
type span struct{ offset, size uint64 }

func (s span) in(mapping []byte) []byte { return mapping[s.offset:][:s.size:s.size] }

// valueReference is where a value lies in the heap.
type valueReference struct {
	span
	crc uint32
}

func (e *entry) hop() uint64 { return le.Uint64(e[:]) & hopBits }

func (e *entry) setHop(hop uint64) {
	le.PutUint64(e[:], hop|uint64(bits.OnesCount64(hop))<<neighbourhood)
}

func (e *entry) hopIsWhole() bool { return bits.OnesCount64(le.Uint64(e[:]))%2 == 0 }

func (e *entry) empty() bool { return e[keyFormAt] == 0 }

func (e *entry) check() uint32 { return le.Uint32(e[checkAt:]) }

func (e *entry) sum() uint32 { return uint32(xxh3.Hash(e[keyFormAt:])) }

func (e *entry) seal() { le.PutUint32(e[checkAt:], e.sum()) }

// take copies the contents of another entry, and keeps its own hop.
func (e *entry) take(other *entry) { copy(e[checkAt:], other[checkAt:]) }

func (e *entry) vacate() { clear(e[checkAt:]) }

func (e *entry) unixNano() int64 { return int64(le.Uint64(e[timeAt:])) }

func (e *entry) setUnixNano(t int64) { le.PutUint64(e[timeAt:], uint64(t)) }

func (e *entry) pinned() bool { return e[flagsAt]&pinnedFlag != 0 }

func (e *entry) evictable() bool { return !e.pinned() && e.memories() == 0 }

// expires returns 0 for never.
func (e *entry) expires() int64 {
	if e[flagsAt]&expiresFlag == 0 {
		return 0
	}
	return int64(le.Uint64(e[expiryAt:]))
}

func (e *entry) expired() bool {
	return e[flagsAt]&expiresFlag != 0 && e.expires() <= time.Now().UnixNano()
}

// setMarks is for an entry whose payload leaves room for an expiry.
func (e *entry) setMarks(pinned bool, expires int64) {
	if e[flagsAt] = 0; pinned {
		e[flagsAt] = pinnedFlag
	}
	if le.PutUint64(e[expiryAt:], uint64(expires)); expires != 0 {
		e[flagsAt] |= expiresFlag
	}
}

func payloadRoom(mayExpire bool) int {
	if mayExpire {
		return expiryAt - payloadAt
	}
	return payloadSize
}

func uint48(b []byte) uint64 { return le.Uint64(b) & (1<<48 - 1) }

func (e *entry) heapBytes() uint64 { return e.keySpan().size + e.valueReference().size }

func (e *entry) keyWidth() int {
	if e[keyFormAt] == external {
		return referenceSize
	}
	return int(e[keyFormAt]) - 1
}

func (e *entry) valueWidth() int {
	if e[valueFormAt] == external {
		return referenceSize
	}
	return int(e[valueFormAt])
}

func (e *entry) keySpan() span {
	if e[keyFormAt] != external {
		return span{}
	}
	return span{uint48(e[payloadAt:]), uint64(le.Uint16(e[payloadAt+6:]))}
}

func (e *entry) valueReference() valueReference {
	if e[valueFormAt] != external {
		return valueReference{}
	}
	b := e[payloadAt+e.keyWidth():]
	return valueReference{span{uint48(b), uint48(b[6:])}, le.Uint32(b[12:])}
}

func (e *entry) key(mapping []byte) []byte {
	if e[keyFormAt] == external {
		return e.keySpan().in(mapping)
	}
	return e[payloadAt:][:e.keyWidth()]
}

// memories is 1 for a piece of plugin memory, whose key is always inline, and 0 for a user's key.
func (e *entry) memories() uint64 {
	if e[keyFormAt] != external && store.IsMemory(e.key(nil)) {
		return 1
	}
	return 0
}

func (e *entry) keyHash(seed uint64) uint64 {
	if e[keyFormAt] == external {
		return le.Uint64(e[payloadAt+8:])
	}
	return xxh3.HashSeed(e[payloadAt:][:e.keyWidth()], seed)
}

// mayHold reports whether e has key, going by the hash alone where the key lies outside.
func (e *entry) mayHold(key []byte, hash uint64) bool {
	if e[keyFormAt] == external {
		return le.Uint64(e[payloadAt+8:]) == hash
	}
	return len(key) <= payloadSize && int(e[keyFormAt]) == len(key)+1 && bytes.Equal(e[payloadAt:][:len(key)], key)
}

func (e *entry) value(mapping []byte, v *store.Value) {
	v.UnixNano, v.Expires, v.Pinned = e.unixNano(), e.expires(), e.pinned()
	if e[valueFormAt] == external {
		reference := e.valueReference()
		v.Bytes, v.Offset = reference.in(mapping), reference.offset
		v.Stored(reference.crc)
	} else {
		v.Bytes, v.Offset = e[payloadAt+e.keyWidth():][:e[valueFormAt]], 0
		v.Stored(0)
	}
}

// The key is set before the value.
func (e *entry) setInlineKey(key []byte) { e[keyFormAt] = byte(1 + copy(e[payloadAt:], key)) }

func (e *entry) setExternalKey(s span, hash uint64) {
	e[keyFormAt] = external
	le.PutUint64(e[payloadAt:], s.offset|s.size<<48)
	le.PutUint64(e[payloadAt+8:], hash)
}

func (e *entry) setInlineValue(value []byte) {
	e[valueFormAt] = byte(copy(e[payloadAt+e.keyWidth():], value))
}

func (e *entry) setExternalValue(reference valueReference) {
	e[valueFormAt] = external
	b := e[payloadAt+e.keyWidth():]
	le.PutUint64(b, reference.offset)
	le.PutUint64(b[6:], reference.size)
	le.PutUint32(b[12:], reference.crc)
}

// sound reports whether an occupied entry passes its checksum and points only inside the pool.
func (e *entry) sound(poolSize uint64) bool { return e.check() == e.sum() && e.wellFormed(poolSize) }

func (e *entry) wellFormed(poolSize uint64) bool {
	if le.Uint16(e[flagsAt:]) > pinnedFlag|expiresFlag || e.keyWidth()+e.valueWidth() > payloadRoom(e[flagsAt]&expiresFlag != 0) {
		return false
	}
	return (e[keyFormAt] != external || e.keySpan().within(poolSize)) &&
		(e[valueFormAt] != external || e.valueReference().within(poolSize))
}

func (s span) within(poolSize uint64) bool {
	return s.size > 0 && s.size <= poolSize && s.offset >= pmem.DataStart && s.offset <= poolSize-s.size
}

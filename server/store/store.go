// Package store is the interface between a shard and its storage engines.
//
// A Pool belongs to one thread and never blocks it. Reads see only what is durable. A write takes effect
// among the other writes at once, and is durable when Durable has reached what Newest returned after it;
// that goes for a refused write too, because its reason may be a write that is not durable yet.
package store

import (
	"errors"
	"hash/crc32"

	"github.com/mcas-go/mcas/server/pmem"
)

// ErrAgain means that a call has to wait for other work. Repeat it after Advance.
var ErrAgain = errors.New("try again")

// Engine says how a pool keeps its keys and its free space. Its number is stored in the pool.
type Engine uint16

// The engines.
const (
	HStore   Engine = iota + 1 // the allocator is rebuilt from the table at each start
	HStoreCC                   // the allocator is persistent
	MapStore                   // nothing is
)

// EngineNames are the engines' names in a configuration.
var EngineNames = map[Engine]string{HStore: "hstore", HStoreCC: "hstore-cc", MapStore: "mapstore"}

// Pool is an open pool. Where a key is missing or present, its calls return the bare status.Code.
type Pool interface {
	// Get fills value, which is good until the next call of a method that is not a read.
	Get(key []byte, value *Value) error
	// Latest is Get of the newest state, which may not be durable. The value is good until the next call.
	Latest(key []byte, value *Value) error
	// Touch counts as a use of key, in a pool that evicts.
	Touch(key []byte)
	// Prefetch hints that key is about to be used.
	Prefetch(key []byte)
	// Scan visits some of the keys, and returns the cursor for more. Both the first cursor and the one
	// after the last are 0. A key that exists throughout is visited at least once. If it meets damage,
	// it still visits the keys that are whole, and returns the cursor with the error.
	Scan(cursor uint64, visit func(key []byte)) (uint64, error)
	// Portion describes the keys from a position on, up to the end of what TableAt returns for it. It reads nothing
	// but that, so another thread can fault it in first. The first position is 0.
	Portion(position uint64) Portion
	TableAt(position uint64) []byte
	// CheckKey verifies the key at a position, if there still is one.
	CheckKey(position uint64) error
	// Pin keeps the bytes of a value that has an Offset as they are, until Unpin. A range write waits for
	// either kind of pin, but makes new readers wait too unless there is a lasting one.
	Pin(offset uint64, lasting bool)
	Unpin(offset uint64, lasting bool)
	// Viewed reports whether a value has a lasting pin.
	Viewed(offset uint64) bool
	// Trusted reports whether a large value has been found intact since it was put and the pool was opened.
	Trusted(offset uint64) bool
	// Damaged reports whether a value is known to fail its checksum.
	Damaged(id uint64) bool
	// NoteIntact and NoteDamaged take the result of verifying a value. It must be pinned, or have just been
	// looked up.
	NoteIntact(value *Value)
	NoteDamaged(value *Value)

	// Put stores a value of at most pmem.LoggedLimit bytes.
	Put(key, value []byte, write Write) error
	// Reserve makes room for a value of any size. It looks at key only to refuse early.
	Reserve(key []byte, size uint64, write Write) (Upload, error)
	Erase(key []byte) error
	Rename(from, to []byte, write Write) error
	// Mark changes how long a pool that evicts keeps key. Only Expire takes a time, which is 0 for never.
	Mark(key []byte, mark Mark, expires int64) error
	// Apply makes changes to distinct keys, all or none, within the limits that Fits knows. After ErrAgain it
	// must be repeated with the same changes, or their uploads aborted.
	Apply(changes []Change, write Write) error
	// Pending reports whether key has a write that Get does not show yet.
	Pending(key []byte) bool
	// PrepareGrowth gets the space for Grow. It blocks, and may run on another thread.
	PrepareGrowth(from, to uint64) error
	Grow(size uint64) error
	// ReleaseSpace gives back what PrepareGrowth got beyond size, which must be at least the pool's. It blocks, and
	// may run on another thread, but not during PrepareGrowth or Grow.
	ReleaseSpace(size uint64) error

	// Advance does a slice of the pool's work, and reports whether there was any.
	Advance() bool
	// Busy reports whether Advance has more to do. If it waits for I/O, the folder's waker is rung.
	Busy() bool
	// NextExpiry returns when Advance must be called to drop a key, or the largest number.
	NextExpiry() int64
	// SetKeeper has a pool that evicts consult keeper.
	SetKeeper(keeper Keeper)
	Newest() pmem.Ticket
	Durable() pmem.Ticket
	// Fault returns why the pool takes no more writes, or nil. Fail sets it.
	Fault() error
	Fail(err error)

	// Annex returns the AnnexSize durable bytes that the pool keeps for replication. They start as zeros.
	Annex() []byte
	// WriteAnnex changes whole lines of them, together with the last write. A single line never has to wait.
	WriteAnnex(offset int, lines []byte) error

	Info() Info
	// Share returns a read-only descriptor of a file in which each Value lies at its Offset.
	Share() (fd int, ok bool)
	// Mapping returns memory in which each Value lies at its Offset. It stays valid when the pool grows.
	Mapping() []byte
	// Source returns how a plugin host can map the same, for reading.
	Source() (pmem.Source, error)
	// Table returns the parts of the Mapping that hold the pool's own records.
	Table() []pmem.Run
	// SetFence makes the table ask fence, which may be nil, before it takes more space.
	SetFence(fence Fence)
	// Check verifies every key, value and byte of free space. No upload or pin may be open.
	Check() error
	// Close blocks until everything is durable.
	Close() error
	// Abandon closes the pool as a killed server would.
	Abandon()
}

// AnnexSize is the length of a pool's annex.
const AnnexSize = 16 * pmem.LineSize

// Mark is a change in how long a key is kept.
type Mark uint8

// The marks.
const (
	Pin Mark = iota + 1
	Unpin
	Expire
)

// Keeper has a say in what a pool drops or moves by itself.
type Keeper interface {
	// Holds reports whether key must stay as and where it is for now.
	Holds(key []byte) bool
	// Dropped tells of a key that the open transaction evicts, or ends because its time is over.
	Dropped(key []byte, expired bool)
}

// Fence keeps the table out of another process's mapping of the pool.
type Fence interface {
	// Granule returns the unit in which that process can unmap: a multiple of 64 KiB.
	Granule() uint64
	// Hide reports whether run is unmapped, and sees to it if it is not.
	Hide(run pmem.Run) bool
}

// Upload is a value that arrives in pieces. It ends with Abort, or with a Put, PutRange or Apply that returns nil.
type Upload interface {
	// Buffer returns where the next bytes go. It is empty once they have all come.
	Buffer() []byte
	// Advance takes the first n bytes of Buffer.
	Advance(n int)
	// Offset and Landed replace Buffer and Advance for a device that writes straight to the pool's Mapping.
	// Landed takes the next n bytes from there.
	Offset() uint64
	Landed(n uint64)
	// Checksum returns the CRC-32 of the bytes so far. SetChecksum replaces it, for a value that is known to be damaged.
	Checksum() uint32
	SetChecksum(crc uint32)
	Put(key []byte, write Write) error
	// PutRange replaces part of key's value, all or nothing.
	PutRange(key []byte, offset uint64, write Write) error
	// Patching reports whether a PutRange has locked its key, so that it needs nobody's leave any more.
	Patching() bool
	// Abort reports whether it came too late to stop a PutRange.
	Abort() (applied bool)
}

// Write holds what all writes take.
type Write struct {
	UnixNano  int64
	Expires   int64 // for a put in a pool that evicts; 0 for never
	Since     int64 // for Apply: when its caller may first have read the keys
	DontStomp bool
}

// Value is a stored value.
type Value struct {
	Bytes    []byte
	Offset   uint64 // 0 for a small value that lies in the table
	UnixNano int64  // of its last write
	Expires  int64  // 0 for never
	Pinned   bool
	stored   uint32
	garbled  uint64 // the ID of a value that lies in the table and is damaged, or else 0
}

// Stored sets the checksum of a value that has an Offset, and 0 for one that has none.
func (v *Value) Stored(crc uint32) { v.stored, v.garbled = crc, 0 }

// Garble marks a value that lies in the table as damaged. The id is neither 0 nor an offset.
func (v *Value) Garble(id uint64) { v.garbled = id }

// ID tells a pool's values apart for Pool.Damaged. It is 0 for an intact value that lies in the table.
func (v *Value) ID() uint64 { return v.Offset | v.garbled }

// CRC32 returns the checksum that the value had when it was written. For a damaged value in the table that is not
// known, so it returns one that the bytes fail.
func (v *Value) CRC32() uint32 {
	switch {
	case v.Offset != 0:
		return v.stored
	case v.garbled != 0:
		return ^crc32.ChecksumIEEE(v.Bytes)
	}
	return crc32.ChecksumIEEE(v.Bytes)
}

// Intact reads the whole value, and reports whether it is as it was written.
func (v *Value) Intact() bool {
	if v.Offset == 0 {
		return v.garbled == 0
	}
	return crc32.ChecksumIEEE(v.Bytes) == v.stored
}

// Same reports whether two values that have an ID come from the same write, and lie in the same place.
func (v *Value) Same(other *Value) bool {
	return v.ID() == other.ID() && v.UnixNano == other.UnixNano && v.stored == other.stored && len(v.Bytes) == len(other.Bytes)
}

// Info describes a pool.
type Info struct {
	pmem.Label
	Size, Used, Count uint64
	Damaged           uint64 // values that are known to be
	Medium            pmem.Medium
	Survives          string
}

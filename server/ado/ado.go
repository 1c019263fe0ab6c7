// Package ado is what a plugin sees: code that runs beside a pool's data, in a sandboxed host process.
//
// A call is a transaction. A plugin reads values where they lie in the pool, and writes to its own view of
// them. When every layer has returned nil, all that the call changed becomes durable at once. After an
// error or a crash, the pool is as it was at the call's start or its last Commit.
package ado

import (
	"iter"
	"time"

	"github.com/mcas-go/mcas/internal/status"
)

// Plugin serves one pool. Its methods are called one at a time. It may also be a ClusterListener, a
// DeletionListener or a ShutdownListener.
type Plugin interface {
	// DoWork serves a call or a signal. An error stops the layers that follow, and its text reaches the caller.
	DoWork(work Work) error
}

// Func is a Plugin that needs no state.
type Func func(work Work) error

// DoWork implements Plugin.
func (f Func) DoWork(work Work) error { return f(work) }

// Launch is the Launcher of f.
func (f Func) Launch(Launch) (Plugin, error) { return f, nil }

// Launcher makes a pool's plugin when its host starts. An error fails the calls that were waiting for that.
type Launcher func(launch Launch) (Plugin, error)

// Launch is what a plugin is told at its start.
type Launch struct {
	Pool   PoolInfo
	Params map[string]string // the shard's ado_params
	Layer  int               // the plugin's place in ado_plugins, from 0
}

// ClusterListener is a Plugin that hears when a server joins or leaves the cluster.
type ClusterListener interface {
	// ClusterEvent gets the server's name, the kind "join", "leave" or "fail", and its shards' addresses with
	// commas between. Ignore any other kind.
	ClusterEvent(sender, kind, message string)
}

// DeletionListener is a Plugin that hears that its pool is about to be deleted.
type DeletionListener interface{ PoolDeleted() }

// ShutdownListener is a Plugin that hears that its host is about to end in good order.
type ShutdownListener interface{ Shutdown() }

// PoolInfo describes the plugin's pool.
type PoolInfo struct {
	Name       string
	Size, Used int64 // in bytes
	Count      int64 // of keys
	Backend    string
	Medium     string
	Survives   string // the worst that a commit survives: "power", "process" or "nothing"
	Evict      bool   // it is a cache pool
	// Partitions is 0 for a plain pool. Otherwise the sizes and the count are those of the plugin's own partition.
	Partitions int
	Replicas   int // 0 if it is not replicated
}

// Signal says which plain call a plugin is being told of.
type Signal uint32

// The signals. A rename is a PostErase and a PostPut.
const (
	NoSignal Signal = iota
	PostPut
	PostGet
	PostErase
)

// OpenFlag changes how a key is created or opened.
type OpenFlag uint32

// The flags.
const (
	ReadOnly   OpenFlag = 1 // clients can still read the key
	CreateOnly OpenFlag = 4 // an existing key gives ErrKeyExists
	KeepLocked OpenFlag = 8 // the lock outlasts the call, until Unlock or the host's end
)

// MemoryID names a piece of pool memory for good, so a value can hold it. It is never 0.
type MemoryID uint64

// Work is one call. Only MCAS implements it, and may add methods. It is not safe for concurrent use. When
// DoWork returns, it ends, and so do its Values and every slice that came from them.
type Work interface {
	Key() string
	// Request returns the caller's message. For a signal it is "ADO::Signal::post-put" or the like.
	Request() []byte
	Signal() Signal
	// Value returns the key's value, or nil for the empty key and after an erase.
	Value() Value
	// NewRoot reports whether this call has created the key.
	NewRoot() bool
	// Detached returns the pool memory that holds the value of a detached put, or nil. If the call succeeds
	// it stays allocated until Free.
	Detached() Value
	// Respond adds a copy of data to the responses.
	Respond(data []byte) error
	// EraseTarget erases the call's key once every layer has succeeded. If it cannot, either this or the call fails.
	EraseTarget() error

	// Create opens a key, and first gives it size zero bytes if it is missing.
	Create(key string, size int, flags OpenFlag) (Value, error)
	// Open locks a key until the call ends, or fails with ErrKeyNotFound.
	Open(key string, flags OpenFlag) (Value, error)
	Erase(key string) error
	// Unlock ends the use of a key's Value. If that has changed, the lock lasts until the next commit.
	Unlock(key string) error

	// Allocate returns size zero bytes of pool memory, which belong to no key.
	Allocate(size int) (Value, error)
	// OpenMemory returns allocated memory, or fails with ErrKeyNotFound.
	OpenMemory(id MemoryID, flags OpenFlag) (Value, error)
	Free(id MemoryID) error

	// Iterate visits the committed keys that were last written within period, in no order. Each Reference
	// lasts for one step. A key that exists throughout comes once, or twice if the table shrinks meanwhile.
	Iterate(period Period) iter.Seq2[Reference, error]
	// References returns all that Iterate would visit. They last until the call ends.
	References(period Period) ([]Reference, error)
	// Find returns the first committed key at or after position, in key order, that matches "next:",
	// "exact:KEY", "prefix:PREFIX" or "regex:PATTERN". If there is none it fails with ErrKeyNotFound.
	Find(expression string, position int64) (key string, found int64, err error)
	PoolInfo() (PoolInfo, error)

	// Commit makes the changes so far durable, all at once up to 128 keys, 16 large values that are edited and
	// 192 KiB of names. More go in several steps, also at the call's end. If it fails, so does the call.
	Commit() error
}

// Value is a key's value or a piece of pool memory. Only MCAS implements it, and may add methods. Its bytes
// are aligned to 16.
type Value interface {
	Len() int
	// Bytes returns the value for reading. It need not show later edits.
	Bytes() []byte
	// Edit returns the value for reading and writing, or fails with ErrReadOnly.
	Edit() ([]byte, error)
	// ReadRange and EditRange are the same for part of the value, or fail with ErrOutOfBounds. A commit looks
	// only at what was asked for, so small ranges keep a change to a large value cheap.
	ReadRange(offset, length int) ([]byte, error)
	EditRange(offset, length int) ([]byte, error)
	// Resize cuts the value short or adds zeros. Slices from before it must not be used.
	Resize(length int) error
	// ID returns 0 for a key's value.
	ID() MemoryID
}

// Period is a range of write times, with both ends. A zero end is open.
type Period struct{ From, To time.Time }

// Reference is a key and its value, for reading.
type Reference struct {
	Key     string
	Value   []byte
	Written time.Time
}

// Callbacks fail with errors that match these. If a plugin's error wraps one, the caller gets that status.
// Otherwise it gets the status of a failed plugin.
var (
	ErrInvalid        error = status.Invalid
	ErrNotSupported   error = status.NotSupported
	ErrOutOfBounds    error = status.OutOfBounds
	ErrPoolFull       error = status.PoolFull
	ErrTimeout        error = status.Timeout
	ErrMaxReached     error = status.MaxReached
	ErrKeyExists      error = status.KeyExists
	ErrKeyNotFound    error = status.KeyNotFound
	ErrTooLarge       error = status.TooLarge
	ErrCorrupt        error = status.Corrupt
	ErrReadOnly       error = status.ReadOnly
	ErrTensorMismatch error = status.TensorMismatch
)

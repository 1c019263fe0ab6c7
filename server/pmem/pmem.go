// Package pmem makes mapped memory durable, on each medium in its own way.
//
// The interfaces in this file are every step that orders a write, so that the simulator in pmem/sim can
// crash at each. Volume builds transactions on them. docs/format.md describes what it stores.
package pmem

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/internal/status"
)

// Medium is what a folder's files are made of.
type Medium string

// The media.
const (
	OrdinaryFile Medium = "file"
	Tmpfs        Medium = "tmpfs"
	FSDAX        Medium = "fsdax"
	DeviceDAX    Medium = "devdax"
	DRAM         Medium = "dram"
)

// IsDAX reports whether a store is on the medium as soon as it has left the processor's caches.
func (m Medium) IsDAX() bool { return m == FSDAX || m == DeviceDAX }

// Folder holds named files. Its calls may block, and may come from several goroutines.
type Folder interface {
	Medium() Medium
	// Persistent reports whether the medium keeps its contents without power. Not all DAX does.
	Persistent() bool
	// Boot identifies this run of the machine. Unsynced pages are lost when it changes.
	Boot() uint64
	// Path returns where the named file is, for messages.
	Path(name string) string
	Names() ([]string, error)
	// Create makes a file with all its space reserved. Its contents are undefined until File.Clear.
	Create(name string, size uint64) (File, error)
	Open(name string) (File, error)
	// OpenLog opens a log, which must exist. With a size, it is made or remade unless it has that size.
	OpenLog(name string, size uint64) (Log, error)
	Rename(from, to string) error
	// Remove deletes a file, if it exists.
	Remove(name string) error
	// Sync makes the folder's names durable.
	Sync() error
	Close()
}

// Memory orders stores to a mapping. On DAX, a store is durable after a Flush and then a Fence. Elsewhere
// a Fence only keeps the order that a killed process leaves behind.
type Memory interface {
	Flush(b []byte)
	Fence()
	// Copy is a copy and a Flush.
	Copy(to, from []byte)
}

// File is a mapped file.
type File interface {
	Memory
	// Bytes returns the mapping of the whole file. One from before a Grow stays valid.
	Bytes() []byte
	// Prefix returns a mapping of the first size bytes. It stays valid until the file shrinks below that size.
	Prefix(size uint64) []byte
	// Write has the effect of a copy into the mapping, without a fault for each page. It is not for DAX.
	Write(offset uint64, data []byte) error
	// Sync starts to make what has been stored in b durable. It is not for DAX.
	Sync(b []byte) Job
	// Hasten says that a range will be synced, so it is worth starting to write it now.
	Hasten(offset, size uint64)
	// Clear zeroes b, which nothing has written since Create or Grow. It is durable after a Fence.
	Clear(b []byte)
	// Grow durably reserves space up to size.
	Grow(size uint64) error
	// Shrink gives back the space beyond size, if there is any. A crash may undo that.
	Shrink(size uint64) error
	// Wipe durably overwrites everything from an offset on with zeros.
	Wipe(from uint64) error
	// Share returns a new read-only descriptor of the file, if it is alone in one.
	Share() (fd int, ok bool)
	Source() (Source, error)
	Close()
}

// Source is how another process can map a File. Its descriptor may show other files too.
type Source struct {
	FD   int   // new, and read-only
	Runs []Run // one after the other
	// Device is set for device DAX, which is mapped in units of DeviceAlignment and never privately.
	Device bool
}

// Log is a file that is written in whole blocks, from memory that is aligned to a block.
type Log interface {
	Size() uint64
	// Read makes the log durable as it is, and then fills b from its start.
	Read(b []byte) error
	// Write starts a durable write. There is at most one at a time, and b must not change until it ends.
	Write(offset uint64, b []byte) Job
	Close()
}

// BlockSize is the unit of a Log.
const BlockSize = 4096

// Job is I/O in progress. When it ends, the folder's Waker is rung.
type Job interface {
	// Poll reports whether the job has ended, and how.
	Poll() (done bool, err error)
	Wait() error
}

// Corrupt returns the error for stored data that cannot be right.
func Corrupt(format string, args ...any) error { return status.Errorf(status.Corrupt, format, args...) }

// systemError gives a failed system call its status.
func systemError(action, path string, err error) error {
	code := status.IO
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG) {
		code = status.DiskFull
	}
	return status.Errorf(code, "cannot %s %q: %v", action, path, err)
}

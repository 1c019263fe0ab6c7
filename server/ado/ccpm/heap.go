// Package ccpm is a crash-consistent heap inside one value, with a vector, a map and a bitset.
//
// A transaction starts at Open, Commit or Rollback. Whatever of it reaches the pool before its own Commit, Open
// undoes. After an error, call Rollback or return the error: if the failed operation had changed anything, the
// heap takes no other change, and no Commit, until then. docs/ccpm.md has the limits and the stored format.
package ccpm

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// Offset is a place within the heap's value. 0 is none.
type Offset uint64

// Heap is an open heap. It lasts as long as its Value, and is not safe for concurrent use. A value must have only
// one Heap in use at a time.
type Heap struct {
	work  ado.Work
	value ado.Value
	arena Offset // where the log ends and the blocks start

	overlay []record // what recovery would have written, had the value been writable

	// The transaction.
	logged  int                 // bytes of the log in use
	oldTop  Offset              // nothing at or above this needs logging
	covered map[Offset]uint64   // a bit for each other granule that needs none: it is fresh, or logged already
	freed   map[Offset]struct{} // the blocks that Commit will release
	changes int
	failed  error
}

// Open formats value if it is all zeros. Otherwise it checks the header, and rolls back an unfinished
// transaction. A read-only value reads as if that had been done. One that is no heap, or is damaged, gives
// ado.ErrCorrupt and stays as it is.
func Open(work ado.Work, value ado.Value) (_ *Heap, err error) {
	if value == nil {
		return nil, status.Errorf(status.Invalid, "a heap needs a value, and this call has none")
	}
	if value.Len() < MinSize {
		return nil, status.Errorf(status.Invalid, "a heap needs a value of at least %d bytes, and this one has %d", MinSize, value.Len())
	}
	h := &Heap{work: work, value: value}
	defer h.finish(0, &err)
	if h.isZero(0, headerSize) && h.isZero(0, value.Len()) {
		h.format()
	} else {
		h.checkHeader()
		h.undo()
	}
	h.begin()
	return h, nil
}

// Root returns the allocation from which the plugin finds its data, or 0 if there is none yet.
func (h *Heap) Root() Offset {
	var ignored error // Open has read these bytes.
	defer h.finish(h.changes, &ignored)
	return h.offset(rootAt)
}

// Available returns the bytes that are free, in all pieces together. Frees count once they are committed.
func (h *Heap) Available() int {
	var ignored error
	defer h.finish(h.changes, &ignored)
	return int(h.word(listedAt)) + int(h.end()-h.offset(topAt))
}

// AllocateRoot is Allocate, and makes the result the root. It fails with ado.ErrInvalid if there is one.
func (h *Heap) AllocateRoot(size int) (_ Offset, err error) {
	defer h.finish(h.changes, &err)
	if h.offset(rootAt) != 0 {
		fail(status.Invalid, "the heap has a root already")
	}
	at := h.allocate(size)
	h.setWord(rootAt, uint64(at))
	return at, nil
}

// EnsureRoot returns the root, and first allocates it if there is none. A shorter root gives ado.ErrInvalid.
func (h *Heap) EnsureRoot(size int) (_ Offset, err error) {
	defer h.finish(h.changes, &err)
	root := h.offset(rootAt)
	if root == 0 {
		return h.AllocateRoot(size)
	}
	if has := int(h.block(root-tagSize).size - tagSize); has < size {
		fail(status.Invalid, "the heap's root has %d bytes, and %d were asked for", has, size)
	}
	return root, nil
}

// Allocate returns size zero bytes, aligned to 16, or fails with ado.ErrPoolFull.
func (h *Heap) Allocate(size int) (_ Offset, err error) {
	defer h.finish(h.changes, &err)
	return h.allocate(size), nil
}

// Free releases an allocation when the transaction commits. Freeing the root leaves the heap without one, and
// freeing 0 does nothing. Any other offset that is not allocated gives ado.ErrInvalid.
func (h *Heap) Free(at Offset) (err error) {
	defer h.finish(h.changes, &err)
	if at != 0 && !h.isAllocated(at) {
		fail(status.Invalid, "offset %d is not an allocation, or has been freed", at)
	}
	h.free(at)
	return nil
}

// Read returns n bytes for reading. They need not show later edits.
func (h *Heap) Read(at Offset, n int) (_ []byte, err error) {
	defer h.finish(h.changes, &err)
	h.checkRange(at, n)
	return h.read(at, n), nil
}

// Edit logs n bytes and returns them for writing, until the transaction ends. A full log gives ado.ErrTooLarge.
func (h *Heap) Edit(at Offset, n int) (_ []byte, err error) {
	defer h.finish(h.changes, &err)
	h.checkRange(at, n)
	return h.edit(at, n), nil
}

// Commit ends the transaction and makes it durable, with all else that the call has changed.
func (h *Heap) Commit() (err error) {
	defer h.finish(h.changes, &err)
	h.checkUsable()
	h.releaseFreed()
	h.clearLog()
	h.begin()
	return h.work.Commit()
}

// Rollback undoes the transaction. Offsets that it allocated must not be used again.
func (h *Heap) Rollback() (err error) {
	defer h.finish(h.changes, &err)
	if h.overlay == nil {
		h.undo()
	}
	h.begin()
	return nil
}

func (h *Heap) begin() {
	h.checkState()
	h.oldTop, h.covered, h.freed, h.failed = h.offset(topAt), nil, nil, nil
}

// failure carries an error from any depth to the exported method, whose deferred finish returns it. Nearly every
// line below those methods follows a stored offset, which may be damaged.
type failure struct{ err error }

func must(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func fail(code status.Code, format string, args ...any) { must(status.Errorf(code, format, args...)) }

func damaged(format string, args ...any) {
	fail(status.Corrupt, "the heap is damaged: "+format, args...)
}

// finish ends an operation that began when the heap had seen so many changes.
func (h *Heap) finish(changes int, err *error) {
	switch cause := recover().(type) {
	case nil:
	case failure:
		if *err = cause.err; h.changes != changes && h.failed == nil {
			h.failed = cause.err
		}
	default:
		panic(cause)
	}
}

func (h *Heap) checkUsable() {
	if h.failed != nil {
		must(fmt.Errorf("the transaction must be rolled back, because an operation failed half done: %w", h.failed))
	}
}

func (h *Heap) end() Offset { return Offset(min(h.value.Len(), maxSize)) &^ (granule - 1) }

// holds reports whether the range lies among the blocks.
func (h *Heap) holds(at Offset, n int) bool {
	top := h.offset(topAt)
	return n >= 0 && at >= h.arena+tagSize && at <= top && Offset(n) <= top-at
}

func (h *Heap) checkRange(at Offset, n int) {
	if !h.holds(at, n) {
		fail(status.OutOfBounds, "%d bytes at offset %d are outside the heap's allocations", n, at)
	}
}

func (h *Heap) checkInside(at Offset, n int) {
	if size := Offset(h.value.Len()); n < 0 || at > size || Offset(n) > size-at {
		damaged("%d bytes at offset %d are outside its %d", n, at, size)
	}
}

func (h *Heap) read(at Offset, n int) []byte {
	h.checkInside(at, n)
	data, err := h.value.ReadRange(int(at), n)
	must(err)
	if h.overlay != nil {
		data = h.patched(at, data)
	}
	return data[:n:n]
}

func (h *Heap) edit(at Offset, n int) []byte {
	h.checkUsable()
	h.checkInside(at, n)
	h.log(at, n)
	data := h.editUnlogged(at, n)
	h.changes++
	return data
}

func (h *Heap) editUnlogged(at Offset, n int) []byte {
	data, err := h.value.EditRange(int(at), n)
	must(err)
	return data[:n:n]
}

var le = binary.LittleEndian

func (h *Heap) word(at Offset) uint64       { return le.Uint64(h.read(at, 8)) }
func (h *Heap) offset(at Offset) Offset     { return Offset(h.word(at)) }
func (h *Heap) setWord(at Offset, v uint64) { le.PutUint64(h.edit(at, 8), v) }
func (h *Heap) setOffset(at, v Offset)      { h.setWord(at, uint64(v)) }

var zeros [4096]byte

func (h *Heap) isZero(at Offset, n int) bool {
	for data := range slices.Chunk(h.read(at, n), len(zeros)) {
		if !bytes.Equal(data, zeros[:len(data)]) {
			return false
		}
	}
	return true
}

// zero clears a range that needs no logging. It leaves alone what is zero already, which the commit then skips.
func (h *Heap) zero(at Offset, n int) {
	for n > 0 {
		step := min(n, len(zeros))
		if !h.isZero(at, step) {
			clear(h.editUnlogged(at, step))
		}
		at, n = at+Offset(step), n-step
	}
}

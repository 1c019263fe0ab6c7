package host

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/internal/wire"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/link"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// value implements ado.Value: a key that the call has locked.
type value struct {
	work     *work
	key      []byte
	writable bool
	reopened bool
	ended    bool // it was erased or unlocked

	// bytes is what the plugin sees. While place is set, that is the pool or the window, and otherwise a copy.
	bytes []byte
	place pmem.Run
	// committed is what the pool has, once there may be a difference.
	committed []byte
	edits     []pmem.Run // within the value
	filled    []byte     // on device DAX: a bit for each page of the window that has been given its bytes

	exists    bool // in the pool, as of the last commit
	unsettled bool // it is detached, and the shard has yet to commit it
	whole     bool // the next commit sends all of it
	erased    bool
	unlocking bool // at the next commit
}

func (v *value) Len() int { return len(v.bytes) }

func (v *value) ID() ado.MemoryID {
	if !wire.IsMemoryKey(v.key) {
		return 0
	}
	return ado.MemoryID(binary.BigEndian.Uint64(v.key[len(wire.MemoryPrefix):]))
}

func (v *value) Bytes() []byte {
	all, _ := v.ReadRange(0, len(v.bytes)) // An ended value has none.
	return all
}

func (v *value) Edit() ([]byte, error) { return v.EditRange(0, len(v.bytes)) }

func (v *value) check(offset, length int) error {
	if v.ended {
		return status.Errorf(status.Invalid, "the value of key %s was erased or unlocked", status.Quote(string(v.key)))
	}
	if offset < 0 || length < 0 {
		return status.Errorf(status.OutOfBounds, "a range cannot have the offset %d and the length %d", offset, length)
	}
	return store.CheckRange(v.key, uint64(len(v.bytes)), uint64(offset), uint64(length))
}

func (v *value) ReadRange(offset, length int) ([]byte, error) {
	if err := v.check(offset, length); err != nil {
		return nil, err
	}
	if v.filled != nil {
		v.fill(offset, length)
	}
	return v.bytes[offset:][:length:length], nil
}

func (v *value) checkWritable() error {
	if !v.writable {
		return status.Errorf(status.ReadOnly, "key %s is open read-only in this call", status.Quote(string(v.key)))
	}
	return nil
}

func (v *value) EditRange(offset, length int) ([]byte, error) {
	err := cmp.Or(v.check(offset, length), v.checkWritable())
	if err == nil && v.committed == nil && !v.whole {
		err = v.startDraft()
	}
	if err != nil {
		return nil, err
	}
	if edit := (pmem.Run{Offset: uint64(offset), Size: uint64(length)}); len(v.edits) == 0 || v.edits[len(v.edits)-1] != edit {
		if len(v.edits) == cap(v.edits) { // A plugin may edit the same few ranges without end.
			v.edits = slices.Grow(merged(v.edits), len(v.edits)/2)
		}
		v.edits = append(v.edits, edit)
	}
	return v.ReadRange(offset, length)
}

func (v *value) startDraft() (err error) {
	m, arena := v.work.host.pool, &v.work.arena
	if v.unsettled {
		return v.rewrite(len(v.bytes))
	}
	if v.place.Size < store.PatchFrom {
		if v.place.Size > 0 { // Its commit will move it.
			err = v.moveOut(len(v.bytes))
		}
		if err == nil {
			v.committed, err = arena.clone(v.bytes)
		}
		return err
	}
	if m.device {
		if v.filled, err = arena.zeros(int(pagesAround(v.place).Size/pageSize/8 + 1)); err != nil {
			return err
		}
	}
	m.openWindow(v.place)
	v.committed, v.bytes = v.bytes, m.window[v.place.Offset:][:v.place.Size]
	v.work.windows = append(v.work.windows, v.place)
	return nil
}

// fill is the kernel's copy-on-write, for device DAX.
func (v *value) fill(offset, length int) {
	m, first := v.work.host.pool, v.place.Offset/pageSize
	pages := pagesAround(pmem.Run{Offset: v.place.Offset + uint64(offset), Size: uint64(length)})
	for at := pages.Offset; at < pages.Offset+pages.Size; at += pageSize {
		if page := at/pageSize - first; v.filled[page/8]&(1<<(page%8)) == 0 {
			v.filled[page/8] |= 1 << (page % 8)
			copyRun(m.window, m.base, link.Intersect(v.place, pmem.Run{Offset: at, Size: pageSize}))
		}
	}
}

func (v *value) Resize(length int) error {
	if err := cmp.Or(v.check(0, 0), v.checkWritable(), v.work.checkSize(length)); err != nil || length == len(v.bytes) {
		return err
	}
	return v.rewrite(length)
}

func (v *value) rewrite(length int) error {
	err := v.moveOut(length)
	if err == nil {
		v.whole, v.committed, v.edits = true, nil, nil
	}
	return err
}

// moveOut makes the value a copy, of the given length.
func (v *value) moveOut(length int) error {
	moved, err := v.work.arena.zeros(length)
	if err != nil {
		return err
	}
	kept, _ := v.ReadRange(0, min(length, len(v.bytes)))
	copy(moved, kept)
	v.leavePlace()
	v.bytes = moved
	return nil
}

// leavePlace clears the window, since another value may come to lie there during this call.
func (v *value) leavePlace() {
	if v.place.Size > 0 && v.committed != nil {
		v.work.host.pool.forget(pagesWithin(v.place))
	}
	v.place, v.filled = pmem.Run{}, nil
}

// merged sorts runs, and joins those that touch.
func merged(runs []pmem.Run) []pmem.Run {
	slices.SortFunc(runs, func(a, b pmem.Run) int { return cmp.Compare(a.Offset, b.Offset) })
	joined := runs[:0]
	for _, run := range runs {
		joined = extend(joined, run)
	}
	return joined
}

// extend appends a run that does not start before the last one does.
func extend(runs []pmem.Run, run pmem.Run) []pmem.Run {
	if n := len(runs) - 1; n >= 0 && run.Offset <= runs[n].Offset+runs[n].Size {
		runs[n].Size = max(runs[n].Size, run.Offset+run.Size-runs[n].Offset)
		return runs
	}
	return append(runs, run)
}

// changes returns the ranges in which the value differs from what is committed.
func (v *value) changes() (changed []pmem.Run) {
	const step = 256 // A range costs the shard about as much as this many bytes.
	compare := func(run pmem.Run) {
		for at, end := run.Offset, run.Offset+run.Size; at < end; at += step {
			if size := min(step, end-at); !bytes.Equal(v.bytes[at:][:size], v.committed[at:][:size]) {
				changed = extend(changed, pmem.Run{Offset: at, Size: size})
			}
		}
	}
	v.edits = merged(v.edits)
	for _, edit := range v.edits {
		if v.place.Size == 0 {
			compare(edit)
			continue
		}
		edit.Offset += v.place.Offset
		v.work.host.pool.eachWritten(edit, func(run pmem.Run) {
			run.Offset -= v.place.Offset
			compare(run)
		})
	}
	return changed
}

// send tells the shard how the value has changed.
func (v *value) send(c *channel) {
	header := link.Header{Kind: link.Change}
	switch {
	case v.erased:
		if v.exists || v.unsettled {
			header.Code = int32(store.Erase)
			c.begin(header, v.key)
		}
	case v.whole || v.committed != nil && len(v.bytes) < store.PatchFrom && !bytes.Equal(v.bytes, v.committed):
		header.Code, header.Size = int32(store.Set), uint64(len(v.bytes))
		c.begin(header, v.key)
		c.write(v.bytes)
	case v.committed != nil && len(v.bytes) >= store.PatchFrom:
		changed := v.changes()
		for _, run := range changed {
			header.Size += store.RangeHeaderSize + run.Size
		}
		if header.Code = int32(store.Patch); len(changed) > 0 {
			c.begin(header, v.key)
		}
		for _, run := range changed {
			c.out = store.AppendRange(c.out, run.Offset, run.Size)
			c.write(v.bytes[run.Offset:][:run.Size])
		}
	}
}

// settle takes in a commit that the call goes on after.
func (v *value) settle() (err error) {
	switch m := v.work.host.pool; {
	case v.erased || v.unlocking:
	case v.whole && len(v.edits) > 0: // The plugin may go on writing to what it was given.
		v.committed, err = v.work.arena.clone(v.bytes)
	case v.committed == nil:
	case v.place.Size == 0 && len(v.bytes) < store.PatchFrom:
		copy(v.committed, v.bytes)
	case v.place.Size == 0:
		for _, edit := range v.edits {
			copyRun(v.committed, v.bytes, edit)
		}
	default:
		for _, edit := range v.edits {
			m.copyHoles(m.base, m.window, pmem.Run{Offset: v.place.Offset + edit.Offset, Size: edit.Size})
		}
	}
	v.exists, v.whole, v.unsettled = !v.erased, false, false
	return err
}

func (v *value) mayHaveChanged() bool {
	return v.whole || v.unsettled || v.committed != nil || v.erased && v.exists
}

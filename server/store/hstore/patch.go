package hstore

import (
	"bytes"
	"hash/crc32"
	"slices"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// A range write to a small value puts a changed copy. For a large one, that would cost as much as the whole
// value each time. So the new bytes, once they are durable elsewhere, are promised by an intent and then
// copied into place while the key is locked. After a crash the copy is made again.
const (
	patchSlice  = 1 << 20
	costOfPiece = 1 << 10 // as many bytes take as long
)

type patchStage int

const (
	awaitingReaders patchStage = iota
	summing                    // the bytes that will be replaced
	summed
	awaitingIntent // From here on it cannot be stopped.
	copying
	patched
)

type patch struct {
	key      []byte
	upload   *upload
	value    valueReference // the whole of it
	intent   intent
	unixNano int64

	stage  patchStage
	piece  piece
	done   uint64      // of the piece's bytes
	ticket pmem.Ticket // that the stage waits for

	oldCRC, newCRC uint32 // of the piece
	difference     uint32 // that the pieces so far make to a checksum that ends with them
	listCRC        uint32 // of the list of ranges so far, as it lies in the pool
	malformed      bool

	line    uint64 // the intent's offset
	fill    pmem.Fill
	filling bool
}

// awaitPatch returns nil unless key is locked by a range write.
func (p *Pool) awaitPatch(key []byte) error {
	for _, pa := range p.patches {
		if bytes.Equal(pa.key, key) {
			if err := p.volume.Fault(); err != nil {
				return err
			}
			return store.ErrAgain
		}
	}
	return nil
}

func (u *upload) PutRange(key []byte, offset uint64, write store.Write) error {
	p := u.pool
	if u.patch != nil {
		if u.patch.stage == patched {
			return nil
		}
		return p.awaitPatch(key)
	}
	var pl place
	if err := p.locateForChange(key, &pl); err != nil {
		return err
	}
	var value store.Value
	pl.value(&value)
	length, size := uint64(len(value.Bytes)), u.value.size
	if err := store.CheckRange(key, length, offset, size); err != nil {
		return err
	}
	if length < store.PatchFrom || size == 0 {
		return u.rewrite(key, &value, offset, write)
	}
	return u.startPatch(key, pl.entry(), intent{source: u.value.offset, target: span{value.Offset + offset, size}}, write)
}

// startPatch locks the key, if it can. It never returns nil, because there is more to do.
func (u *upload) startPatch(key []byte, e *entry, in intent, write store.Write) error {
	p := u.pool
	if err := u.ready(); err != nil {
		return err
	}
	if p.Viewed(e.valueReference().offset) {
		return store.ErrAgain // without the lock, so that readers do not wait for somebody's view
	}
	u.patch = &patch{
		key: bytes.Clone(key), upload: u, value: e.valueReference(), intent: in, unixNano: write.UnixNano, ticket: p.volume.Newest(),
	}
	p.patches = append(p.patches, u.patch)
	return store.ErrAgain
}

// awaitSum returns nil once the upload, which is a list of ranges, can be promised.
func (u *upload) awaitSum(key []byte, write store.Write) error {
	p := u.pool
	if u.patch == nil {
		var pl place
		if err := p.locateForChange(key, &pl); err != nil {
			return err
		}
		if value := pl.entry().valueReference(); value.size >= store.PatchFrom && u.value.size > 0 {
			return u.startPatch(key, pl.entry(), intent{u.value.offset, value.span, u.value.size}, write)
		}
	}
	if u.patch == nil || u.patch.malformed {
		return status.Errorf(status.OutOfBounds, "the changed ranges do not fit the value of key %s", status.Quote(string(key)))
	}
	if u.patch.stage < summed {
		return p.awaitPatch(key)
	}
	if u.patch.listCRC != u.value.crc { // The value's new checksum would vouch for the damage.
		return errDamagedUpload(key)
	}
	return nil
}

func (u *upload) rewrite(key []byte, value *store.Value, offset uint64, write store.Write) error {
	p := u.pool
	if u.value.size > 0 {
		if !value.Intact() {
			return store.DamagedValue(key)
		}
		arrived := u.value.in(p.volume.Bytes())
		if crc32.ChecksumIEEE(arrived) != u.value.crc {
			return errDamagedUpload(key)
		}
		changed := bytes.Clone(value.Bytes)
		copy(changed[offset:], arrived)
		if err := p.set(key, changed, valueReference{}, store.Write{UnixNano: write.UnixNano, Expires: value.Expires}, false); err != nil {
			return err
		}
	}
	u.Abort()
	return nil
}

func errDamagedUpload(key []byte) error {
	return pmem.Corrupt("the new bytes for key %s were damaged in the pool before they could be applied; write them again", status.Quote(string(key)))
}

func (p *Pool) cancelPatch(pa *patch) bool {
	if pa.stage >= awaitingIntent {
		return false
	}
	p.patches = slices.DeleteFunc(p.patches, func(other *patch) bool { return other == pa })
	return true
}

func (p *Pool) advancePatches() (progress bool) {
	for _, pa := range p.patches {
		if p.volume.Fault() == nil && p.advancePatch(pa) {
			progress = true
		}
	}
	p.patches = slices.DeleteFunc(p.patches, func(pa *patch) bool { return pa.stage == patched })
	return progress
}

func (p *Pool) advancePatch(pa *patch) bool {
	switch pa.stage {
	case awaitingReaders:
		// Until an earlier rename is durable, readers can reach the value by a key that is not locked.
		if _, pinned := p.pins[pa.value.offset]; pinned || p.volume.Durable() < pa.ticket {
			return false
		}
	case summing:
		if !pa.sum(p.volume.Bytes()) {
			return true
		}
	case summed:
		if pa.intent.list != 0 || p.makeRoom() != nil || !p.promise(pa) { // Apply promises a list.
			return false
		}
	case awaitingIntent:
		if p.volume.Durable() < pa.ticket {
			return false
		}
		pa.piece, pa.done = piece{}, 0
	case copying:
		if progress, finished := p.copyPatch(pa); !finished {
			return progress
		}
		clear(p.volume.Edit(pa.line)[:])
		p.uploads--
		p.retired = append(p.retired, retired{span: pa.upload.value.span, ticket: p.volume.Open()})
	}
	pa.stage++
	return true
}

// sum does a slice of working out the value's new checksum, and reports whether that has ended.
func (pa *patch) sum(mapping []byte) bool {
	for budget := patchSlice; budget > 0; budget -= costOfPiece {
		if pa.done == pa.piece.target.size {
			before, ok := pa.piece.target, false
			if pa.intent.endsWith(pa.piece) {
				pa.value.crc ^= shiftCRC(pa.difference, pa.value.offset+pa.value.size-before.offset-before.size)
				return true
			}
			if pa.piece, ok = pa.intent.after(pa.piece, mapping); !ok {
				pa.malformed = true
				return true
			}
			if pa.intent.list != 0 {
				headerAt := pa.piece.next - pa.piece.target.size - store.RangeHeaderSize
				pa.listCRC = crc32.Update(pa.listCRC, crc32.IEEETable, pa.intent.from().in(mapping)[headerAt:][:store.RangeHeaderSize])
			}
			if pa.done, pa.oldCRC, pa.newCRC = 0, 0, 0; before.size > 0 {
				pa.difference = shiftCRC(pa.difference, pa.piece.target.offset+pa.piece.target.size-before.offset-before.size)
			}
		}
		n := min(pa.piece.target.size-pa.done, uint64(budget))
		pa.oldCRC = crc32.Update(pa.oldCRC, crc32.IEEETable, pa.piece.target.in(mapping)[pa.done:][:n])
		if pa.intent.list == 0 {
			pa.newCRC = pa.upload.value.crc
		} else {
			pa.newCRC = crc32.Update(pa.newCRC, crc32.IEEETable, pa.piece.bytes[pa.done:][:n])
			pa.listCRC = crc32.Update(pa.listCRC, crc32.IEEETable, pa.piece.bytes[pa.done:][:n])
		}
		if pa.done, budget = pa.done+n, budget-int(n); pa.done == pa.piece.target.size {
			pa.difference ^= pa.oldCRC ^ pa.newCRC
		}
	}
	return false
}

// copyPatch does a slice of the copy.
func (p *Pool) copyPatch(pa *patch) (progress, finished bool) {
	for budget := patchSlice; budget > 0; budget, progress = budget-costOfPiece, true {
		if !pa.filling {
			if pa.intent.endsWith(pa.piece) {
				return true, true
			}
			pa.piece, _ = pa.intent.after(pa.piece, p.volume.Bytes()) // sum has checked them.
			pa.done, pa.filling = 0, true
			p.volume.StartFill(&pa.fill, pa.piece.target.offset, pa.piece.target.size)
		}
		if n := copy(pa.fill.Buffer(), pa.piece.bytes[pa.done:]); n > 0 {
			pa.fill.Advance(n)
			pa.done, budget = pa.done+uint64(n), budget-n
			continue
		}
		if !pa.fill.Ready() || p.makeRoom() != nil {
			return progress, false
		}
		pa.fill.Join()
		if pa.filling = false; pa.intent.endsWith(pa.piece) {
			return true, true
		}
	}
	return true, false
}

// promise puts the intent and the value's new checksum in the open transaction.
func (p *Pool) promise(pa *patch) bool {
	var pl place
	if pa.line = p.freeIntent(); pa.line == 0 {
		return false
	}
	if err := p.locate(pa.key, &pl); err != nil || !pl.found {
		p.volume.Fail(pmem.Corrupt("the entry of key %s was damaged during a range write", status.Quote(string(pa.key))))
		return false
	}
	e := *pl.entry()
	e.setExternalValue(pa.value)
	e.setUnixNano(pa.unixNano)
	e.seal()
	p.replace(&pl, &e)
	pa.upload.fill.Join()
	pa.intent.encode(p.volume.Edit(pa.line))
	pa.ticket = p.volume.Open()
	return true
}

package hstore

import (
	"hash/crc32"
	"math"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/pmem"
	"github.com/mcas-go/mcas/server/store"
)

// Each write first does all that can fail, and only then changes the table.

// admit returns nil if a write of key can join the open transaction.
func (p *Pool) admit(key []byte) error {
	if len(p.patches) > 0 {
		if err := p.awaitPatch(key); err != nil {
			return err
		}
	}
	if err := p.makeRoom(); err != nil {
		return err
	}
	if p.resizeIfDue() {
		return p.makeRoom()
	}
	return nil
}

// Put implements store.Pool.
func (p *Pool) Put(key, value []byte, write store.Write) error {
	if err := p.admit(key); err != nil {
		return err
	}
	return p.set(key, value, valueReference{}, write, false)
}

// set gives key a value: the one at stored, if that is not the zero reference, or else a copy of value.
// A key that is pinned stays so.
func (p *Pool) set(key, value []byte, stored valueReference, write store.Write, pin bool) error {
	if write.Expires != 0 && p.cache == nil {
		return store.NotACache(p.volume.Name)
	}
	var pl place
	if err := p.locate(key, &pl); err != nil {
		return err
	}
	var old entry
	if pl.found {
		if write.DontStomp && pl.live() {
			return status.KeyExists
		}
		old = *pl.entry()
		if err := p.prepare(old.valueReference().span); err != nil {
			return err
		}
	} else if err := p.findVacancy(&pl); err != nil {
		return err
	}
	var e entry
	fresh, err := p.compose(&e, key, pl.hash, old.keySpan(), value, stored)
	if err != nil {
		return err
	}
	p.record(fresh)
	p.finishEntry(&e, write, pin || old.pinned() && !old.expired())

	if pl.found {
		p.replace(&pl, &e)
		p.retire(old.valueReference().span)
	} else {
		p.link(&pl, &e)
	}
	return nil
}

func (p *Pool) finishEntry(e *entry, write store.Write, pinned bool) {
	if e.setUnixNano(write.UnixNano); p.cache != nil && e.memories() == 0 {
		e.setMarks(pinned, write.Expires)
	}
	e.seal()
}

func (p *Pool) link(pl *place, e *entry) {
	if p.cache != nil {
		p.cache.note(pl.hash, nil, e)
	}
	pl.insert(pl.home, pl.distance, e)
	p.root.count++
	p.root.memories += e.memories()
	p.root.digest += uint64(e.check())
	p.rootDirty = true
}

func (p *Pool) replace(pl *place, e *entry) {
	if p.cache != nil {
		p.cache.note(pl.hash, pl.entry(), e)
	}
	p.overwrite(pl, e)
}

// overwrite is replace for a change that does not count as a use.
func (p *Pool) overwrite(pl *place, e *entry) {
	slot := pl.edit(pl.home + pl.distance)
	p.root.digest += uint64(e.check()) - uint64(slot.check())
	p.rootDirty = true
	slot.take(e)
	p.forgetGarbled(pl)
}

// freshSpace is what compose has allocated, and the caller must record or free.
type freshSpace struct{ key, value span }

// compose lays out a key and a value in e, and stores in the heap what does not fit. A key that is in the
// heap already, at keySpan, stays there.
func (p *Pool) compose(e *entry, key []byte, hash uint64, keySpan span, value []byte, stored valueReference) (fresh freshSpace, err error) {
	if len(key) > math.MaxUint16 || len(value) > pmem.LoggedLimit { // The log could not replay more.
		return freshSpace{}, status.Errorf(status.TooLarge, "a key of %d bytes, or a value of %d in one piece, is over the limit", len(key), len(value))
	}
	valueWidth, room := len(value), payloadRoom(p.cache != nil && !store.IsMemory(key))
	if stored.size > 0 {
		valueWidth = referenceSize
	}
	keyInline := keySpan.size == 0 && len(key)+min(valueWidth, referenceSize) <= room
	keyWidth := referenceSize
	if keyInline {
		keyWidth = len(key)
	}
	if keyWidth+valueWidth > room {
		if fresh.value, err = p.allocate(uint64(len(value))); err != nil {
			return freshSpace{}, err
		}
	}
	if !keyInline && keySpan.size == 0 {
		if fresh.key, err = p.allocate(uint64(len(key))); err != nil {
			p.free(fresh.value)
			return freshSpace{}, err
		}
		p.volume.Write(fresh.key.offset, key)
		keySpan = fresh.key
	}

	if keyInline {
		e.setInlineKey(key)
	} else {
		e.setExternalKey(keySpan, hash)
	}
	switch {
	case fresh.value.size > 0:
		p.volume.Write(fresh.value.offset, value)
		e.setExternalValue(valueReference{fresh.value, crc32.ChecksumIEEE(value)})
	case stored.size > 0:
		e.setExternalValue(stored)
	default:
		e.setInlineValue(value)
	}
	return fresh, nil
}

func (p *Pool) record(fresh freshSpace) {
	if fresh.key.size > 0 {
		p.heap.Record(fresh.key.offset, fresh.key.size)
	}
	if fresh.value.size > 0 {
		p.heap.Record(fresh.value.offset, fresh.value.size)
	}
}

// Erase implements store.Pool. It allocates nothing, so it works in a full pool.
func (p *Pool) Erase(key []byte) error {
	var pl place
	if err := p.locateForChange(key, &pl); err != nil {
		return err
	}
	return p.remove(&pl)
}

func (p *Pool) remove(pl *place) error {
	keySpan, valueSpan := pl.entry().keySpan(), pl.entry().valueReference().span
	if err := p.prepare(keySpan); err != nil {
		return err
	}
	if err := p.prepare(valueSpan); err != nil {
		return err
	}
	p.unlink(pl)
	p.retire(keySpan)
	p.retire(valueSpan)
	return nil
}

func (p *Pool) locateForChange(key []byte, pl *place) error {
	err := p.admit(key)
	if err == nil {
		err = p.locate(key, pl)
	}
	if err == nil && !pl.live() {
		return status.KeyNotFound
	}
	return err
}

func (p *Pool) unlink(pl *place) {
	if p.cache != nil {
		p.cache.note(pl.hash, pl.entry(), nil)
	}
	p.root.count--
	p.root.memories -= pl.entry().memories()
	p.root.digest -= uint64(pl.entry().check())
	p.rootDirty = true
	pl.remove(pl.home, pl.distance)
	p.forgetGarbled(pl)
}

// Rename implements store.Pool. The value keeps its place in the heap, its times and its pin.
func (p *Pool) Rename(from, to []byte, write store.Write) error {
	var pl place
	if err := p.awaitPatch(to); err != nil {
		return err
	}
	if err := p.locateForChange(from, &pl); err != nil {
		return err
	}
	if string(from) == string(to) {
		if write.DontStomp {
			return status.KeyExists
		}
		return nil
	}
	if pl.garbled { // Its new entry would get a good checksum.
		return store.DamagedValue(from)
	}

	old := &p.renamed
	*old = *pl.entry()
	if err := p.prepare(old.keySpan()); err != nil {
		return err
	}
	var value store.Value
	if old[valueFormAt] != external {
		old.value(nil, &value)
	}
	write.UnixNano, write.Expires = old.unixNano(), old.expires()
	if err := p.set(to, value.Bytes, old.valueReference(), write, old.pinned()); err != nil {
		return err
	}
	if err := p.locate(from, &pl); err != nil { // Making room may have moved it.
		p.volume.Fail(err)
		return err
	}
	p.unlink(&pl)
	p.retire(old.keySpan())
	return nil
}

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
	rewriteLimit = blockSize
	patchSlice   = 1 << 20
)

type patchStage int

const (
	awaitingReaders patchStage = iota
	summing                    // the bytes that will be replaced
	awaitingIntent             // From here on it cannot be stopped.
	copying
	patched
)

type patch struct {
	key      []byte
	upload   *upload
	value    valueReference // the whole of it
	target   span
	unixNano int64

	stage  patchStage
	done   uint64 // of the stage's bytes
	oldCRC uint32
	intent uint64      // the line's offset
	ticket pmem.Ticket // that the stage waits for
	fill   pmem.Fill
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
	pl.entry().value(p.volume.Bytes(), &value)
	length, size := uint64(len(value.Bytes)), u.value.size
	if err := store.CheckRange(key, length, offset, size); err != nil {
		return err
	}
	if length <= rewriteLimit || size == 0 {
		return u.rewrite(key, &value, offset, write)
	}
	if err := u.ready(); err != nil {
		return err
	}
	if p.pins[value.Offset].lasting > 0 {
		return store.ErrAgain // without the lock, so that readers do not wait for somebody's view
	}
	u.patch = &patch{
		key: bytes.Clone(key), upload: u, value: pl.entry().valueReference(),
		target: span{value.Offset + offset, size}, unixNano: write.UnixNano, ticket: p.volume.Newest(),
	}
	p.patches = append(p.patches, u.patch)
	return store.ErrAgain
}

func (u *upload) rewrite(key []byte, value *store.Value, offset uint64, write store.Write) error {
	p := u.pool
	if u.value.size > 0 {
		if !value.Intact() {
			return store.DamagedValue(key)
		}
		changed := bytes.Clone(value.Bytes)
		copy(changed[offset:], u.value.in(p.volume.Bytes()))
		if err := p.set(key, changed, valueReference{}, store.Write{UnixNano: write.UnixNano}); err != nil {
			return err
		}
	}
	u.Abort()
	return nil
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
	mapping := p.volume.Bytes()
	switch pa.stage {
	case awaitingReaders:
		// Until an earlier rename is durable, readers can reach the value by a key that is not locked.
		if _, pinned := p.pins[pa.value.offset]; pinned || p.volume.Durable() < pa.ticket {
			return false
		}
	case summing:
		if rest := pa.target.in(mapping)[pa.done:]; len(rest) > 0 {
			rest = rest[:min(len(rest), patchSlice)]
			pa.oldCRC, pa.done = crc32.Update(pa.oldCRC, crc32.IEEETable, rest), pa.done+uint64(len(rest))
			return true
		}
		if !p.promise(pa) {
			return false
		}
	case awaitingIntent:
		if p.volume.Durable() < pa.ticket {
			return false
		}
		p.volume.StartFill(&pa.fill, pa.target.offset, pa.target.size)
		pa.done = 0
	case copying:
		if n := copy(pa.fill.Buffer(), pa.upload.value.in(mapping)[pa.done:]); n > 0 {
			pa.fill.Advance(n)
			pa.done += uint64(n)
			return true
		}
		if !pa.fill.Ready() || p.makeRoom() != nil {
			return false
		}
		pa.fill.Join()
		clear(p.volume.Edit(pa.intent)[:])
		p.retired = append(p.retired, retired{pa.upload.value.span, p.volume.Open()})
	}
	pa.stage++
	return true
}

// promise puts the intent and the value's new checksum in the open transaction.
func (p *Pool) promise(pa *patch) bool {
	var pl place
	if pa.intent = p.freeIntent(); pa.intent == 0 || p.makeRoom() != nil {
		return false
	}
	if err := p.locate(pa.key, &pl); err != nil || !pl.found {
		p.volume.Fail(pmem.Corrupt("the entry of key %s was damaged during a range write", status.Quote(string(pa.key))))
		return false
	}
	trailing := pa.value.offset + pa.value.size - pa.target.offset - pa.target.size
	pa.value.crc ^= shiftCRC(pa.oldCRC^pa.upload.value.crc, trailing)
	e := *pl.entry()
	e.setExternalValue(pa.value)
	e.setUnixNano(pa.unixNano)
	e.seal()
	p.replace(&pl, &e)
	pa.upload.fill.Join()
	intent{source: pa.upload.value.offset, target: pa.target}.encode(p.volume.Edit(pa.intent))
	pa.ticket = p.volume.Open()
	return true
}

// shiftCRC returns what a difference between two CRC-32s becomes when n equal bytes follow both messages.
// That is a multiplication by x^(8n) modulo the polynomial, whose bits are reversed.
func shiftCRC(difference uint32, n uint64) uint32 {
	const xToThe8 = 1 << (31 - 8)
	for power := uint32(xToThe8); n > 0; n, power = n/2, multiplyPolynomials(power, power) {
		if n%2 == 1 {
			difference = multiplyPolynomials(difference, power)
		}
	}
	return difference
}

func multiplyPolynomials(a, b uint32) (product uint32) {
	for ; a != 0; a <<= 1 {
		product ^= b * (a >> 31)
		b = b>>1 ^ crc32.IEEE*(b&1)
	}
	return product
}

package ccpm

import (
	"bytes"
	"iter"
	"math"
	"math/rand/v2"

	"github.com/zeebo/xxh3"

	"github.com/mcas-go/mcas/internal/status"
)

// A map is a table with linear probing. A slot has a key's hash and the offset of its entry. An entry has two
// lengths of 4 bytes, the key and the value.
const (
	slotSize    = 16
	minSlots    = 8
	entryHeader = 8
	// A longer value is replaced by a fresh entry, which needs no room in the log.
	maxOverwritten = 256
)

// Each map has its own seed, so that callers cannot choose keys that collide.
var newSeed = rand.Uint32

// Map is a hash table whose keys and values are any bytes. What it returns are copies.
type Map struct{ c container }

// Entry is a key of a Map, with its value.
type Entry struct{ Key, Value []byte }

// MapAt returns the map whose ContainerSize bytes are at the offset.
func MapAt(h *Heap, at Offset) Map { return Map{container{h, at, mapKind, slotSize}} }

// Len returns the number of keys.
func (m Map) Len() (int, error) { return m.c.length() }

// Get returns a key's value, and whether it has one.
func (m Map) Get(key []byte) (value []byte, found bool, err error) {
	defer m.c.heap.finish(m.c.heap.changes, &err)
	if _, s := m.find(m.c.load(), key); s.entry != 0 {
		return bytes.Clone(m.entry(s.entry).Value), true, nil
	}
	return nil, false, nil
}

// Put gives a key a value.
func (m Map) Put(key, value []byte) (err error) {
	h := m.c.heap
	defer h.finish(h.changes, &err)
	if longest := max(len(key), len(value)); longest > math.MaxUint32 {
		fail(status.TooLarge, "a map's keys and values must be under 4 GiB, and this one has %d bytes", longest)
	}
	a := m.c.load()
	i, s := m.find(a, key)
	switch {
	case s.entry == 0:
		if a.length >= a.capacity/4*3 {
			a = m.grow(a)
			i, s = m.find(a, key)
		}
		m.setSlot(a, i, slot{s.hash, m.newEntry(key, value)})
		a.length++
		m.c.store(a)
	case len(value) <= maxOverwritten && len(value) == len(m.entry(s.entry).Value):
		copy(h.edit(s.entry+Offset(entryHeader+len(key)), len(value)), value)
	default:
		m.setSlot(a, i, slot{s.hash, m.newEntry(key, value)})
		h.free(s.entry)
	}
	return nil
}

// Erase removes a key, and reports whether it was there.
func (m Map) Erase(key []byte) (found bool, err error) {
	defer m.c.heap.finish(m.c.heap.changes, &err)
	a := m.c.load()
	hole, s := m.find(a, key)
	if s.entry == 0 {
		return false, nil
	}
	m.c.heap.free(s.entry)
	// Move up each later slot whose search would otherwise stop at the hole.
	mask := a.capacity - 1
	for i, s := range m.probe(a, uint64(hole+1)) {
		if s.entry == 0 {
			break
		}
		if (i-int(s.hash))&mask >= (i-hole)&mask {
			m.setSlot(a, hole, s)
			hole = i
		}
	}
	m.setSlot(a, hole, slot{})
	a.length--
	m.c.store(a)
	return true, nil
}

// Clear empties the map and frees its memory. Each entry takes room in the log, as any Free does.
func (m Map) Clear() (err error) {
	defer m.c.heap.finish(m.c.heap.changes, &err)
	a := m.c.load()
	for i := range a.capacity {
		m.c.heap.free(m.slot(a, i).entry)
	}
	m.c.release(a)
	return nil
}

// All visits the entries in no order. An error comes last. If keys are added or erased meanwhile, others may be
// missed or come twice.
func (m Map) All() iter.Seq2[Entry, error] {
	return iterate(m.c.heap, func(i int) (Entry, int) {
		for a := m.c.load(); i < a.capacity; i++ {
			if s := m.slot(a, i); s.entry != 0 {
				e := m.entry(s.entry)
				return Entry{bytes.Clone(e.Key), bytes.Clone(e.Value)}, i + 1
			}
		}
		return Entry{}, 0
	})
}

type slot struct {
	hash  uint64
	entry Offset
}

func (m Map) slot(a array, i int) slot {
	stored := m.c.heap.read(m.c.element(a, i), slotSize)
	return slot{le.Uint64(stored), Offset(le.Uint64(stored[8:]))}
}

func (s slot) encode(to []byte) {
	le.PutUint64(to, s.hash)
	le.PutUint64(to[8:], uint64(s.entry))
}

func (m Map) setSlot(a array, i int, s slot) { s.encode(m.c.heap.edit(m.c.element(a, i), slotSize)) }

// probe visits the slots from a hash's own. The caller stops at an empty one.
func (m Map) probe(a array, hash uint64) iter.Seq2[int, slot] {
	return func(yield func(int, slot) bool) {
		for step := range a.capacity {
			if i := (int(hash) + step) & (a.capacity - 1); !yield(i, m.slot(a, i)) {
				return
			}
		}
		damaged("the map at offset %d has no empty slot", m.c.at)
	}
}

// find returns the key's slot, or else the empty one where it belongs, with the key's hash.
func (m Map) find(a array, key []byte) (int, slot) {
	hash := xxh3.HashSeed(key, uint64(a.detail))
	if a.capacity > 0 {
		for i, s := range m.probe(a, hash) {
			if s.entry == 0 || s.hash == hash && bytes.Equal(m.entry(s.entry).Key, key) {
				return i, slot{hash, s.entry}
			}
		}
	}
	return 0, slot{}
}

func (m Map) entry(at Offset) Entry {
	h := m.c.heap
	lengths := h.read(at, entryHeader)
	keyLength, valueLength := int(le.Uint32(lengths)), int(le.Uint32(lengths[4:]))
	if !h.holds(at, entryHeader+keyLength+valueLength) {
		damaged("an entry of the map at offset %d lies outside it", m.c.at)
	}
	both := h.read(at+entryHeader, keyLength+valueLength)
	return Entry{both[:keyLength], both[keyLength:]}
}

func (m Map) newEntry(key, value []byte) Offset {
	size := entryHeader + len(key) + len(value)
	at := m.c.heap.allocate(size)
	entry := m.c.heap.edit(at, size)
	le.PutUint32(entry, uint32(len(key)))
	le.PutUint32(entry[4:], uint32(len(value)))
	copy(entry[entryHeader:], key)
	copy(entry[entryHeader+len(key):], value)
	return at
}

// grow moves the slots to a fresh table of twice the size, which needs no logging.
func (m Map) grow(old array) array {
	if old.capacity&(old.capacity-1) != 0 {
		damaged("the map at offset %d has %d slots", m.c.at, old.capacity)
	}
	a := old
	if a.capacity = max(2*old.capacity, minSlots); old.capacity == 0 {
		a.detail = newSeed()
	}
	a.data = m.c.allocate(a.capacity)
	table := make([]byte, a.capacity*slotSize)
	for i := range old.capacity {
		if s := m.slot(old, i); s.entry != 0 {
			to := int(s.hash) & (a.capacity - 1)
			for le.Uint64(table[to*slotSize+8:]) != 0 {
				to = (to + 1) & (a.capacity - 1)
			}
			s.encode(table[to*slotSize:])
		}
	}
	copy(m.c.heap.edit(a.data, len(table)), table)
	m.c.heap.free(old.data)
	return a
}

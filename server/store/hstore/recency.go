package hstore

import (
	"cmp"
	"math"
	"slices"

	"github.com/tidwall/btree"
)

// recency orders the keys that can be evicted by their last use. It knows them by their hashes and holds no
// pointers, so the garbage collector does not walk it.
type recency struct {
	// The first two close a ring each: their newer is its oldest use, and their older the newest.
	uses   []use
	byHash map[uint64]uint32
	spare  uint32 // the first of a chain of unused places, linked by newer
	clock  uint64
}

// ring says what evicting a key gives back.
type ring uint8

const (
	inHeap  ring = iota // space
	inTable             // only its slot
	rings
)

func ringOf(e *entry) ring {
	if e.heapBytes() == 0 {
		return inTable
	}
	return inHeap
}

type use struct {
	hash, at     uint64
	older, newer uint32
	ring         ring
}

// newRecency takes keys with the times of their last writes.
func newRecency(written []use) recency {
	slices.SortFunc(written, func(a, b use) int { return cmp.Compare(a.at, b.at) })
	r := recency{uses: make([]use, rings, len(written)+int(rings)), byHash: make(map[uint64]uint32, len(written))}
	for i := range uint32(rings) {
		r.uses[i] = use{at: math.MaxUint64, older: i, newer: i}
	}
	for _, u := range written {
		r.add(u.hash, u.ring)
	}
	return r
}

// add makes a key the newest.
func (r *recency) add(hash uint64, in ring) {
	i, found := r.byHash[hash]
	switch {
	case found:
		r.detach(i)
	case r.spare != 0:
		i, r.spare = r.spare, r.uses[r.spare].newer
	default:
		i, r.uses = uint32(len(r.uses)), append(r.uses, use{})
	}
	if r.uses[i].hash, r.uses[i].ring = hash, in; !found {
		r.byHash[hash] = i
	}
	r.attach(i)
}

// touch is add for a key that may be there.
func (r *recency) touch(hash uint64) {
	if i, found := r.byHash[hash]; found {
		r.detach(i)
		r.attach(i)
	}
}

func (r *recency) remove(hash uint64) {
	if i, found := r.byHash[hash]; found {
		r.detach(i)
		delete(r.byHash, hash)
		r.uses[i].newer, r.spare = r.spare, i
	}
}

func (r *recency) attach(i uint32) {
	r.clock++
	u := &r.uses[i]
	newest := r.uses[u.ring].older
	u.at, u.older, u.newer = r.clock, newest, uint32(u.ring)
	r.uses[newest].newer, r.uses[u.ring].older = i, i
}

func (r *recency) detach(i uint32) {
	u := r.uses[i]
	r.uses[u.older].newer, r.uses[u.newer].older = u.newer, u.older
}

func (r *recency) count() int { return len(r.byHash) }

// oldest returns a ring's least recent use. That of an empty ring is later than any.
func (r *recency) oldest(in ring) use { return r.uses[r.uses[in].newer] }

func (u use) exists() bool { return u.at != math.MaxUint64 }

// isCold reports whether a key's last use is nearer to the oldest one than to the newest.
func (r *recency) isCold(hash uint64) bool {
	i, found := r.byHash[hash]
	return found && r.uses[i].at-r.oldest(r.uses[i].ring).at <= r.clock-r.uses[i].at
}

// expiry is when the key with that hash ends.
type expiry struct {
	unixNano int64
	hash     uint64
}

func newExpiries() *btree.BTreeG[expiry] {
	return btree.NewBTreeGOptions(func(a, b expiry) bool {
		return a.unixNano < b.unixNano || a.unixNano == b.unixNano && a.hash < b.hash
	}, btree.Options{NoLocks: true})
}

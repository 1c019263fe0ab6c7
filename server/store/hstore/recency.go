package hstore

import (
	"cmp"
	"slices"

	"github.com/tidwall/btree"
)

// recency orders the keys that can be evicted by their last use. It knows them by their hashes and holds no
// pointers, so the garbage collector does not walk it.
type recency struct {
	// uses[0] closes a ring: its newer is the oldest use, and its older the newest.
	uses   []use
	byHash map[uint64]uint32
	spare  uint32 // the first of a chain of unused places, linked by newer
	clock  uint64
}

type use struct {
	hash, at     uint64
	older, newer uint32
}

// newRecency takes keys with the times of their last writes.
func newRecency(written []use) recency {
	slices.SortFunc(written, func(a, b use) int { return cmp.Compare(a.at, b.at) })
	r := recency{uses: make([]use, 1, len(written)+1), byHash: make(map[uint64]uint32, len(written))}
	for _, u := range written {
		r.add(u.hash)
	}
	return r
}

// add makes a key the newest.
func (r *recency) add(hash uint64) {
	if r.touch(hash) {
		return
	}
	i := r.spare
	if i != 0 {
		r.spare = r.uses[i].newer
	} else {
		i, r.uses = uint32(len(r.uses)), append(r.uses, use{})
	}
	r.uses[i].hash, r.byHash[hash] = hash, i
	r.attach(i)
}

// touch is add for a key that is there, and reports whether it was.
func (r *recency) touch(hash uint64) bool {
	i, found := r.byHash[hash]
	if found {
		r.detach(i)
		r.attach(i)
	}
	return found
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
	u, newest := &r.uses[i], r.uses[0].older
	u.at, u.older, u.newer = r.clock, newest, 0
	r.uses[newest].newer, r.uses[0].older = i, i
}

func (r *recency) detach(i uint32) {
	u := r.uses[i]
	r.uses[u.older].newer, r.uses[u.newer].older = u.newer, u.older
}

func (r *recency) count() int { return len(r.byHash) }

// oldest needs a count above 0.
func (r *recency) oldest() uint64 { return r.uses[r.uses[0].newer].hash }

// isCold reports whether a key's last use is nearer to the oldest one than to the newest.
func (r *recency) isCold(hash uint64) bool {
	i, found := r.byHash[hash]
	return found && r.uses[i].at-r.uses[r.uses[0].newer].at <= r.clock-r.uses[i].at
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

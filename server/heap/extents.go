package heap

import "github.com/tidwall/btree"

type extent struct{ offset, size uint64 }

func (e extent) end() uint64 { return e.offset + e.size }

// extents is the free space, with neighbours merged. It gives the best fit, which keeps long ranges whole.
type extents struct {
	byOffset, bySize *btree.BTreeG[extent]
	total            uint64
}

func newExtents() extents {
	options := btree.Options{NoLocks: true}
	return extents{
		byOffset: btree.NewBTreeGOptions(func(a, b extent) bool { return a.offset < b.offset }, options),
		bySize: btree.NewBTreeGOptions(func(a, b extent) bool {
			return a.size < b.size || a.size == b.size && a.offset < b.offset
		}, options),
	}
}

func (x *extents) insert(e extent) {
	if e.size > 0 {
		x.byOffset.Set(e)
		x.bySize.Set(e)
		x.total += e.size
	}
}

func (x *extents) remove(e extent) {
	x.byOffset.Delete(e)
	x.bySize.Delete(e)
	x.total -= e.size
}

// add inserts before it removes, as take does.
func (x *extents) add(e extent) {
	var before extent
	x.byOffset.Descend(e, func(found extent) bool {
		before = found
		return false
	})
	after, _ := x.byOffset.Get(extent{offset: e.end()})
	if before.end() != e.offset {
		before = extent{}
	}
	x.insert(extent{e.offset - before.size, before.size + e.size + after.size}) // It replaces before in byOffset.
	if before.size > 0 {
		x.bySize.Delete(before)
		x.total -= before.size
	}
	if after.size > 0 {
		x.remove(after)
	}
}

// take removes size bytes that start at a multiple of alignment.
func (x *extents) take(size, alignment uint64) (uint64, bool) {
	const maxMisfits = 256 // before it skips to the extents that are sure to fit
	var best extent
	misfits := 0
	consider := func(e extent) bool {
		if roundUp(e.offset, alignment)+size <= e.end() {
			best = e
		}
		misfits++
		return best.size == 0 && misfits < maxMisfits
	}
	if x.bySize.Ascend(extent{size: size}, consider); best.size == 0 {
		x.bySize.Ascend(extent{size: size + alignment - granule}, consider)
	}
	if best.size == 0 {
		return 0, false
	}
	offset := roundUp(best.offset, alignment)
	// Inserting first keeps the trees from becoming empty, which would cost them an allocation.
	x.insert(extent{offset + size, best.end() - offset - size})
	x.remove(best)
	x.insert(extent{best.offset, offset - best.offset})
	return offset, true
}

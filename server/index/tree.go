package index

import (
	"encoding/binary"
	"math"
	"unsafe"

	"github.com/tidwall/btree"
)

// NewVolatileTree returns an empty index in DRAM.
func NewVolatileTree() Index {
	t := new(tree)
	t.items = btree.NewBTreeGOptions(t.less, btree.Options{NoLocks: true})
	return t
}

// tree has no pointer for each key. The garbage collector would follow millions of them while requests wait.
type tree struct {
	items  *btree.BTreeG[item]
	tails  slab
	sought string // the tail of the item whose slot is unstored
}

// item is a key. Its first bytes decide most comparisons, and the tail after them, if any, is in a slot.
type item struct {
	head   uint64
	length uint32
	slot   uint32
}

const (
	headSize = 8
	unstored = math.MaxUint32
)

func (i item) tailLength() int { return max(int(i.length)-headSize, 0) }

// seek returns an item for key that is good until the next call.
func (t *tree) seek(key string) item {
	var head [headSize]byte
	t.sought = key[copy(head[:], key):]
	return item{head: binary.BigEndian.Uint64(head[:]), length: uint32(len(key)), slot: unstored}
}

// tail is good until the tree changes.
func (t *tree) tail(i item) string {
	switch {
	case i.slot == unstored:
		return t.sought
	case i.length <= headSize:
		return ""
	}
	tail := t.tails.bytes(i.slot, i.tailLength())
	return unsafe.String(&tail[0], len(tail))
}

func (t *tree) key(i item) string {
	var head [headSize]byte
	binary.BigEndian.PutUint64(head[:], i.head)
	return string(head[:min(i.length, headSize)]) + t.tail(i)
}

func (t *tree) less(a, b item) bool {
	switch {
	case a.head != b.head:
		return a.head < b.head
	case min(a.length, b.length) <= headSize: // One starts with the other.
		return a.length < b.length
	}
	return t.tail(a) < t.tail(b)
}

func (t *tree) Insert(key string) {
	i := t.seek(key)
	if i.slot = 0; i.length > headSize {
		i.slot = t.tails.add(t.sought)
	}
	t.forget(t.items.Set(i))
}

func (t *tree) Remove(key string) { t.forget(t.items.Delete(t.seek(key))) }

func (t *tree) forget(i item, existed bool) {
	if existed && i.length > headSize {
		t.tails.remove(i.slot, i.tailLength())
	}
}

func (t *tree) Len() int { return t.items.Len() }

func (t *tree) At(position int) (string, bool) {
	found, ok := t.items.GetAt(position)
	return t.key(found), ok
}

func (t *tree) Ascend(from string, visit func(string) bool) {
	t.items.Ascend(t.seek(from), func(found item) bool { return visit(t.key(found)) })
}

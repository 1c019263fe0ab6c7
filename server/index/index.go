// Package index keeps a pool's keys in order, and searches them.
package index

import (
	"encoding/binary"
	"sort"

	"github.com/tidwall/btree"
)

// Index is a set of keys in byte order.
type Index interface {
	Insert(key string)
	Remove(key string)
	Len() int
	// At returns the key at a position, counted from 0.
	At(position int) (string, bool)
	// Ascend visits the keys that are not below from, until visit returns false.
	Ascend(from string, visit func(key string) bool)
}

// NewVolatileTree returns an empty index in DRAM.
func NewVolatileTree() Index {
	return tree{btree.NewBTreeGOptions(item.less, btree.Options{NoLocks: true})}
}

// item has a key's first bytes beside it, so that most comparisons need not fetch the key.
type item struct {
	start uint64
	key   string
}

func itemOf(key string) item {
	var start [8]byte
	copy(start[:], key)
	return item{binary.BigEndian.Uint64(start[:]), key}
}

func (a item) less(b item) bool { return a.start < b.start || a.start == b.start && a.key < b.key }

type tree struct{ items *btree.BTreeG[item] }

func (t tree) Insert(key string) { t.items.Set(itemOf(key)) }
func (t tree) Remove(key string) { t.items.Delete(itemOf(key)) }
func (t tree) Len() int          { return t.items.Len() }

func (t tree) At(position int) (string, bool) {
	found, ok := t.items.GetAt(position)
	return found.key, ok
}

func (t tree) Ascend(from string, visit func(string) bool) {
	t.items.Ascend(itemOf(from), func(found item) bool { return visit(found.key) })
}

// Position returns how many keys are below key.
func Position(index Index, key string) int {
	return sort.Search(index.Len(), func(position int) bool {
		other, _ := index.At(position)
		return other >= key
	})
}

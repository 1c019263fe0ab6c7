// Package index keeps a pool's keys in order, and searches them.
package index

import (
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
func NewVolatileTree() Index { return new(tree) }

type tree struct{ keys btree.Set[string] }

func (t *tree) Insert(key string)                           { t.keys.Insert(key) }
func (t *tree) Remove(key string)                           { t.keys.Delete(key) }
func (t *tree) Len() int                                    { return t.keys.Len() }
func (t *tree) At(position int) (string, bool)              { return t.keys.GetAt(position) }
func (t *tree) Ascend(from string, visit func(string) bool) { t.keys.Ascend(from, visit) }

// Position returns how many keys are below key.
func Position(index Index, key string) int {
	return sort.Search(index.Len(), func(position int) bool {
		other, _ := index.At(position)
		return other >= key
	})
}

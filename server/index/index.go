// Package index keeps a pool's keys in order, and searches them.
package index

import "sort"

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

// Position returns how many keys are below key.
func Position(index Index, key string) int {
	return sort.Search(index.Len(), func(position int) bool {
		other, _ := index.At(position)
		return other >= key
	})
}

package pmem

import (
	"slices"
	"sync/atomic"
)

// Mappings is the mappings of one file, shortest first. The file is mapped anew whenever it grows, and readers may
// still use the older mappings. One thread at a time may change the list, while others read it.
type Mappings struct{ list atomic.Pointer[[][]byte] }

func (m *Mappings) all() [][]byte {
	list := m.list.Load()
	if list == nil {
		return nil
	}
	return *list
}

// covering returns the index of the first mapping that has at least size bytes.
func covering(list [][]byte, size uint64) int {
	return slices.IndexFunc(list, func(mapping []byte) bool { return uint64(len(mapping)) >= size })
}

// Bytes implements File.
func (m *Mappings) Bytes() []byte {
	list := m.all()
	if len(list) == 0 {
		return nil
	}
	return list[len(list)-1]
}

// Prefix implements File.
func (m *Mappings) Prefix(size uint64) []byte {
	list := m.all()
	return list[covering(list, size)][:size:size]
}

// Add takes over a mapping that is longer than the others.
func (m *Mappings) Add(mapping []byte) {
	list := append(slices.Clone(m.all()), mapping)
	m.list.Store(&list)
}

// Cut makes Bytes no longer than size, and unmaps what no Prefix of up to that size can be using.
func (m *Mappings) Cut(size uint64, unmap func([]byte)) {
	list := m.all()
	last := covering(list, size)
	if last < 0 {
		return
	}
	kept := append(slices.Clone(list[:last]), list[last][:size])
	m.list.Store(&kept)
	unmapEach(list[last+1:], unmap)
}

// UnmapAll empties the list.
func (m *Mappings) UnmapAll(unmap func([]byte)) {
	list := m.all()
	m.list.Store(nil)
	unmapEach(list, unmap)
}

func unmapEach(list [][]byte, unmap func([]byte)) {
	for _, mapping := range list {
		unmap(mapping[:cap(mapping)]) // Cut may have hidden its end.
	}
}

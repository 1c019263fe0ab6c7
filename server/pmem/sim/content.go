package sim

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/mcas-go/mcas/server/pmem"
)

const (
	wordSize   = 8
	sectorSize = 512
	pageSize   = 4096

	// MaxSize is the largest file.
	MaxSize = 16 << 20
)

type page [pageSize]byte

var zeroPage = new(page)

// version is what a page held at a step. It never changes, so machines share it.
type version struct {
	*page
	since int
}

// content is the bytes of a file or a device.
type content struct {
	memory *memory
	live   []byte // what the process sees
	// history has, for each page, its durable version and then every later one that a cache may have
	// written back. An entry is replaced, never changed.
	history [][]version
}

func newContent(size int) *content {
	c := &content{memory: newMemory()}
	c.grow(size)
	return c
}

func (c *content) grow(size int) {
	old, zero := len(c.live), []version{{page: zeroPage}}
	c.live = c.memory.bytes[:size:size]
	clear(c.live[old:])
	for len(c.history) < size/pageSize {
		c.history = append(c.history, zero)
	}
}

func (c *content) page(number int) *page { return (*page)(c.live[number*pageSize:]) }

// observe finds the stores since the last step, which went straight to the memory.
func (c *content) observe(now int) {
	for number, versions := range c.history {
		if live := c.page(number); !bytes.Equal(live[:], versions[len(versions)-1].page[:]) {
			c.history[number] = append(slices.Clip(versions), version{new(*live), now})
		}
	}
}

// at returns the index of the version that was current at a step.
func at(versions []version, step int) int {
	index := len(versions) - 1
	for index > 0 && versions[index].since > step {
		index--
	}
	return index
}

// sync makes the pages of a range durable as they were at a step.
func (c *content) sync(offset, size, step int) {
	for number := offset / pageSize; number*pageSize < offset+size; number++ {
		c.history[number] = c.history[number][at(c.history[number], step):]
	}
}

// flush is a range that was on its way out of the cache at a step.
type flush struct {
	content            *content
	offset, size, step int
}

// land makes the flushed lines durable, by putting them in every earlier version of their pages.
func (f flush) land() {
	start, end := f.offset&^(pmem.LineSize-1), (f.offset+f.size+pmem.LineSize-1)&^(pmem.LineSize-1)
	for number := start / pageSize; number*pageSize < end; number++ {
		from, to := max(start-number*pageSize, 0), min(end-number*pageSize, pageSize)
		versions := slices.Clone(f.content.history[number])
		flushed := at(versions, f.step)
		lines := versions[flushed].page[from:to]
		for i, earlier := range versions[:flushed] {
			if !bytes.Equal(earlier.page[from:to], lines) {
				versions[i].page = new(*earlier.page)
				copy(versions[i].page[from:], lines)
			}
		}
		f.content.history[number] = slices.CompactFunc(versions, func(a, b version) bool { return *a.page == *b.page })
	}
}

// fate decides what survives a crash.
type fate struct {
	random *rand.Rand
	keep   float64
	unit   int // that is written all or nothing
}

func (f fate) survives() bool { return f.random.Float64() < f.keep }

// mix returns a page of which each unit is from the first version or, if it survives, from a later one.
func (f fate) mix(versions []version) *page {
	switch last := len(versions) - 1; {
	case last == 0 || f.keep == 0:
		return versions[0].page
	case f.keep == 1:
		return versions[last].page
	}
	mixed := new(*versions[0].page)
	for start := 0; start < pageSize; start += f.unit {
		if f.survives() {
			copy(mixed[start:start+f.unit], versions[1+f.random.IntN(len(versions)-1)].page[start:])
		}
	}
	return mixed
}

// successor returns a content whose pages have the history that next gives them.
func (c *content) successor(next func([]version) []version) *content {
	after := &content{memory: newMemory(), history: make([][]version, len(c.history))}
	after.live = after.memory.bytes[:len(c.live):len(c.live)]
	for number, versions := range c.history {
		if len(versions) > 1 {
			versions = next(versions)
		}
		after.history[number], *after.page(number) = versions, *versions[len(versions)-1].page
	}
	return after
}

func (c *content) afterPowerLoss(f fate) *content {
	return c.successor(func(versions []version) []version { return []version{{page: f.mix(versions)}} })
}

func (c *content) afterKill(now int, f fate) *content {
	return c.successor(func(versions []version) []version {
		last := len(versions) - 1
		if versions[last].since != now {
			return versions
		}
		return append(versions[:last:last], version{f.mix(versions[last-1:]), now})
	})
}

// memory is a memory file, so that a device can be mapped in pieces. It is reused, because page faults
// would otherwise take most of a test's time.
type memory struct {
	fd    int
	bytes []byte
}

var spare struct {
	sync.Mutex
	memories []*memory
}

func newMemory() *memory {
	spare.Lock()
	defer spare.Unlock()
	if last := len(spare.memories) - 1; last >= 0 {
		m := spare.memories[last]
		spare.memories = spare.memories[:last]
		return m
	}
	m := new(memory)
	var err error
	if m.fd, err = unix.MemfdCreate("mcas-sim", unix.MFD_CLOEXEC); err == nil {
		if err = unix.Ftruncate(m.fd, MaxSize); err == nil {
			m.bytes, err = unix.Mmap(m.fd, 0, MaxSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		}
	}
	if err != nil {
		panic("sim: cannot get memory: " + err.Error())
	}
	return m
}

func (m *memory) release() {
	spare.Lock()
	defer spare.Unlock()
	spare.memories = append(spare.memories, m)
}

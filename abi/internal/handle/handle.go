// Package handle gives out the numbers by which C refers to Go objects.
package handle

import (
	"sync"
	"sync/atomic"
)

// Handle holds, from its top bit down: a kind, a fork generation, how often its slot was used, and the
// slot's index.
type Handle uint64

// The layout of a Handle. The C side reads the top two fields.
const (
	KindShift = 60
	ForkShift = 48
	ForkMask  = 1<<(KindShift-ForkShift) - 1
	useShift  = 20
	lastUse   = 1<<(ForkShift-useShift) - 1
)

// Limit is the most handles that a Table holds at once.
const Limit = 1 << useShift

const chunkSize = 1 << 10

// Kind says what a handle refers to. It runs from 1 to 15.
type Kind uint8

// Kind returns the kind that h claims to be.
func (h Handle) Kind() Kind { return Kind(h >> KindShift) }

func (h Handle) index() uint32 { return uint32(h % Limit) }
func (h Handle) use() uint32   { return uint32(h>>useShift) & lastUse }

// entry never changes, so whoever loaded it may go on using it while the handle is removed.
type entry struct {
	handle Handle
	object any
}

type chunk [chunkSize]atomic.Pointer[entry]

// Table maps handles to objects. Its zero value is empty, and it is safe for concurrent use.
type Table struct {
	chunks [Limit / chunkSize]atomic.Pointer[chunk]

	lock    sync.Mutex
	touched uint32   // slots from here on have never been used
	removed []Handle // their slots are free
}

// Add returns a handle that the table has never given out before, or false if it is full.
func (t *Table) Add(kind Kind, forkGeneration uint64, object any) (Handle, bool) {
	t.lock.Lock()
	defer t.lock.Unlock()
	var index, use uint32
	switch last := len(t.removed) - 1; {
	case last >= 0:
		index, use = t.removed[last].index(), t.removed[last].use()+1
		t.removed = t.removed[:last]
	case t.touched == Limit:
		return 0, false
	default:
		if index = t.touched; index%chunkSize == 0 {
			t.chunks[index/chunkSize].Store(new(chunk))
		}
		t.touched++
	}
	h := Handle(kind)<<KindShift | Handle(forkGeneration&ForkMask)<<ForkShift | Handle(use)<<useShift | Handle(index)
	t.chunks[index/chunkSize].Load()[index%chunkSize].Store(&entry{handle: h, object: object})
	return h, true
}

// Find returns the object of h, or nil. It takes no lock and writes nothing.
func (t *Table) Find(h Handle) any {
	if c := t.chunks[h.index()/chunkSize].Load(); c != nil {
		if e := c[h.index()%chunkSize].Load(); e != nil && e.handle == h {
			return e.object
		}
	}
	return nil
}

// Remove ends h, and reports whether this call was the one that did.
func (t *Table) Remove(h Handle) bool {
	t.lock.Lock()
	defer t.lock.Unlock()
	if t.Find(h) == nil {
		return false
	}
	t.chunks[h.index()/chunkSize].Load()[h.index()%chunkSize].Store(nil)
	if h.use() < lastUse { // A slot that has run out of numbers is retired, so none comes back.
		t.removed = append(t.removed, h)
	}
	return true
}

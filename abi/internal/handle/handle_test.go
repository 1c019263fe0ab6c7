package handle

import (
	"sync"
	"sync/atomic"
	"testing"
)

func add(t *testing.T, table *Table, object any) Handle {
	t.Helper()
	h, ok := table.Add(3, 5, object)
	if !ok {
		t.Fatal("the table is full")
	}
	return h
}

func TestEveryBitOfAHandleCounts(t *testing.T) {
	var table Table
	h := add(t, &table, "object")
	if table.Find(h) != "object" || h.Kind() != 3 || h>>ForkShift&ForkMask != 5 {
		t.Fatalf("handle %#x finds %v", h, table.Find(h))
	}
	for bit := range 64 {
		if other := h ^ 1<<bit; table.Find(other) != nil || table.Remove(other) {
			t.Errorf("%#x passes for %#x", other, h)
		}
	}
}

func TestARemovedHandleNeverComesBack(t *testing.T) {
	var table Table
	old := add(t, &table, "old")
	if !table.Remove(old) || table.Remove(old) {
		t.Fatal("a handle must be removed exactly once")
	}
	if h := add(t, &table, "new"); h.index() != old.index() || table.Find(old) != nil {
		t.Fatalf("%#x must take the slot of %#x, and not answer to it", h, old)
	}
}

func TestAWornOutSlotIsRetired(t *testing.T) {
	var table Table
	first := add(t, &table, "first")
	table.Remove(first)
	table.removed[0] += (lastUse - 1) << useShift
	last := add(t, &table, "last")
	table.Remove(last)
	if next := add(t, &table, "next"); last.use() != lastUse || next.index() == first.index() {
		t.Fatalf("after %#x came %#x", last, next)
	}
}

func TestTheLimit(t *testing.T) {
	var table Table
	var h Handle
	for i := range Limit {
		var ok bool
		if h, ok = table.Add(1, 0, true); !ok {
			t.Fatalf("the table is full after %d handles", i)
		}
	}
	if _, ok := table.Add(1, 0, true); ok {
		t.Fatal("the table went past its limit")
	}
	table.Remove(h)
	add(t, &table, true)
}

func TestFindDuringReuse(t *testing.T) {
	type published struct {
		handle Handle
		object int
	}
	var table Table
	var latest atomic.Pointer[published]
	var group sync.WaitGroup
	latest.Store(&published{})
	const rounds = 100_000
	group.Go(func() {
		for range rounds {
			want := latest.Load()
			if got := table.Find(want.handle); got != nil && got != want.object {
				t.Errorf("%#x found %v, not %v", want.handle, got, want.object)
				return
			}
		}
	})
	for i := range rounds {
		h := add(t, &table, i)
		latest.Store(&published{h, i})
		table.Remove(h)
	}
	group.Wait()
}

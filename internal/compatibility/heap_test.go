package compatibility

import (
	"testing"

	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
)

// memory and call have the methods that a heap uses.
type (
	memory struct {
		ado.Value
		bytes []byte
	}
	call struct{ ado.Work }
)

func (m memory) Len() int                                     { return len(m.bytes) }
func (m memory) ReadRange(offset, length int) ([]byte, error) { return m.bytes[offset:][:length], nil }
func (m memory) EditRange(offset, length int) ([]byte, error) { return m.ReadRange(offset, length) }
func (call) Commit() error                                    { return nil }

type containers struct {
	*ccpm.Heap
	names   ccpm.Map
	numbers ccpm.Vector[uint32]
	bits    ccpm.Bitset
}

func openHeap(t testing.TB, value []byte) containers {
	h := get(ccpm.Open(call{}, memory{bytes: value}))(t)
	root := get(h.EnsureRoot(3 * ccpm.ContainerSize))(t)
	return containers{h, ccpm.MapAt(h, root), ccpm.VectorAt[uint32](h, root+ccpm.ContainerSize), ccpm.BitsetAt(h, root+2*ccpm.ContainerSize)}
}

// newHeap returns one with each container, a free block, and a transaction that has to be rolled back.
func newHeap(t testing.TB) []byte {
	value := make([]byte, 8<<10)
	h := openHeap(t, value)
	for _, name := range []string{"one", "gone", "two"} {
		check(t, h.names.Put([]byte(name), []byte(name+"'s value")))
	}
	check(t, h.numbers.Append(7, 8))
	check(t, h.bits.Set(100, true))
	check(t, h.Commit())
	get(h.names.Erase([]byte("gone")))(t)
	check(t, h.Commit())
	check(t, h.numbers.Set(1, 9))
	return value
}

func verifyHeap(t testing.TB, value []byte) {
	h := openHeap(t, value)
	check(t, h.names.Put([]byte("anew"), []byte("anew's value")))
	check(t, h.Commit())
	for _, name := range []string{"one", "two", "anew"} {
		found, _, err := h.names.Get([]byte(name))
		check(t, err)
		wantEqual(t, string(found), name+"'s value")
	}
	wantEqual(t, [...]int{get(h.names.Len())(t), get(h.numbers.Len())(t), get(h.bits.Count())(t)}, [...]int{3, 2, 1})
	wantEqual(t, get(h.numbers.Get(1))(t), 8)
	wantEqual(t, get(h.bits.Get(100))(t), true)
}

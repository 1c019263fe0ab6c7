package ccpm

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/mcas-go/mcas/server/ado"
)

// The workload's root has the three containers, and then the offset and length of each piece.
const (
	pieceCount = 12
	piecesAt   = 3 * ContainerSize
	rootSize   = piecesAt + 16*pieceCount
)

type contents struct {
	list   []int32
	table  map[string]string
	bits   map[int]bool
	pieces [pieceCount]string
}

func emptyContents() contents { return contents{table: map[string]string{}, bits: map[int]bool{}} }

func (c contents) clone() contents {
	return contents{slices.Clone(c.list), maps.Clone(c.table), maps.Clone(c.bits), c.pieces}
}

func (c contents) equal(d contents) bool {
	return slices.Equal(c.list, d.list) && maps.Equal(c.table, d.table) && maps.Equal(c.bits, d.bits) && c.pieces == d.pieces
}

func containers(h *Heap, root Offset) (Vector[int32], Map, Bitset) {
	return VectorAt[int32](h, root), MapAt(h, root+ContainerSize), BitsetAt(h, root+2*ContainerSize)
}

func piece(h *Heap, root Offset, i int) (at Offset, n int, err error) {
	stored, err := h.Read(root+piecesAt+Offset(16*i), 16)
	if err != nil {
		return 0, 0, err
	}
	return Offset(le.Uint64(stored)), int(le.Uint64(stored[8:])), nil
}

func readContents(h *Heap) (c contents, all error) {
	c, root := emptyContents(), h.Root()
	if root == 0 {
		return c, nil
	}
	list, table, bits := containers(h, root)
	for element, err := range list.All() {
		c.list, all = append(c.list, element), errors.Join(all, err)
	}
	for entry, err := range table.All() {
		c.table[string(entry.Key)], all = string(entry.Value), errors.Join(all, err)
	}
	for i, err := range bits.All() {
		c.bits[i], all = true, errors.Join(all, err)
	}
	for i := range pieceCount {
		at, n, err := piece(h, root, i)
		if err == nil && at != 0 {
			var data []byte
			data, err = h.Read(at, n)
			c.pieces[i] = string(data)
		}
		all = errors.Join(all, err)
	}
	return c, all
}

// workload changes a heap and a model of it alike.
type workload struct {
	random         *rand.Rand
	medium         *medium
	heap           *Heap
	now, committed contents
	committing     bool
	outcomes       map[string]int
}

func newWorkload(t testing.TB, seed uint64, m *medium) *workload {
	return &workload{
		random: rand.New(rand.NewPCG(seed, 0)), medium: m, heap: get(m.open())(t),
		now: emptyContents(), committed: emptyContents(), outcomes: map[string]int{},
	}
}

var errDiffers = errors.New("the heap differs from the model")

func agree(agrees bool, err error) error {
	if err == nil && !agrees {
		return errDiffers
	}
	return err
}

func (w *workload) text() []byte {
	text := make([]byte, w.random.IntN(1<<w.random.IntN(12)))
	for i := range text {
		text[i] = byte(w.random.Uint32())
	}
	return text
}

func (w *workload) change() error {
	root, err := w.heap.EnsureRoot(rootSize)
	if err != nil {
		return err
	}
	list, table, bits := containers(w.heap, root)
	switch n := w.random.IntN(10); {
	case n < 2:
		return w.changeVector(list)
	case n < 6:
		return w.changeMap(table)
	case n < 7:
		return w.changeBitset(bits)
	}
	return w.changePiece(root, w.random.IntN(pieceCount))
}

func (w *workload) changeVector(v Vector[int32]) error {
	list, element := &w.now.list, w.random.Int32()
	switch n := w.random.IntN(20); {
	case n == 0:
		*list = nil
		return v.Clear()
	case n < 4:
		length := w.random.IntN(len(*list) + 20)
		*list = append(*list, make([]int32, 20)...)[:length]
		return v.Resize(length)
	case n < 10 && len(*list) > 0:
		i := w.random.IntN(len(*list))
		old, err := v.Get(i)
		err = agree(old == (*list)[i], err)
		(*list)[i] = element
		return errors.Join(err, v.Set(i, element))
	}
	length, err := v.Len()
	err = agree(length == len(*list), err)
	*list = append(*list, element, -element)
	return errors.Join(err, v.Append(element, -element))
}

func (w *workload) changeMap(m Map) error {
	key := fmt.Append(nil, w.random.IntN(40))[1:] // Some are empty.
	key = append(key, "abcd"[:w.random.IntN(4)]...)
	want, has := w.now.table[string(key)]
	got, found, err := m.Get(key)
	length, lengthErr := m.Len()
	if err := agree(found == has && string(got) == want && length == len(w.now.table), errors.Join(err, lengthErr)); err != nil {
		return err
	}
	value := w.text()
	switch n := w.random.IntN(100); {
	case n == 0:
		clear(w.now.table)
		return m.Clear()
	case n < 35:
		delete(w.now.table, string(key))
		found, err := m.Erase(key)
		return agree(found == has, err)
	case n < 55:
		value = bytes.Repeat([]byte{byte(n)}, len(want))
	}
	w.now.table[string(key)] = string(value)
	return m.Put(key, value)
}

func (w *workload) changeBitset(b Bitset) error {
	i := w.random.IntN(1 << w.random.IntN(13))
	was, err := b.Get(i)
	count, countErr := b.Count()
	if err := agree(was == w.now.bits[i] && count == len(w.now.bits), errors.Join(err, countErr)); err != nil {
		return err
	}
	value := w.random.IntN(4) > 0
	switch n := w.random.IntN(20); {
	case n == 0:
		clear(w.now.bits)
		return b.Clear()
	case n < 10:
		value, err = b.Flip(i)
		err = agree(value != was, err)
	default:
		err = b.Set(i, value)
	}
	if delete(w.now.bits, i); value {
		w.now.bits[i] = true
	}
	return err
}

func (w *workload) changePiece(root Offset, i int) error {
	h, text := w.heap, w.text()
	at, n, err := piece(h, root, i)
	if err != nil {
		return err
	}
	if n > 0 && n == len(w.now.pieces[i]) && w.random.IntN(2) == 0 {
		from, changed := w.random.IntN(n), []byte(w.now.pieces[i])
		data, err := h.Edit(at+Offset(from), copy(changed[from:], text))
		copy(data, text)
		w.now.pieces[i] = string(changed)
		return err
	}
	if err := h.Free(at); err != nil {
		return err
	}
	if at, err = h.Allocate(len(text)); err != nil {
		return err
	}
	data, err := h.Edit(at, len(text))
	if err := agree(at%16 == 0 && bytes.Count(data, []byte{0}) == len(text), err); err != nil {
		return err
	}
	copy(data, text)
	w.now.pieces[i] = string(text)
	stored, err := h.Edit(root+piecesAt+Offset(16*i), 16)
	if err == nil {
		le.AppendUint64(le.AppendUint64(stored[:0], uint64(at)), uint64(len(text)))
	}
	return err
}

// step makes a change, and perhaps ends the transaction in one of the ways that there are.
func (w *workload) step(t testing.TB) {
	err, outcome := w.change(), ""
	n := w.random.IntN(20)
	if err == nil && n < 4 {
		w.committing = true
		if err = w.heap.Commit(); err == nil {
			w.committed, outcome = w.now.clone(), "commit"
		}
		w.committing = false
	}
	switch {
	case errors.Is(err, ado.ErrPoolFull):
		outcome, err = "heap full", w.heap.Rollback()
	case errors.Is(err, ado.ErrTooLarge):
		outcome, err = "log full", w.heap.Rollback()
	case err != nil:
	case n == 4:
		outcome, err = "rollback", w.heap.Rollback()
	case n == 5:
		outcome = "reopen"
		w.heap, err = w.medium.open()
	case n < 9:
		check(t, call{medium: w.medium}.Commit()) // as another heap would
	}
	if check(t, err); outcome != "" {
		w.outcomes[outcome]++
		w.now = w.committed.clone()
		if got := get(readContents(w.heap))(t); !got.equal(w.now) {
			t.Fatalf("after a %s: %v", outcome, errDiffers)
		}
	}
}

// recovered checks what a crash left, first without changing it.
func recovered(t testing.TB, image []byte) contents {
	var both [2]contents
	for i := range both {
		h := get((&medium{bytes: image, readOnly: i == 0}).open())(t)
		check(t, h.Check())
		both[i] = get(readContents(h))(t)
	}
	check(t, agree(both[0].equal(both[1]), nil))
	return both[0]
}

func TestEveryEditIsASafePlaceToCrash(t *testing.T) {
	outcomes := map[string]int{}
	for seed, size := range []int{MinSize, 8<<10 + 5, 16 << 10} {
		m := &medium{bytes: make([]byte, size)}
		w := newWorkload(t, uint64(seed), m)
		w.outcomes = outcomes
		m.onEdit = func() {
			got := recovered(t, bytes.Clone(m.bytes))
			check(t, agree(got.equal(w.committed) || w.committing && got.equal(w.now), nil))
		}
		for range 250 {
			w.step(t)
		}
	}
	if len(outcomes) != 5 {
		t.Fatalf("the transactions ended only in %v", outcomes)
	}
}

func TestFreeingEverythingLeavesOnePiece(t *testing.T) {
	for seed := range uint64(10) {
		m := &medium{bytes: make([]byte, 16<<10<<(seed%4))}
		w := newWorkload(t, seed, m)
		empty := w.heap.Available()
		for range 1500 {
			w.step(t)
		}
		h := w.heap
		check(t, errors.Join(h.Rollback(), h.Check()))
		root := h.Root()
		list, table, bits := containers(h, root)
		for key := range w.committed.table {
			check(t, errors.Join(errorOf(table.Erase([]byte(key))), h.Commit()))
		}
		for i := range pieceCount {
			at, _, err := piece(h, root, i)
			check(t, errors.Join(err, h.Free(at), h.Commit()))
		}
		check(t, errors.Join(list.Clear(), table.Clear(), bits.Clear(), h.Free(root), h.Commit(), h.Check()))
		if h.Available() != empty || h.Root() != 0 {
			t.Fatalf("%d of %d bytes are free, and the root is %d", h.Available(), empty, h.Root())
		}
		get(h.Allocate(empty - tagSize))(t)
	}
}

// FuzzDamage changes a heap that is in the middle of a transaction, or not, and then uses it.
func FuzzDamage(f *testing.F) {
	m := &medium{bytes: make([]byte, 8<<10)}
	w := newWorkload(f, 1, m)
	for w.outcomes["commit"] < 20 || w.heap.logged < 200 {
		w.step(f)
	}
	images := map[bool][]byte{true: bytes.Clone(m.bytes), false: m.bytes}
	check(f, w.heap.Rollback())
	for unfinished, image := range images {
		for at := 0; at < int(w.heap.Root())+2000; at += 8 {
			if le.Uint64(image[at:]) != 0 {
				f.Add(unfinished, uint16(at+at/8%3), []byte{image[at+at/8%3] ^ 16<<(at/8%4)})
			}
		}
	}
	f.Fuzz(func(t *testing.T, unfinished bool, at uint16, damage []byte) {
		m := &medium{bytes: bytes.Clone(images[unfinished])}
		copy(m.bytes[int(at)%len(m.bytes):], damage)
		before := bytes.Clone(m.bytes)
		h, err := m.open()
		if err != nil {
			if wantError(t, err, ado.ErrCorrupt); !bytes.Equal(before, m.bytes) {
				t.Fatal("a refused heap was changed")
			}
			return
		}
		if err := h.Check(); err != nil {
			wantError(t, err, ado.ErrCorrupt)
		}
		// Damage to the data can make any result wrong, but each operation must come back.
		w := &workload{random: rand.New(rand.NewPCG(uint64(at), 0)), heap: h}
		for range 30 {
			if w.now, _ = readContents(h); w.change() != nil || h.Commit() != nil {
				if err := h.Rollback(); err != nil {
					wantError(t, err, ado.ErrCorrupt)
					return
				}
			}
		}
	})
}

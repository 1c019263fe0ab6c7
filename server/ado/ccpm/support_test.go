package ccpm

import (
	"bytes"
	"errors"
	"testing"

	"github.com/mcas-go/mcas/server/ado"
)

func init() { newSeed = func() uint32 { return 1 } }

// medium is a call and its value, with only the methods that a heap may use.
type medium struct {
	ado.Value
	bytes    []byte
	readOnly bool
	onEdit   func()
	onCommit func()

	read, edited int // bytes
}

func (m *medium) Len() int { return len(m.bytes) }

// ReadRange returns a copy, since a slice need not show later edits.
func (m *medium) ReadRange(offset, length int) ([]byte, error) {
	m.read += length
	return bytes.Clone(m.bytes[offset:][:length]), nil
}

func (m *medium) EditRange(offset, length int) ([]byte, error) {
	if m.readOnly {
		return nil, ado.ErrReadOnly
	}
	if m.edited += length; m.onEdit != nil {
		m.onEdit()
	}
	return m.bytes[offset:][:length], nil
}

type call struct {
	ado.Work
	medium *medium
}

func (c call) Commit() error {
	if c.medium.onCommit != nil {
		c.medium.onCommit()
	}
	return nil
}

func (m *medium) open() (*Heap, error) { return Open(call{medium: m}, m) }

func newHeap(t testing.TB, size int) (*Heap, *medium) {
	m := &medium{bytes: make([]byte, size)}
	return get(m.open())(t), m
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// get is for get(call())(t), which returns the result of a call that must succeed.
func get[T any](result T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return result
	}
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

// NewValue is for the tests outside the package.
func NewValue(size int) ado.Value { return &medium{bytes: make([]byte, size)} }

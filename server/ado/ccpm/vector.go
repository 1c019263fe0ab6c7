package ccpm

import (
	"encoding/binary"
	"iter"
	"reflect"

	"github.com/mcas-go/mcas/internal/status"
)

// Vector is a growing list. T is a bool or a number of a stated size, such as int64, or an array of those, or a
// struct of those with exported fields. An index that is out of range gives ado.ErrOutOfBounds.
type Vector[T any] struct{ c container }

// VectorAt returns the vector whose ContainerSize bytes are at the offset.
func VectorAt[T any](h *Heap, at Offset) Vector[T] {
	size := 0
	if isPlain(reflect.TypeFor[T]()) {
		size = binary.Size(new(T))
	}
	return Vector[T]{container{h, at, vectorKind, size}}
}

// isPlain rules out what encoding/binary gives a size, but would panic on or get wrong.
func isPlain(t reflect.Type) bool {
	switch t.Kind() {
	case reflect.Array:
		return isPlain(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if !field.IsExported() && field.Name != "_" || !isPlain(field.Type) {
				return false
			}
		}
	case reflect.Slice, reflect.Pointer:
		return false
	}
	return true
}

// Len returns the number of elements.
func (v Vector[T]) Len() (int, error) { return v.c.length() }

// Get returns the element at an index.
func (v Vector[T]) Get(i int) (_ T, err error) {
	defer v.c.heap.finish(v.c.heap.changes, &err)
	return v.get(v.c.load(), i), nil
}

// Set replaces the element at an index.
func (v Vector[T]) Set(i int, element T) (err error) {
	defer v.c.heap.finish(v.c.heap.changes, &err)
	_, err = binary.Encode(v.c.heap.edit(v.find(v.c.load(), i), v.c.elementSize), le, &element)
	return err
}

// Append adds elements at the end.
func (v Vector[T]) Append(elements ...T) (err error) {
	defer v.c.heap.finish(v.c.heap.changes, &err)
	a := v.c.load()
	if len(elements) > 0 {
		at := v.c.element(v.c.resize(a, a.length+len(elements)), a.length)
		_, err = binary.Encode(v.c.heap.edit(at, len(elements)*v.c.elementSize), le, elements)
	}
	return err
}

// Resize cuts the vector short, or adds zero elements. Only Clear gives memory back.
func (v Vector[T]) Resize(length int) (err error) {
	defer v.c.heap.finish(v.c.heap.changes, &err)
	if length < 0 {
		fail(status.Invalid, "a vector's length cannot be negative, as %d is", length)
	}
	v.c.resize(v.c.load(), length)
	return nil
}

// Clear empties the vector and frees its memory.
func (v Vector[T]) Clear() error { return v.c.clear() }

// All visits the elements in order. An error comes last.
func (v Vector[T]) All() iter.Seq2[T, error] {
	return iterate(v.c.heap, func(i int) (element T, next int) {
		if a := v.c.load(); i < a.length {
			return v.get(a, i), i + 1
		}
		return element, 0
	})
}

func (v Vector[T]) find(a array, i int) Offset {
	if i < 0 || i >= a.length {
		fail(status.OutOfBounds, "index %d is outside a vector of %d elements", i, a.length)
	}
	return v.c.element(a, i)
}

func (v Vector[T]) get(a array, i int) (element T) {
	_, err := binary.Decode(v.c.heap.read(v.find(a, i), v.c.elementSize), le, &element)
	must(err)
	return element
}

package goplugin

// #include "bridge.h"
import "C"

import (
	"iter"
	"math"
	"runtime/cgo"
	"time"
	"unsafe"

	"github.com/mcas-go/mcas/server/ado"
)

// nanoseconds gives 0 only for an open end, and keeps far times from wrapping around.
func nanoseconds(t time.Time) C.int64_t {
	switch {
	case t.IsZero():
		return 0
	case t.After(time.Unix(0, math.MaxInt64)):
		return math.MaxInt64
	case t.Before(time.Unix(0, 1)):
		return 1
	}
	return C.int64_t(t.UnixNano())
}

func reference(lent *C.mcas_ado_reference_t) ado.Reference {
	return ado.Reference{Key: string(view(lent.key)), Value: view(lent.value), Written: time.Unix(0, int64(lent.written_ns))}
}

type iteration struct {
	yield    func(ado.Reference, error) bool
	stopped  bool
	panicked any
}

//export gopluginVisit
func gopluginVisit(handle C.uintptr_t, lent *C.mcas_ado_reference_t) bool {
	it := cgo.Handle(handle).Value().(*iteration)
	it.stopped = true
	// A panic must not unwind through the host, which has frames in between.
	defer func() { it.panicked = recover() }()
	it.stopped = !it.yield(reference(lent), nil)
	return !it.stopped
}

func (w *work) Iterate(period ado.Period) iter.Seq2[ado.Reference, error] {
	return func(yield func(ado.Reference, error) bool) {
		it := &iteration{yield: yield}
		handle := cgo.NewHandle(it)
		defer handle.Delete()
		err := w.check(C.goplugin_iterate(w.c, nanoseconds(period.From), nanoseconds(period.To), C.uintptr_t(handle)))
		if it.panicked != nil {
			panic(it.panicked)
		}
		if err != nil && !it.stopped {
			yield(ado.Reference{}, err)
		}
	}
}

func (w *work) References(period ado.Period) ([]ado.Reference, error) {
	var first *C.mcas_ado_reference_t
	var count C.uint64_t
	if err := w.check(C.mcas_ado_get_references(w.c, nanoseconds(period.From), nanoseconds(period.To), &first, &count)); err != nil { //nolint:gocritic // It is about cgo's code.
		return nil, err
	}
	lent, references := unsafe.Slice(first, count), make([]ado.Reference, count)
	for i := range lent {
		references[i] = reference(&lent[i])
	}
	return references, nil
}

func (w *work) Find(expression string, position int64) (string, int64, error) {
	if err := checkSign("a position", position); err != nil {
		return "", 0, err
	}
	var key C.mcas_bytes_t
	var found C.uint64_t
	start, length := split(expression)
	err := w.check(C.mcas_ado_find_key(w.c, start, length, C.uint64_t(position), &key, &found)) //nolint:gocritic // It is about cgo's code.
	return string(view(key)), int64(found), err
}

package native

// #include "bridge.h"
import "C"

import (
	"sync"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
	"github.com/mcas-go/mcas/server/ado/ccpm"
)

// call is the launch or do_work in progress. A process has one at a time.
type call struct {
	lock   sync.Mutex        // makes a plugin's threads take turns
	number C.mcas_ado_call_t // 0 between calls
	last   C.mcas_ado_call_t
	work   ado.Work // nil in a launch
	values []ado.Value
	heaps  []openHeap
	latest map[ado.Value]int // each value's place in heaps

	failure error // of the latest callback that failed, or from mcas_ado_fail
	stated  error // from mcas_ado_fail

	// What the plugin was given: until the call's end, and until the next of each kind.
	given, errorText, poolInfo, foundKey arena
}

type openHeap struct {
	*ccpm.Heap // nil once the value has been opened again
	value      ado.Value
}

var current = call{latest: map[ado.Value]int{}}

// shown is the work as plugins see it. It is never freed, so one that is kept too long gives errors.
var shown = &array[C.mcas_ado_work_t](new(arena), 1)[0]

// begin needs the lock.
func (c *call) begin(work ado.Work) {
	c.last++
	c.number, c.work = c.last, work
}

// end forgets the call, and returns the error that an upcall's result stands for.
func (c *call) end(result C.mcas_status_t) error {
	c.lock.Lock()
	defer c.lock.Unlock()
	err := c.outcome(result)
	clear(c.values)
	clear(c.heaps)
	clear(c.latest)
	c.number, c.work, c.values, c.heaps, c.failure, c.stated = 0, nil, c.values[:0], c.heaps[:0], nil, nil
	shown.call, shown.key, shown.request = 0, lend(nil), lend(nil)
	for _, memory := range [...]*arena{&c.given, &c.errorText, &c.poolInfo, &c.foundKey} {
		memory.free()
	}
	return err
}

func (c *call) outcome(result C.mcas_status_t) error {
	code := codeOf(result)
	switch {
	case result == C.MCAS_OK:
		return nil
	case result == C.MCAS_ADO_ERASE_TARGET && c.work != nil:
		return c.work.EraseTarget()
	case c.stated != nil:
		return &status.Error{Code: code, Text: c.stated.Error()}
	case c.failure != nil && status.Of(c.failure) == code:
		return c.failure
	case C.mcas_status_t(code) == result:
		return status.Errorf(code, "it returned the status %d (%v)", result, code)
	}
	return status.Errorf(code, "it returned %d, which is no status", result)
}

// codeOf turns any number into a failure.
func codeOf(result C.mcas_status_t) status.Code {
	if code := status.Code(result); code < 0 && C.mcas_status_t(code) == result {
		return code
	}
	return status.PluginFailed
}

// serve runs a callback of the given call, and keeps its error.
func serve(number C.mcas_ado_call_t, callback func(c *call) error) C.mcas_status_t {
	c := &current
	c.lock.Lock()
	defer c.lock.Unlock()
	if number != c.number || c.work == nil {
		return C.MCAS_E_INVALID
	}
	err := callback(c)
	if err != nil && number == c.number {
		c.failure = err
	}
	return C.mcas_status_t(status.Of(err))
}

// A handle is a kind, the low bits of its call's number, and an index.
const (
	valueKind  = 1
	heapKind   = 2
	indexBits  = 24
	numberBits = 38
	maxHandles = 1 << indexBits
)

var errTooManyHandles = status.Errorf(status.MaxReached, "a call can open values or heaps at most %d times", maxHandles)

func (c *call) firstHandle(kind C.uint64_t) C.uint64_t {
	return (kind<<numberBits | c.number&(1<<numberBits-1)) << indexBits
}

// adopt returns a handle for value, or 0 for nil.
func (c *call) adopt(value ado.Value) C.mcas_ado_value_t {
	if value == nil {
		return 0
	}
	c.values = append(c.values, value)
	return c.firstHandle(valueKind) + C.uint64_t(len(c.values)-1)
}

func (c *call) value(handle C.mcas_ado_value_t) (ado.Value, error) {
	if index := handle - c.firstHandle(valueKind); index < C.uint64_t(len(c.values)) {
		return c.values[index], nil
	}
	if handle == 0 {
		return nil, status.Errorf(status.Invalid, "there is no such value: its handle is 0, as for the empty key or an erased one")
	}
	return nil, status.Errorf(status.Invalid, "%#x is not the handle of a value of this call", handle)
}

func (c *call) heap(handle C.mcas_ado_heap_t) (*openHeap, error) {
	index := handle - c.firstHandle(heapKind)
	switch {
	case index >= C.uint64_t(len(c.heaps)):
		return nil, status.Errorf(status.Invalid, "%#x is not the handle of a heap of this call", handle)
	case c.heaps[index].Heap == nil:
		return nil, status.Errorf(status.Invalid, "the heap has been opened again since")
	}
	return &c.heaps[index], nil
}

// showValue keeps work->value right when a callback may have erased or created the call's own key.
func (c *call) showValue() {
	var old ado.Value
	if shown.value != 0 {
		old, _ = c.value(shown.value) // A plugin that overwrote the handle gets a new one.
	}
	if value := c.work.Value(); value != old {
		shown.value = c.adopt(value)
	}
}

package goplugin

// #include "bridge.h"
import "C"

import (
	"unsafe"

	"github.com/mcas-go/mcas/internal/status"
	"github.com/mcas-go/mcas/server/ado"
)

// work implements ado.Work over the host's functions.
type work struct {
	shown *C.mcas_ado_work_t // the host's, which it uses again for the next call; nil after the end
	// c is a copy. It keeps this call's number, so the host refuses callbacks that come too late.
	c           *C.mcas_ado_work_t
	key         string
	eraseTarget bool
}

func newWork(shown *C.mcas_ado_work_t) *work {
	c := *shown
	return &work{shown: shown, c: &c, key: string(view(shown.key))}
}

func (w *work) end() { w.shown, w.c.request = nil, C.mcas_bytes_t{} }

func view(data C.mcas_bytes_t) []byte { return unsafe.Slice((*byte)(data.data), data.length) }

// split copies text, which may be part of an object with pointers that cgo would refuse.
func split(text string) (unsafe.Pointer, C.uint64_t) {
	return unsafe.Pointer(unsafe.SliceData([]byte(text))), C.uint64_t(len(text))
}

func poolInfo(info *C.mcas_pool_info_t) ado.PoolInfo {
	return ado.PoolInfo{
		Name:       string(view(info.name)),
		Size:       int64(info.size),
		Used:       int64(info.used),
		Count:      int64(info.count),
		Backend:    C.GoString(info.backend),
		Medium:     C.GoString(info.medium),
		Survives:   C.GoString(info.survives),
		Evict:      info.evict != 0,
		Partitions: int(info.partitions),
		Replicas:   int(info.replicas),
	}
}

func (w *work) check(result C.mcas_status_t) error {
	if result == C.MCAS_OK {
		return nil
	}
	return &status.Error{Code: status.Code(result), Text: C.GoString(C.mcas_ado_last_error(w.c))}
}

func checkSign(what string, number int64) error {
	if number < 0 {
		return status.Errorf(status.Invalid, "%s cannot be negative, as %d is", what, number)
	}
	return nil
}

func (w *work) Key() string         { return w.key }
func (w *work) Request() []byte     { return view(w.c.request) }
func (w *work) Signal() ado.Signal  { return ado.Signal(w.c.signal) }
func (w *work) NewRoot() bool       { return w.c.new_root != 0 }
func (w *work) Detached() ado.Value { return w.wrap(w.c.detached) }

func (w *work) Value() ado.Value {
	if w.shown == nil {
		return w.wrap(w.c.value)
	}
	return w.wrap(w.shown.value)
}

func (w *work) wrap(handle C.mcas_ado_value_t) ado.Value {
	if handle == 0 {
		return nil
	}
	return value{w, handle}
}

func (w *work) Respond(data []byte) error {
	if len(data) == 0 {
		return w.check(C.mcas_ado_respond(w.c, nil, 0))
	}
	// In this form cgo looks for Go pointers only in the slice, not in the whole object that holds it.
	return w.check(C.mcas_ado_respond(w.c, unsafe.Pointer(&data[0]), C.uint64_t(len(data))))
}

func (w *work) EraseTarget() error {
	if w.shown == nil {
		return status.Errorf(status.Invalid, "the call has ended")
	}
	w.eraseTarget = true
	return nil
}

func (w *work) opened(result C.mcas_status_t, handle *C.mcas_ado_value_t) (ado.Value, error) {
	return w.wrap(*handle), w.check(result)
}

func (w *work) Create(key string, size int, flags ado.OpenFlag) (ado.Value, error) {
	if err := checkSign("a size", int64(size)); err != nil {
		return nil, err
	}
	var handle C.mcas_ado_value_t
	start, length := split(key)
	return w.opened(C.mcas_ado_create_key(w.c, start, length, C.uint64_t(size), C.uint32_t(flags), &handle), &handle)
}

func (w *work) Open(key string, flags ado.OpenFlag) (ado.Value, error) {
	var handle C.mcas_ado_value_t
	start, length := split(key)
	return w.opened(C.mcas_ado_open_key(w.c, start, length, C.uint32_t(flags), &handle), &handle)
}

func (w *work) Erase(key string) error {
	start, length := split(key)
	return w.check(C.mcas_ado_erase_key(w.c, start, length))
}

func (w *work) Unlock(key string) error {
	start, length := split(key)
	return w.check(C.mcas_ado_unlock_key(w.c, start, length))
}

func (w *work) Allocate(size int) (ado.Value, error) {
	if err := checkSign("a size", int64(size)); err != nil {
		return nil, err
	}
	var handle C.mcas_ado_value_t
	return w.opened(C.mcas_ado_allocate_memory(w.c, C.uint64_t(size), &handle), &handle)
}

func (w *work) OpenMemory(id ado.MemoryID, flags ado.OpenFlag) (ado.Value, error) {
	var handle C.mcas_ado_value_t
	return w.opened(C.mcas_ado_open_memory(w.c, C.uint64_t(id), C.uint32_t(flags), &handle), &handle)
}

func (w *work) Free(id ado.MemoryID) error {
	return w.check(C.mcas_ado_free_memory(w.c, C.uint64_t(id)))
}

func (w *work) PoolInfo() (ado.PoolInfo, error) {
	var info *C.mcas_pool_info_t
	if err := w.check(C.mcas_ado_get_pool_info(w.c, &info)); err != nil { //nolint:gocritic // It is about cgo's code.
		return ado.PoolInfo{}, err
	}
	return poolInfo(info), nil
}

func (w *work) Commit() error { return w.check(C.mcas_ado_commit(w.c)) }

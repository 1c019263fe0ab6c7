package main

// #include "bridge.h"
import "C"

import (
	"context"
	"sync/atomic"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// view stays mapped until its handle ends, even if it is released before.
type view struct {
	*mcas.View
	unmap    func()
	released atomic.Bool
}

func (v *view) end(ctx context.Context) error {
	defer v.unmap()
	if v.released.Swap(true) {
		return nil
	}
	return v.Close(ctx)
}

// emptyValue is where a view of no bytes points. Go's empty slices point into Go's memory.
var emptyValue = allocate(0)

//export goOpenView
func goOpenView(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_view_t, value *C.address_t, length *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "view")
	need(value, "value")
	need(length, "value_length")
	inner, err := poolOf(pool).View(contextOf(caller), stringOf(key, "key"))
	if err != nil {
		return report(caller, err)
	}
	v := &view{View: inner, unmap: inner.Retain()}
	*result = publish(caller, kindView, v, func() error { return v.end(background) })
	*value, *length = addressOf(unsafe.SliceData(v.Bytes())), C.uint64_t(len(v.Bytes()))
	if *length == 0 {
		*value = emptyValue.address()
	}
	return C.MCAS_OK
}

//export goReleaseView
func goReleaseView(caller *C.caller_t, h C.mcas_view_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	v := find[view](h, kindView)
	if v.released.Swap(true) {
		refuse(mcas.ErrInvalid, "view %#x has been released already", h)
	}
	return report(caller, v.Close(contextOf(caller)))
}

//export goCloseView
func goCloseView(caller *C.caller_t, h C.mcas_view_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, withdraw[view](h, kindView).end(contextOf(caller)))
}

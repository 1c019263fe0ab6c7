package main

// #include "bridge.h"
import "C"

import (
	"context"
	"sync/atomic"
	"unsafe"

	"github.com/mcas-go/mcas/abi/internal/handle"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// operation is an asynchronous call, with the library's copies of its arguments.
type operation struct {
	*mcas.Operation
	cancel      context.CancelFunc // unlike Cancel, it does not wait
	items       []mcas.Item
	invocations []mcas.Invocation
	allocates   bool // its values are in Go's memory, not the caller's
	watched     atomic.Bool
}

func operationOf(h C.mcas_operation_t) *operation { return find[operation](h, kindOperation) }

// launch is the body of every mcas_async call. The handle comes first, so that a lack of handles starts nothing.
func launch(caller *C.caller_t, result *C.mcas_operation_t, start func(context.Context, *operation) *mcas.Operation) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "operation")
	ctx, cancel := context.WithCancel(background)
	o := &operation{cancel: cancel}
	h := publish(caller, kindOperation, o, func() error { return nil })
	defer func() {
		if o.Operation == nil { // An argument was refused.
			handles.Remove(handle.Handle(h))
		}
	}()
	o.Operation = start(ctx, o)
	*result = h
	return C.MCAS_OK
}

var errBusy = &mcas.Error{Status: C.MCAS_E_BUSY, Message: "the operation is not done yet"}

// report returns the status of an operation that is done, as its plain call would.
func (o *operation) report(caller *C.caller_t) C.mcas_status_t {
	for i := range o.items {
		if report(caller, o.items[i].Err) != C.MCAS_OK {
			break
		}
	}
	report(caller, firstInvocationFailure(o.invocations))
	_, err := o.Wait()
	return report(caller, err)
}

//export goWaitOperation
func goWaitOperation(caller *C.caller_t, h C.mcas_operation_t, timeoutMS C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	o := operationOf(h)
	if timeoutMS > 0 && !o.CheckAsyncCompletion() {
		waitUpTo(caller, timeoutMS, func(ctx context.Context) bool {
			select {
			case <-o.Done():
				return true
			case <-ctx.Done():
				return false
			}
		})
	}
	if !o.CheckAsyncCompletion() {
		return report(caller, errBusy)
	}
	return o.report(caller)
}

//export goGetResult
func goGetResult(caller *C.caller_t, h C.mcas_operation_t, result *C.mcas_result_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "result")
	checkStructSize(result.struct_size, C.sizeof_mcas_result_t, "mcas_result_t")
	o := operationOf(h)
	if !o.CheckAsyncCompletion() {
		return report(caller, errBusy)
	}
	switch found, err := o.Wait(); {
	case len(o.items) > 0:
		result.items, result.count = o.allocateItems(), C.uint64_t(len(o.items))
		result.memory = unsafe.Pointer(result.items)
	case len(o.invocations) > 0:
		result.invocations, result.count = o.allocateInvocations(), C.uint64_t(len(o.invocations))
		result.memory = unsafe.Pointer(result.invocations)
	case len(found.Responses) > 0:
		result.responses, result.count = allocateResponses(found.Responses), C.uint64_t(len(found.Responses))
		result.memory = unsafe.Pointer(result.responses)
	case o.allocates && o.items == nil && err == nil:
		b := allocate(roomFor[byte](len(found.Value) + 1))
		result.value, result.length = b.data(found.Value), C.uint64_t(len(found.Value))
		result.memory = result.value
	default:
		result.length = C.uint64_t(found.Length)
	}
	return o.report(caller)
}

func (o *operation) allocateItems() *C.mcas_item_t {
	size := roomFor[C.mcas_item_t](len(o.items))
	for i := 0; o.allocates && i < len(o.items); i++ {
		size += roomFor[byte](len(o.items[i].Value) + 1)
	}
	b := allocateOrRefuse(size, !o.allocates)
	array := carve[C.mcas_item_t](&b, len(o.items))
	for i := range array {
		item := &o.items[i]
		array[i].status, array[i].may_have_been_applied = outcomeOf(item.Err)
		if array[i].value_length = C.uint64_t(item.Length); o.allocates && item.Err == nil {
			array[i].value = b.data(item.Value)
		}
	}
	return unsafe.SliceData(array)
}

func (o *operation) allocateInvocations() *C.mcas_invocation_t {
	b := allocateAfterWrite(roomFor[C.mcas_invocation_t](len(o.invocations)) + roomForInvoked(o.invocations))
	array := carve[C.mcas_invocation_t](&b, len(o.invocations))
	b.invoked(array, o.invocations)
	return unsafe.SliceData(array)
}

//export goCancelOperation
func goCancelOperation(caller *C.caller_t, h C.mcas_operation_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	operationOf(h).cancel()
	return C.MCAS_OK
}

//export goCloseOperation
func goCloseOperation(caller *C.caller_t, h C.mcas_operation_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	// The handle ends last, so that the loser of a race to close it has also waited for the buffers.
	o := operationOf(h)
	o.cancel()
	<-o.Done()
	withdraw[operation](h, kindOperation)
	return C.MCAS_OK
}

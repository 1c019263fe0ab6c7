package main

// #include "bridge.h"
import "C"

import (
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func sizeOf(size C.uint64_t) int64 { return signed(size, mcas.ErrTooLarge, "the size of a new value") }

//export goInvokeADO
func goInvokeADO(caller *C.caller_t, pool C.mcas_pool_t, key, request C.span_t, valueSize C.uint64_t, flags C.uint32_t,
	result *C.address_t, count *C.uint64_t,
) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "responses")
	need(count, "response_count")
	responses, err := poolOf(pool).InvokeADO(contextOf(caller), stringOf(key, "key"), bytesOf(request, "request"), sizeOf(valueSize), mcas.ADOFlag(flags))
	if err == nil {
		*result, *count = addressOf(allocateResponses(responses)), C.uint64_t(len(responses))
	}
	return report(caller, err)
}

//export goInvokePutADO
func goInvokePutADO(caller *C.caller_t, pool C.mcas_pool_t, key, request, value C.span_t, rootLength C.uint64_t, flags C.uint32_t,
	result *C.address_t, count *C.uint64_t,
) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "responses")
	need(count, "response_count")
	responses, err := poolOf(pool).InvokePutADO(contextOf(caller), stringOf(key, "key"), bytesOf(request, "request"),
		bytesOf(value, "value"), sizeOf(rootLength), mcas.ADOFlag(flags))
	if err == nil {
		*result, *count = addressOf(allocateResponses(responses)), C.uint64_t(len(responses))
	}
	return report(caller, err)
}

//export goInvokeADOMany
func goInvokeADOMany(caller *C.caller_t, pool C.mcas_pool_t, array C.span_t, flags C.uint32_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "memory")
	given, invocations := invocationsOf(array)
	err := poolOf(pool).InvokeADOMany(contextOf(caller), invocations, mcas.ADOFlag(flags))
	for i := range given {
		if invocations[i].Err == nil { // For the case that the allocation fails.
			given[i].may_have_been_applied = 1
		} else {
			given[i].status, given[i].may_have_been_applied = outcomeOf(invocations[i].Err)
		}
	}
	var b block
	if size := roomForInvoked(invocations); size > 0 {
		b = allocateAfterWrite(size)
		*result = b.address()
	}
	b.invoked(given, invocations)
	report(caller, firstInvocationFailure(invocations))
	return report(caller, err)
}

// invocationsOf returns the caller's invocations, and the same as the Go client takes them.
func invocationsOf(array C.span_t) ([]C.mcas_invocation_t, []mcas.Invocation) {
	given := sliceOf[C.mcas_invocation_t](array, mcas.MaxBatchItems, "invocations")
	invocations := make([]mcas.Invocation, len(given))
	for i := range given {
		invocations[i] = mcas.Invocation{
			Key:       stringOf(spanOf(given[i].key, given[i].key_length), "an invocation's key"),
			Request:   bytesOf(spanOf(given[i].request, given[i].request_length), "an invocation's request"),
			ValueSize: sizeOf(given[i].value_size),
		}
	}
	return given, invocations
}

func firstInvocationFailure(invocations []mcas.Invocation) error {
	for i := range invocations {
		if invocations[i].Err != nil {
			return invocations[i].Err
		}
	}
	return nil
}

func roomForResponses(responses []mcas.Response) int {
	size := roomFor[C.mcas_response_t](len(responses))
	for _, response := range responses {
		size += roomFor[byte](len(response.Data) + 1)
	}
	return size
}

func roomForInvoked(invocations []mcas.Invocation) (size int) {
	for i := range invocations {
		size += roomForResponses(invocations[i].Responses)
	}
	return size
}

// allocateResponses returns nil if there are none.
func allocateResponses(responses []mcas.Response) *C.mcas_response_t {
	if len(responses) == 0 {
		return nil
	}
	b := allocateAfterWrite(roomForResponses(responses))
	return b.responses(responses)
}

func (b *block) responses(responses []mcas.Response) *C.mcas_response_t {
	array := carve[C.mcas_response_t](b, len(responses))
	for i, response := range responses {
		array[i] = C.mcas_response_t{data: b.data(response.Data), length: C.uint64_t(len(response.Data)), layer: C.uint32_t(response.Layer)}
	}
	return unsafe.SliceData(array)
}

// invoked sets the outputs of given, whose responses must be null.
func (b *block) invoked(given []C.mcas_invocation_t, invocations []mcas.Invocation) {
	for i := range invocations {
		given[i].status, given[i].may_have_been_applied = outcomeOf(invocations[i].Err)
		if responses := invocations[i].Responses; len(responses) > 0 {
			given[i].responses, given[i].response_count = b.responses(responses), C.uint64_t(len(responses))
		}
	}
}

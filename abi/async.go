package main

// #include "bridge.h"
import "C"

import (
	"bytes"
	"context"
	"slices"
	"strings"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// kept returns a copy that outlasts the call. A key over the limit is refused unread, and needs none.
func kept(key string) string {
	if len(key) > mcas.MaxKeyLength {
		return key
	}
	return strings.Clone(key)
}

func keptKey(key C.span_t) string { return kept(stringOf(key, "key")) }

func keptRequest(request []byte) []byte {
	if len(request) > mcas.MaxADORequestLength {
		return request
	}
	return bytes.Clone(request)
}

func keptTensor(dtype, shape C.span_t) mcas.TensorInfo {
	info := tensorOf(dtype, shape)
	return mcas.TensorInfo{DType: strings.Clone(info.DType), Shape: slices.Clone(info.Shape)}
}

func (o *operation) keepItems(array C.span_t) []mcas.Item {
	given := sliceOf[C.mcas_item_t](array, mcas.MaxBatchItems, "items")
	o.items = make([]mcas.Item, len(given))
	for i := range given {
		o.items[i].Key = kept(stringOf(spanOf(given[i].key, given[i].key_length), "an item's key"))
	}
	return o.items
}

func (o *operation) keepItemsWithValues(array C.span_t) []mcas.Item {
	b := batch{items: o.keepItems(array), given: sliceOf[C.mcas_item_t](array, mcas.MaxBatchItems, "items")}
	b.takeValues()
	return o.items
}

func (o *operation) keepInvocations(array C.span_t) []mcas.Invocation {
	_, o.invocations = invocationsOf(array)
	for i := range o.invocations {
		invocation := &o.invocations[i]
		invocation.Key, invocation.Request = kept(invocation.Key), keptRequest(invocation.Request)
	}
	return o.invocations
}

//export goAsyncPut
func goAsyncPut(caller *C.caller_t, pool C.mcas_pool_t, key, value C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPut(ctx, keptKey(key), bytesOf(value, "value"), mcas.WriteFlag(flags))
	})
}

//export goAsyncGet
func goAsyncGet(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		o.allocates = true
		return poolOf(pool).AsyncGet(ctx, keptKey(key))
	})
}

//export goAsyncErase
func goAsyncErase(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncErase(ctx, keptKey(key))
	})
}

//export goAsyncRename
func goAsyncRename(caller *C.caller_t, pool C.mcas_pool_t, from, to C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncRename(ctx, kept(stringOf(from, "from")), kept(stringOf(to, "to")), mcas.WriteFlag(flags))
	})
}

//export goAsyncPutDirect
func goAsyncPutDirect(caller *C.caller_t, pool C.mcas_pool_t, key, value C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPutDirect(ctx, keptKey(key), bytesOf(value, "value"), mcas.WriteFlag(flags))
	})
}

//export goAsyncGetDirect
func goAsyncGetDirect(caller *C.caller_t, pool C.mcas_pool_t, key, buffer C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncGetDirect(ctx, keptKey(key), bytesOf(buffer, "buffer"))
	})
}

//export goAsyncPutGather
func goAsyncPutGather(caller *C.caller_t, pool C.mcas_pool_t, key, parts C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPutGather(ctx, keptKey(key), partsOf(parts), mcas.WriteFlag(flags))
	})
}

//export goAsyncGetScatter
func goAsyncGetScatter(caller *C.caller_t, pool C.mcas_pool_t, key, parts C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncGetScatter(ctx, keptKey(key), partsOf(parts))
	})
}

//export goAsyncPutDirectOffset
func goAsyncPutDirectOffset(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, offset C.uint64_t, data C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPutDirectOffset(ctx, keptKey(key), signed(offset, mcas.ErrOutOfBounds, "offset"), bytesOf(data, "data"))
	})
}

//export goAsyncGetDirectOffset
func goAsyncGetDirectOffset(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, offset C.uint64_t, buffer C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncGetDirectOffset(ctx, keptKey(key), signed(offset, mcas.ErrOutOfBounds, "offset"), bytesOf(buffer, "buffer"))
	})
}

//export goAsyncPutTensor
func goAsyncPutTensor(caller *C.caller_t, pool C.mcas_pool_t, key, dtype, shape, elements C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPutTensor(ctx, keptKey(key), keptTensor(dtype, shape), bytesOf(elements, "elements"), mcas.WriteFlag(flags))
	})
}

//export goAsyncGetTensor
func goAsyncGetTensor(caller *C.caller_t, pool C.mcas_pool_t, key, dtype, shape, elements C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncGetTensor(ctx, keptKey(key), keptTensor(dtype, shape), bytesOf(elements, "elements"))
	})
}

//export goAsyncPutMany
func goAsyncPutMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, flags C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		return poolOf(pool).AsyncPutMany(ctx, o.keepItemsWithValues(items), mcas.WriteFlag(flags))
	})
}

//export goAsyncGetMany
func goAsyncGetMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		o.allocates = true
		return poolOf(pool).AsyncGetMany(ctx, o.keepItems(items))
	})
}

//export goAsyncGetDirectMany
func goAsyncGetDirectMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		return poolOf(pool).AsyncGetDirectMany(ctx, o.keepItemsWithValues(items))
	})
}

//export goAsyncExistsMany
func goAsyncExistsMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		return poolOf(pool).AsyncExistsMany(ctx, o.keepItems(items))
	})
}

//export goAsyncEraseMany
func goAsyncEraseMany(caller *C.caller_t, pool C.mcas_pool_t, items C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		return poolOf(pool).AsyncEraseMany(ctx, o.keepItems(items))
	})
}

//export goAsyncInvokeADO
func goAsyncInvokeADO(caller *C.caller_t, pool C.mcas_pool_t, key, request C.span_t, valueSize C.uint64_t, flags C.uint32_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncInvokeADO(ctx, keptKey(key), keptRequest(bytesOf(request, "request")), sizeOf(valueSize), mcas.ADOFlag(flags))
	})
}

//export goAsyncInvokePutADO
func goAsyncInvokePutADO(caller *C.caller_t, pool C.mcas_pool_t, key, request, value C.span_t, rootLength C.uint64_t, flags C.uint32_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncInvokePutADO(ctx, keptKey(key), keptRequest(bytesOf(request, "request")),
			bytesOf(value, "value"), sizeOf(rootLength), mcas.ADOFlag(flags))
	})
}

//export goAsyncInvokeADOMany
func goAsyncInvokeADOMany(caller *C.caller_t, pool C.mcas_pool_t, invocations C.span_t, flags C.uint32_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, o *operation) *mcas.Operation {
		return poolOf(pool).AsyncInvokeADOMany(ctx, o.keepInvocations(invocations), mcas.ADOFlag(flags))
	})
}

package main

// #include "bridge.h"
import "C"

import (
	"context"
	"time"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

//export goSetTTL
func goSetTTL(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, ttlMS C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).SetTTL(contextOf(caller), stringOf(key, "key"), durationOf(ttlMS)))
}

//export goPin
func goPin(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Pin(contextOf(caller), stringOf(key, "key")))
}

//export goUnpin
func goUnpin(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Unpin(contextOf(caller), stringOf(key, "key")))
}

//export goCountLeading
func goCountLeading(caller *C.caller_t, pool C.mcas_pool_t, keys C.span_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "leading")
	leading, err := poolOf(pool).CountLeading(contextOf(caller), keysOf(keys))
	if err == nil {
		*result = C.uint64_t(leading)
	}
	return report(caller, err)
}

//export goAsyncSetTTL
func goAsyncSetTTL(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, ttlMS C.uint64_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncSetTTL(ctx, keptKey(key), durationOf(ttlMS))
	})
}

//export goAsyncPin
func goAsyncPin(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncPin(ctx, keptKey(key))
	})
}

//export goAsyncUnpin
func goAsyncUnpin(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		return poolOf(pool).AsyncUnpin(ctx, keptKey(key))
	})
}

//export goAsyncCountLeading
func goAsyncCountLeading(caller *C.caller_t, pool C.mcas_pool_t, array C.span_t, result *C.mcas_operation_t) C.mcas_status_t {
	return launch(caller, result, func(ctx context.Context, _ *operation) *mcas.Operation {
		keys := keysOf(array)
		for i := range keys {
			keys[i] = kept(keys[i])
		}
		return poolOf(pool).AsyncCountLeading(ctx, keys)
	})
}

// keysOf converts an array of mcas_bytes_t. Like stringOf, it copies no key.
func keysOf(array C.span_t) []string {
	given := sliceOf[C.mcas_bytes_t](array, mcas.MaxBatchItems, "keys")
	keys := make([]string, len(given))
	for i := range given {
		keys[i] = stringOf(spanOf(given[i].data, given[i].length), "a key's data")
	}
	return keys
}

func expiryNS(expires time.Time) C.int64_t {
	if expires.IsZero() {
		return 0
	}
	return C.int64_t(expires.UnixNano())
}

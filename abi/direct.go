package main

// #include "bridge.h"
import "C"

import mcas "github.com/mcas-go/mcas/sdk/go"

//export goPutDirect
func goPutDirect(caller *C.caller_t, pool C.mcas_pool_t, key, value C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).PutDirect(contextOf(caller), stringOf(key, "key"), bytesOf(value, "value"), mcas.WriteFlag(flags)))
}

//export goGetDirect
func goGetDirect(caller *C.caller_t, pool C.mcas_pool_t, key, buffer C.span_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "value_length")
	length, err := poolOf(pool).GetDirect(contextOf(caller), stringOf(key, "key"), bytesOf(buffer, "buffer"))
	return giveLength(report(caller, err), length, result)
}

//export goPutGather
func goPutGather(caller *C.caller_t, pool C.mcas_pool_t, key, parts C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).PutGather(contextOf(caller), stringOf(key, "key"), partsOf(parts), mcas.WriteFlag(flags)))
}

//export goGetScatter
func goGetScatter(caller *C.caller_t, pool C.mcas_pool_t, key, parts C.span_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "value_length")
	length, err := poolOf(pool).GetScatter(contextOf(caller), stringOf(key, "key"), partsOf(parts))
	return giveLength(report(caller, err), length, result)
}

// partsOf converts an array of mcas_buffer_t or of mcas_bytes_t, which have one layout.
func partsOf(array C.span_t) [][]byte {
	given := sliceOf[C.mcas_buffer_t](array, mcas.MaxBatchItems, "parts")
	parts, total := make([][]byte, len(given)), 0
	for i := range given {
		parts[i] = bytesOf(spanOf(given[i].data, given[i].length), "a part's data")
		if total += len(parts[i]); total > longestBuffer { // The sum must not wrap around.
			refuse(mcas.ErrTooLarge, "the parts are together over the limit of %d bytes", longestBuffer)
		}
	}
	return parts
}

//export goPutDirectOffset
func goPutDirectOffset(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, offset C.uint64_t, data C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	start := signed(offset, mcas.ErrOutOfBounds, "offset")
	return report(caller, poolOf(pool).PutDirectOffset(contextOf(caller), stringOf(key, "key"), start, bytesOf(data, "data")))
}

//export goGetDirectOffset
func goGetDirectOffset(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, offset C.uint64_t, buffer C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	start := signed(offset, mcas.ErrOutOfBounds, "offset")
	return report(caller, poolOf(pool).GetDirectOffset(contextOf(caller), stringOf(key, "key"), start, bytesOf(buffer, "buffer")))
}

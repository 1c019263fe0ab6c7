package main

// #include "bridge.h"
import "C"

import (
	"math"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

//export goFind
func goFind(caller *C.caller_t, pool C.mcas_pool_t, expression C.span_t, position C.uint64_t, result *C.address_t, length, resultPosition *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "key")
	need(length, "key_length")
	need(resultPosition, "key_position")
	key, at, err := poolOf(pool).Find(contextOf(caller), stringOf(expression, "expression"), signed(position, mcas.ErrTooLarge, "position"))
	if err == nil {
		b := allocate(roomForText(key))
		*result, *length, *resultPosition = addressOf(b.text(key)), C.uint64_t(len(key)), C.uint64_t(at)
	}
	return report(caller, err)
}

//export goScan
func goScan(caller *C.caller_t, pool C.mcas_pool_t, expression, from C.span_t, limit C.uint64_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "page")
	found, err := poolOf(pool).Scan(contextOf(caller), stringOf(expression, "expression"), stringOf(from, "from"), int(min(limit, math.MaxInt)))
	if err != nil {
		return report(caller, err)
	}
	b := allocate(roomFor[C.mcas_page_t](1) + roomFor[C.mcas_bytes_t](len(found.Keys)) + roomForText(found.Keys...) + roomForText(found.Next))
	page, keys := &carve[C.mcas_page_t](&b, 1)[0], carve[C.mcas_bytes_t](&b, len(found.Keys))
	for i, key := range found.Keys {
		keys[i] = b.bytes(key)
	}
	*page = C.mcas_page_t{
		struct_size: C.sizeof_mcas_page_t, keys: unsafe.SliceData(keys), count: C.uint64_t(len(keys)),
		next: b.bytes(found.Next), more: truth(found.More),
	}
	*result = addressOf(page)
	return C.MCAS_OK
}

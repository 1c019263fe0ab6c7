package main

// #include "bridge.h"
import "C"

import mcas "github.com/mcas-go/mcas/sdk/go"

//export goPut
func goPut(caller *C.caller_t, pool C.mcas_pool_t, key, value C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Put(contextOf(caller), stringOf(key, "key"), bytesOf(value, "value"), mcas.WriteFlag(flags)))
}

//export goGetInto
func goGetInto(caller *C.caller_t, pool C.mcas_pool_t, key, buffer C.span_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "value_length")
	length, err := poolOf(pool).GetInto(contextOf(caller), stringOf(key, "key"), bytesOf(buffer, "buffer"))
	return giveLength(report(caller, err), length, result)
}

// giveLength sets result if a read that ended with status has learnt the length, and returns status.
func giveLength(status C.mcas_status_t, length int, result *C.uint64_t) C.mcas_status_t {
	if status == C.MCAS_OK || status == C.MCAS_E_INSUFFICIENT_BUFFER {
		*result = C.uint64_t(length)
	}
	return status
}

//export goErase
func goErase(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Erase(contextOf(caller), stringOf(key, "key")))
}

//export goRename
func goRename(caller *C.caller_t, pool C.mcas_pool_t, from, to C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Rename(contextOf(caller), stringOf(from, "from"), stringOf(to, "to"), mcas.WriteFlag(flags)))
}

//export goExists
func goExists(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.int32_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "exists")
	exists, err := poolOf(pool).Exists(contextOf(caller), stringOf(key, "key"))
	if err == nil {
		*result = truth(exists)
	}
	return report(caller, err)
}

//export goStat
func goStat(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_key_info_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "info")
	checkStructSize(result.struct_size, C.sizeof_mcas_key_info_t, "mcas_key_info_t")
	info, err := poolOf(pool).Stat(contextOf(caller), stringOf(key, "key"))
	if err == nil {
		result.length, result.crc32 = C.uint64_t(info.Length), C.uint32_t(info.CRC32)
		result.written_ns = C.int64_t(info.Written.UnixNano())
		result.pinned, result.expires_ns = truth(info.Pinned), expiryNS(info.Expires)
	}
	return report(caller, err)
}

//export goGetAttributes
func goGetAttributes(caller *C.caller_t, pool C.mcas_pool_t, attribute C.uint32_t, key C.span_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "value")
	value, err := poolOf(pool).Attribute(contextOf(caller), mcas.Attribute(attribute), stringOf(key, "key"))
	if err == nil {
		*result = C.uint64_t(value)
	}
	return report(caller, err)
}

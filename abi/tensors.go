package main

// #include "bridge.h"
import "C"

import mcas "github.com/mcas-go/mcas/sdk/go"

func tensorOf(dtype, shape C.span_t) mcas.TensorInfo {
	return mcas.TensorInfo{DType: stringOf(dtype, "dtype"), Shape: sliceOf[int64](shape, mcas.MaxTensorRank, "shape")}
}

//export goPutTensor
func goPutTensor(caller *C.caller_t, pool C.mcas_pool_t, key, dtype, shape, elements C.span_t, flags C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	info := tensorOf(dtype, shape)
	return report(caller, poolOf(pool).PutTensor(contextOf(caller), stringOf(key, "key"), info, bytesOf(elements, "elements"), mcas.WriteFlag(flags)))
}

//export goGetTensor
func goGetTensor(caller *C.caller_t, pool C.mcas_pool_t, key, dtype, shape, elements C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).GetTensor(contextOf(caller), stringOf(key, "key"), tensorOf(dtype, shape), bytesOf(elements, "elements")))
}

//export goStatTensor
func goStatTensor(caller *C.caller_t, pool C.mcas_pool_t, key C.span_t, result *C.mcas_tensor_info_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "info")
	checkStructSize(result.struct_size, C.sizeof_mcas_tensor_info_t, "mcas_tensor_info_t")
	info, err := poolOf(pool).StatTensor(contextOf(caller), stringOf(key, "key"))
	if err != nil {
		return report(caller, err)
	}
	size, err := info.Size()
	if err != nil {
		return report(caller, err)
	}
	*result = C.mcas_tensor_info_t{struct_size: result.struct_size, length: C.uint64_t(size), rank: C.uint64_t(len(info.Shape))}
	for i := range len(info.DType) {
		result.dtype[i] = C.char(info.DType[i])
	}
	for i, extent := range info.Shape {
		result.shape[i] = C.int64_t(extent)
	}
	return C.MCAS_OK
}

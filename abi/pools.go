package main

// #include "bridge.h"
import "C"

import (
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

//export goCreatePool
func goCreatePool(caller *C.caller_t, client C.mcas_client_t, name C.span_t, size, expectedCount C.uint64_t, flags C.uint32_t, given *C.mcas_pool_options_t, result *C.mcas_pool_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "pool")
	options := append(poolOptions(flags), mcas.ExpectedCount(signed(expectedCount, mcas.ErrTooLarge, "expected_count")))
	if given != nil {
		const firstSize = unsafe.Offsetof(given.min_replicas)
		layout := optionsOf(given, given.struct_size, firstSize, "mcas_pool_options_t")
		options = append(options, mcas.Partitions(int(signed(layout.partitions, mcas.ErrInvalid, "partitions"))),
			mcas.Replicas(int(signed(layout.replicas, mcas.ErrInvalid, "replicas"))),
			mcas.MinReplicas(int(signed(layout.min_replicas, mcas.ErrInvalid, "min_replicas"))))
	}
	pool, err := clientOf(client).CreatePool(contextOf(caller), poolName(name), signed(size, mcas.ErrTooLarge, "size"), options...)
	return publishPool(caller, pool, err, result)
}

//export goOpenPool
func goOpenPool(caller *C.caller_t, client C.mcas_client_t, name C.span_t, flags C.uint32_t, result *C.mcas_pool_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "pool")
	if flags&C.MCAS_EVICT != 0 {
		refuse(mcas.ErrInvalid, "MCAS_EVICT is a flag of mcas_create_pool; a cache pool opens without it")
	}
	pool, err := clientOf(client).OpenPool(contextOf(caller), poolName(name), poolOptions(flags)...)
	return publishPool(caller, pool, err, result)
}

// poolName returns a copy, because a pool keeps its name.
func poolName(name C.span_t) string {
	return string(sliceOf[byte](name, mcas.MaxPoolNameLength, "name"))
}

func poolOptions(flags C.uint32_t) (options []mcas.PoolOption) {
	if flags&^(C.MCAS_READ_ONLY|C.MCAS_CREATE_ONLY|C.MCAS_EVICT|C.MCAS_VERIFY) != 0 {
		refuse(mcas.ErrInvalid, "unknown pool flags %#x", flags)
	}
	if flags&C.MCAS_READ_ONLY != 0 {
		options = append(options, mcas.ReadOnly())
	}
	if flags&C.MCAS_CREATE_ONLY != 0 {
		options = append(options, mcas.CreateOnly())
	}
	if flags&C.MCAS_EVICT != 0 {
		options = append(options, mcas.Evict())
	}
	if flags&C.MCAS_VERIFY != 0 {
		options = append(options, mcas.Verify())
	}
	return options
}

func publishPool(caller *C.caller_t, pool *mcas.Pool, err error, result *C.mcas_pool_t) C.mcas_status_t {
	if err == nil {
		*result = publish(caller, kindPool, pool, func() error { return pool.Close(background) })
	}
	return report(caller, err)
}

//export goClosePool
func goClosePool(caller *C.caller_t, pool C.mcas_pool_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, withdraw[mcas.Pool](pool, kindPool).Close(contextOf(caller)))
}

//export goDeletePool
func goDeletePool(caller *C.caller_t, client C.mcas_client_t, name C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, clientOf(client).DeletePool(contextOf(caller), poolName(name)))
}

//export goGrowPool
func goGrowPool(caller *C.caller_t, pool C.mcas_pool_t, size C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Grow(contextOf(caller), signed(size, mcas.ErrTooLarge, "size")))
}

//export goConfigurePool
func goConfigurePool(caller *C.caller_t, pool C.mcas_pool_t, setting C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, poolOf(pool).Configure(contextOf(caller), stringOf(setting, "setting")))
}

//export goCount
func goCount(caller *C.caller_t, pool C.mcas_pool_t, result *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "count")
	count, err := poolOf(pool).Count(contextOf(caller))
	if err == nil {
		*result = C.uint64_t(count)
	}
	return report(caller, err)
}

//export goGetPoolInfo
func goGetPoolInfo(caller *C.caller_t, pool C.mcas_pool_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "info")
	info, err := poolOf(pool).Info(contextOf(caller))
	if err == nil {
		b := allocate(roomForPoolInfo(&info))
		*result = b.poolInfo(&info)
	}
	return report(caller, err)
}

//export goListPools
func goListPools(caller *C.caller_t, client C.mcas_client_t, result *C.address_t, count *C.uint64_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "pools")
	need(count, "count")
	pools, err := clientOf(client).ListPools(contextOf(caller))
	if err != nil {
		return report(caller, err)
	}
	size := roomFor[C.address_t](len(pools))
	for i := range pools {
		size += roomForPoolInfo(&pools[i])
	}
	b := allocate(size)
	*result, *count = b.address(), C.uint64_t(len(pools))
	list := carve[C.address_t](&b, len(pools))
	for i := range pools {
		list[i] = b.poolInfo(&pools[i])
	}
	return C.MCAS_OK
}

func roomForPoolInfo(info *mcas.PoolInfo) int {
	return roomFor[C.mcas_pool_info_t](1) + roomForText(info.Name, info.Backend, info.Medium, info.Survives, info.Fault, info.Degraded)
}

func (b *block) poolInfo(info *mcas.PoolInfo) C.address_t {
	result := &carve[C.mcas_pool_info_t](b, 1)[0]
	*result = C.mcas_pool_info_t{
		struct_size: C.sizeof_mcas_pool_info_t, name: b.bytes(info.Name),
		size: C.uint64_t(info.Size), used: C.uint64_t(info.Used), count: C.uint64_t(info.Count),
		backend: b.text(info.Backend), medium: b.text(info.Medium), survives: b.text(info.Survives), fault: b.text(info.Fault),
		partitions: C.uint64_t(info.Partitions), replicas: C.uint64_t(info.Replicas), evict: truth(info.Evict),
		min_replicas: C.uint64_t(info.MinReplicas), degraded: b.text(info.Degraded), damaged: C.uint64_t(info.Damaged),
	}
	return addressOf(result)
}

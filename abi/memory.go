package main

// #include "bridge.h"
import "C"

import (
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

func registerOptions(flags C.uint32_t) []mcas.RegisterOption {
	if flags&^C.MCAS_REQUIRE_DIRECT != 0 {
		refuse(mcas.ErrInvalid, "unknown registration flags %#x", flags)
	}
	if flags == 0 {
		return nil
	}
	return []mcas.RegisterOption{mcas.RequireDirect()}
}

//export goRegisterDirectMemory
func goRegisterDirectMemory(caller *C.caller_t, client C.mcas_client_t, memory C.span_t, flags C.uint32_t, result *C.mcas_registration_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "registration")
	registration, err := clientOf(client).RegisterDirectMemory(bytesOf(memory, "memory"), registerOptions(flags)...)
	if err == nil {
		*result = publish(caller, kindRegistration, registration, registration.Close)
	}
	return report(caller, err)
}

//export goRegisterDMABuf
func goRegisterDMABuf(caller *C.caller_t, client C.mcas_client_t, fd C.int32_t, offset, length C.uint64_t, flags C.uint32_t,
	result *C.mcas_registration_t, memory *C.address_t,
) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "registration")
	need(memory, "memory")
	start, size := signed(offset, mcas.ErrOutOfBounds, "offset"), signed(length, mcas.ErrOutOfBounds, "length")
	registration, err := clientOf(client).RegisterDMABuf(int(fd), start, size, registerOptions(flags)...)
	if err == nil {
		*result = publish(caller, kindRegistration, registration, registration.Close)
		*memory = addressOf(unsafe.SliceData(registration.Memory()))
	}
	return report(caller, err)
}

//export goGetRoute
func goGetRoute(caller *C.caller_t, registration C.mcas_registration_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "route")
	*result = staticText(find[mcas.Registration](registration, kindRegistration).Route())
	return C.MCAS_OK
}

//export goUnregisterDirectMemory
func goUnregisterDirectMemory(caller *C.caller_t, registration C.mcas_registration_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, withdraw[mcas.Registration](registration, kindRegistration).Close())
}

//export goCheckDeviceMemory
func goCheckDeviceMemory(caller *C.caller_t, memory C.span_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	return report(caller, mcas.CheckDeviceMemory(bytesOf(memory, "memory")))
}

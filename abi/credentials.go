package main

// #include "bridge.h"
import "C"

import (
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// hostGetenv asks C, since Go's copy of the environment dates from when the library was loaded.
func hostGetenv(name string) string {
	terminated := append([]byte(name), 0)
	return C.GoString(C.getenv((*C.char)(unsafe.Pointer(&terminated[0]))))
}

func credentialsOf(given *C.mcas_credentials_t) mcas.Credentials {
	if given == nil {
		return mcas.CredentialsFrom(hostGetenv)
	}
	c := optionsOf(given, given.struct_size, unsafe.Sizeof(*given), "mcas_credentials_t")
	return mcas.Credentials{
		Token: C.GoString(c.token), TokenFile: C.GoString(c.token_file), TLS: c.tls != 0, CAFile: C.GoString(c.ca_file),
		CertFile: C.GoString(c.cert_file), KeyFile: C.GoString(c.key_file), ServerName: C.GoString(c.server_name),
	}
}

//export goCredentialsFromEnvironment
func goCredentialsFromEnvironment(caller *C.caller_t, result *C.address_t) (status C.mcas_status_t) {
	defer guard(caller, &status)
	need(result, "credentials")
	c := mcas.CredentialsFrom(hostGetenv)
	b := allocate(roomFor[C.mcas_credentials_t](1) + roomForText(c.Token, c.TokenFile, c.CAFile, c.CertFile, c.KeyFile, c.ServerName))
	*result = b.address()
	credentials := &carve[C.mcas_credentials_t](&b, 1)[0]
	*credentials = C.mcas_credentials_t{
		struct_size: C.sizeof_mcas_credentials_t, token: b.text(c.Token), token_file: b.text(c.TokenFile), ca_file: b.text(c.CAFile),
		cert_file: b.text(c.CertFile), key_file: b.text(c.KeyFile), server_name: b.text(c.ServerName),
	}
	if c.TLS {
		credentials.tls = 1
	}
	return C.MCAS_OK
}

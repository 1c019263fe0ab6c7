// Package mcas is the client of MCAS, a key-value server on persistent memory.
//
// A Client and its Pools are safe for concurrent use. A key is a string of any bytes. A write that
// returns nil is durable. Once a call has returned, for whatever reason, nothing touches its buffers.
//
// A call ends at its context's deadline or at the client's timeout, whichever is first. Until then it
// outlasts a restart of the server: it reconnects, reopens its pool and tries again. The exception is a
// write that the server may have received. That fails with Error.MayHaveBeenApplied and is never repeated.
//
// Every error is an *Error. Match it with errors.Is against the Status constants.
//
// Later releases only add: functions, methods, statuses and the fields of structs. So name the fields in a
// struct literal, and do not rely on the text of an error.
package mcas

import (
	"github.com/mcas-go/mcas/internal/version"
	"github.com/mcas-go/mcas/internal/wire"
)

// Version returns the release, such as "0.1.0".
func Version() string { return version.Version }

// Limits. Input past one of them fails with ErrTooLarge before anything is sent.
const (
	MaxKeyLength      = wire.MaxKey      // 65,535
	MaxPoolNameLength = wire.MaxPoolName // 1,024
	MaxBatchItems     = 1 << 20
)

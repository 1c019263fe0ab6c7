package main

// #include "bridge.h"
import "C"

import (
	"errors"
	"fmt"
	"unicode/utf8"
	"unsafe"

	mcas "github.com/mcas-go/mcas/sdk/go"
)

// refuse ends the current call with an error. Only misuse and exhaustion take this slow way out, which
// spares every export a check after each argument.
func refuse(status mcas.Status, format string, args ...any) {
	panic(&mcas.Error{Status: status, Message: fmt.Sprintf(format, args...)})
}

// guard is deferred by every export. It turns a refusal, or any other panic, into the call's result.
func guard(caller *C.caller_t, status *C.mcas_status_t) {
	switch cause := recover().(type) {
	case nil:
	case *mcas.Error:
		*status = report(caller, cause)
	default:
		// Nothing is known of how far the call got.
		*status = report(caller, &mcas.Error{
			Status: mcas.ErrFail, Message: fmt.Sprintf("the MCAS library failed: %v", cause), MayHaveBeenApplied: true,
		})
	}
}

// report returns the status of err, and records a failure for mcas_last_error. It does not allocate.
func report(caller *C.caller_t, err error) C.mcas_status_t {
	if err == nil {
		return C.MCAS_OK
	}
	failure := failureOf(err)
	text := failure.Error()
	room := unsafe.Slice((*byte)(unsafe.Pointer(&caller.error)), len(caller.error))
	end := min(len(text), len(room)-1)
	for 0 < end && end < len(text) && !utf8.RuneStart(text[end]) {
		end--
	}
	room[copy(room, text[:end])] = 0
	caller.may_have_been_applied = truth(failure.MayHaveBeenApplied)
	return C.mcas_status_t(failure.Status)
}

func failureOf(err error) *mcas.Error {
	if failure, ok := errors.AsType[*mcas.Error](err); ok {
		return failure
	}
	return &mcas.Error{Status: mcas.ErrFail, Message: err.Error()}
}

// outcomeOf returns the status of err, and whether its write may have been applied.
func outcomeOf(err error) (C.mcas_status_t, C.int32_t) {
	if err == nil {
		return C.MCAS_OK, 0
	}
	failure := failureOf(err)
	return C.mcas_status_t(failure.Status), truth(failure.MayHaveBeenApplied)
}

func truth(b bool) C.int32_t {
	if b {
		return 1
	}
	return 0
}

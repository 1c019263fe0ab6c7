package main

// #include "bridge.h"
import "C"

import (
	"context"
	"math"
	"time"

	"github.com/mcas-go/mcas/internal/clock"
)

const checkInterval = 50 * time.Millisecond

// A caller's next_check is one of these, or the time at which its check is due.
const (
	callIsNew C.int64_t = -1 - iota
	callHasBegun
	callIsInterrupted
)

// interruptible is the context of a call whose thread has an interrupt check. It is canceled by that check,
// which Err runs. This rests on two habits of the Go client: it asks Err once as a call begins, and then only
// while the call waits, at least once in checkInterval; and it does so on the calling goroutine.
type interruptible struct{ caller *C.caller_t }

// contextOf returns the context for a plain call. It does not allocate.
func contextOf(caller *C.caller_t) context.Context {
	if caller.check == nil {
		return background
	}
	caller.next_check = callIsNew
	return interruptible{caller}
}

func (interruptible) Deadline() (time.Time, bool) { return time.Time{}, false }
func (interruptible) Done() <-chan struct{}       { return nil }
func (interruptible) Value(any) any               { return nil }

func (i interruptible) Err() error {
	switch caller := i.caller; {
	case caller.next_check == callIsInterrupted:
		return context.Canceled
	case caller.next_check == callIsNew: // A call that never waits does not read the clock.
		caller.next_check = callHasBegun
	case caller.next_check != callHasBegun && C.int64_t(clock.Now()) < caller.next_check:
	case caller.next_check != callHasBegun && interrupted(caller):
		caller.next_check = callIsInterrupted
		return context.Canceled
	default:
		caller.next_check = C.int64_t(clock.Now() + checkInterval)
	}
	return nil
}

// interrupted runs the caller's check, if it has one.
func interrupted(caller *C.caller_t) bool {
	return caller.check != nil && C.caller_run_check(caller) != 0
}

func durationOf(ms C.uint64_t) time.Duration {
	const longestMS = math.MaxInt64 / 1_000_000
	return time.Duration(min(ms, longestMS)) * time.Millisecond
}

// waitUpTo calls wait until that returns true, the time is up, or the caller's check says to stop. Wait must
// return when its context ends.
func waitUpTo(caller *C.caller_t, timeoutMS C.uint64_t, wait func(context.Context) bool) {
	start, timeout := clock.Now(), durationOf(timeoutMS)
	for left := timeout; left > 0; left = timeout - (clock.Now() - start) {
		slice := left
		if caller.check != nil {
			slice = min(left, checkInterval)
		}
		ctx, cancel := context.WithTimeout(background, slice)
		done := wait(ctx)
		if cancel(); done || slice < left && interrupted(caller) {
			return
		}
	}
}

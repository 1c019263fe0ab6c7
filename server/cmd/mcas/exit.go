package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mcas-go/mcas/internal/dump"
	mcas "github.com/mcas-go/mcas/sdk/go"
)

// Scripts depend on these numbers, so only add to them.
const (
	exitFailure        = 1
	exitUsage          = 2
	exitNotFound       = 3
	exitExists         = 4
	exitUnreachable    = 5
	exitDenied         = 6
	exitTimeout        = 7
	exitFull           = 8
	exitDamaged        = 9
	exitBusy           = 10
	exitPlugin         = 11
	exitOutcomeUnknown = 12
	exitInterrupted    = 130
)

// exitReason is one way in which a command can fail.
type exitReason struct {
	status        int
	name, meaning string
	causes        []error
}

var (
	reasonFailure = exitReason{exitFailure, "failure", "any failure that is not below", nil}
	reasonUsage   = exitReason{exitUsage, "usage", "the command line is wrong", nil}
	reasonUnknown = exitReason{exitOutcomeUnknown, "outcome_unknown", "a write got no answer, and may have been applied", nil}

	exitReasons = []exitReason{
		reasonFailure,
		reasonUsage,
		{exitNotFound, "not_found", "no such pool or key", []error{mcas.ErrPoolNotFound, mcas.ErrKeyNotFound}},
		{exitExists, "exists", "the pool or key exists", []error{mcas.ErrPoolExists, mcas.ErrKeyExists}},
		{exitUnreachable, "unreachable", "no server there, or it was lost", []error{mcas.ErrUnreachable, mcas.ErrDisconnected}},
		{exitDenied, "denied", "credentials were refused, or a right is missing", []error{mcas.ErrUnauthenticated, mcas.ErrPermissionDenied}},
		{exitTimeout, "timeout", "no answer in time", []error{mcas.ErrTimeout}},
		{exitFull, "full", "no room in a pool, a quota or a disk",
			[]error{mcas.ErrPoolFull, mcas.ErrDiskFull, mcas.ErrQuotaExceeded, syscall.ENOSPC, syscall.EDQUOT}},
		{exitDamaged, "damaged", "a pool, a value or a dump is damaged", []error{mcas.ErrCorrupt, dump.ErrDamaged, dump.ErrCutShort}},
		{exitBusy, "busy", "the pool is in use, or the server is at a limit", []error{mcas.ErrPoolInUse, mcas.ErrMaxReached}},
		{exitPlugin, "plugin", "a plugin failed or crashed", []error{mcas.ErrPluginFailed, mcas.ErrPluginCrashed}},
		reasonUnknown,
		{exitInterrupted, "interrupted", "a signal ended the command, and it cleaned up", []error{context.Canceled}},
	}
)

// reasonFor classifies the failure of a command's work.
func reasonFor(cmd *cobra.Command, err error) exitReason {
	if errors.As(err, new(usageError)) {
		return reasonUsage
	}
	if cmd.Flags().Lookup("server") == nil { // Supervisors expect 1 from serve, config and check.
		return reasonFailure
	}
	if mayHaveApplied(err) {
		return reasonUnknown
	}
	found := reasonFailure
	for _, reason := range exitReasons {
		if slices.ContainsFunc(reason.causes, func(cause error) bool { return errors.Is(err, cause) }) {
			if found = reason; reason.status != exitNotFound {
				break
			}
		}
	}
	// Scripts forgive a missing key, so it must not stand for a failure that came with it.
	if found.status == exitNotFound && anyCause(err, func(cause error) bool {
		return !errors.Is(cause, mcas.ErrKeyNotFound) && !errors.Is(cause, mcas.ErrPoolNotFound)
	}) {
		return reasonFailure
	}
	return found
}

func mayHaveApplied(err error) bool {
	return anyCause(err, func(cause error) bool {
		failure, ok := errors.AsType[*mcas.Error](cause)
		return ok && failure.MayHaveBeenApplied && failure.Status != mcas.ErrCanceled
	})
}

// anyCause reports whether holds is true of any of the failures that were joined in err.
func anyCause(err error, holds func(error) bool) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return slices.ContainsFunc(joined.Unwrap(), func(cause error) bool { return anyCause(cause, holds) })
	}
	return holds(err)
}

func printFailure(stderr io.Writer, cmd *cobra.Command, err error, reason exitReason) {
	text := strings.TrimSpace(err.Error())
	if wantsJSON(cmd) {
		_ = printJSON(stderr, object{"error": text, "reason": reason.name, "exit_status": reason.status})
		return
	}
	for line := range strings.SplitSeq(text, "\n") {
		_, _ = fmt.Fprintln(stderr, "mcas:", printable(line))
	}
	if reason.status == exitUsage {
		_, _ = fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
	}
}

func describeExitStatuses() string {
	var text strings.Builder
	text.WriteString("Exit statuses (serve, config and check use only 0, 1 and 2):")
	for _, reason := range exitReasons {
		fmt.Fprintf(&text, "\n  %3d  %s", reason.status, reason.meaning)
	}
	return text.String()
}

// usageError is a fault in the command line that a RunE found. It gives exit status 2.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

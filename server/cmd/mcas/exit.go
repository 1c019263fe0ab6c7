package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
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
	if failure, ok := errors.AsType[*mcas.Error](err); ok && failure.MayHaveBeenApplied && failure.Status != mcas.ErrCanceled {
		return reasonUnknown
	}
	for _, reason := range exitReasons {
		for _, cause := range reason.causes {
			if errors.Is(err, cause) {
				return reason
			}
		}
	}
	return reasonFailure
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

// interruption is the cause of a context that a signal has ended.
type interruption struct{ signal os.Signal }

func (i interruption) Error() string { return "stopped by a signal: " + i.signal.String() }
func (interruption) Unwrap() error   { return context.Canceled }

// untilSignal gives a command the chance to clean up. A second signal ends the process at once.
func untilSignal(parent context.Context) (context.Context, context.CancelFunc) {
	caught := make(chan os.Signal, 1)
	signal.Notify(caught, syscall.SIGINT, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // It is, under nohup.
		signal.Notify(caught, syscall.SIGHUP)
	}
	ctx, cancel := context.WithCancelCause(parent)
	go func() {
		defer signal.Stop(caught)
		select {
		case received := <-caught:
			cancel(interruption{received})
		case <-ctx.Done():
		}
	}()
	return ctx, func() { cancel(nil) }
}

package mcas

import (
	"context"
	"fmt"

	"github.com/mcas-go/mcas/internal/status"
)

// Status is the condition that made a call fail. It has the same number in every SDK.
type Status int32

// The conditions.
const (
	ErrFail               = Status(status.Fail)               // a fault in MCAS itself
	ErrInvalid            = Status(status.Invalid)            // a bad argument, or use after Close
	ErrInsufficientBuffer = Status(status.InsufficientBuffer) // the call returns the length needed
	ErrNotSupported       = Status(status.NotSupported)
	ErrOutOfBounds        = Status(status.OutOfBounds) // a range is not within the value
	ErrPoolFull           = Status(status.PoolFull)
	ErrPoolExists         = Status(status.PoolExists)
	ErrTimeout            = Status(status.Timeout)    // also matches context.DeadlineExceeded
	ErrMaxReached         = Status(status.MaxReached) // too many connections, handles or views
	ErrKeyExists          = Status(status.KeyExists)
	ErrKeyNotFound        = Status(status.KeyNotFound)
	ErrPoolNotFound       = Status(status.PoolNotFound)
	ErrTooLarge           = Status(status.TooLarge)
	ErrPoolInUse          = Status(status.PoolInUse) // a pool cannot be deleted while it is open
	ErrUnreachable        = Status(status.Unreachable)
	ErrDisconnected       = Status(status.Disconnected)
	ErrProtocol           = Status(status.Protocol)
	ErrVersionMismatch    = Status(status.VersionMismatch)
	ErrCanceled           = Status(status.Canceled) // also matches context.Canceled
	ErrDiskFull           = Status(status.DiskFull)
	ErrIO                 = Status(status.IO)
	ErrCorrupt            = Status(status.Corrupt)
	ErrReadOnly           = Status(status.ReadOnly)
	ErrTensorMismatch     = Status(status.TensorMismatch)
	ErrPluginFailed       = Status(status.PluginFailed)    // it returned an error that has no other status
	ErrPluginCrashed      = Status(status.PluginCrashed)   // its host died, or could not start
	ErrUnauthenticated    = Status(status.Unauthenticated) // one end does not accept the other's credentials
	ErrPermissionDenied   = Status(status.PermissionDenied)
	ErrQuotaExceeded      = Status(status.QuotaExceeded)
)

func (s Status) Error() string { return status.Code(s).Error() }

// Error is the failure of a call. It may be shared between calls, so do not change it.
type Error struct {
	Status  Status
	Message string
	// MayHaveBeenApplied is set for a write whose outcome is unknown.
	MayHaveBeenApplied bool

	passing bool // its cause may soon be gone
	moved   bool // the shard has sent the client elsewhere
}

func (e *Error) Error() string {
	if e.MayHaveBeenApplied {
		return e.Message + " (the write may or may not have been applied)"
	}
	return e.Message
}

// Is matches e's Status and, for a timeout or a cancellation, the context package's error.
func (e *Error) Is(target error) bool {
	return target == e.Status ||
		target == context.DeadlineExceeded && e.Status == ErrTimeout ||
		target == context.Canceled && e.Status == ErrCanceled
}

func errorf(s Status, format string, args ...any) *Error {
	return &Error{Status: s, Message: fmt.Sprintf(format, args...)}
}

// fromInternal converts an error of the packages that both ends share.
func fromInternal(err error) *Error {
	return &Error{Status: Status(status.Of(err)), Message: err.Error()}
}

// orNil keeps a nil *Error from becoming a non-nil error.
func (e *Error) orNil() error {
	if e == nil {
		return nil
	}
	return e
}

func (e *Error) withUnknownOutcome() *Error {
	return &Error{Status: e.Status, Message: e.Message, MayHaveBeenApplied: true}
}

// transient reports whether another connection might do better.
func (e *Error) transient() bool {
	return e.passing || e.Status == ErrDisconnected || e.Status == ErrUnreachable
}

var (
	errClientClosed     = errorf(ErrInvalid, "the client is closed")
	errClosedDuringCall = errorf(ErrCanceled, "the client was closed during the call")
	errBadBuffer        = errorf(ErrInvalid, "the buffer is not memory that this process may use in that way")
	errPoolClosed       = errorf(ErrInvalid, "the pool is closed")
)

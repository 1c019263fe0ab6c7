// Package status holds the result codes that the server, the wire protocol and every SDK share.
package status

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// Code is the result of a call. Codes above -100 keep the numbers of the original MCAS.
type Code int16

// One condition has one code, whichever call, engine or transport meets it.
const (
	OK                 Code = 0
	Fail               Code = -1
	Invalid            Code = -2
	InsufficientBuffer Code = -7
	NotSupported       Code = -15
	OutOfBounds        Code = -16
	PoolFull           Code = -23
	PoolExists         Code = -28
	Timeout            Code = -30
	MaxReached         Code = -31
	KeyExists          Code = -51
	KeyNotFound        Code = -52
	PoolNotFound       Code = -53
	TooLarge           Code = -55
	PoolInUse          Code = -56

	Unreachable      Code = -100
	Disconnected     Code = -101
	Protocol         Code = -102
	VersionMismatch  Code = -103
	Canceled         Code = -104
	DiskFull         Code = -105
	IO               Code = -106
	Corrupt          Code = -107
	ReadOnly         Code = -108
	TensorMismatch   Code = -109
	Forked           Code = -110 // only from the C library
	PluginFailed     Code = -111
	PluginCrashed    Code = -112
	Unauthenticated  Code = -113
	PermissionDenied Code = -114
	QuotaExceeded    Code = -115
)

var descriptions = map[Code]string{
	OK:                 "success",
	Fail:               "internal failure",
	Invalid:            "invalid argument",
	InsufficientBuffer: "buffer too short",
	NotSupported:       "not supported",
	OutOfBounds:        "range out of bounds",
	PoolFull:           "pool is full",
	PoolExists:         "pool already exists",
	Timeout:            "timed out",
	MaxReached:         "limit reached",
	KeyExists:          "key already exists",
	KeyNotFound:        "key not found",
	PoolNotFound:       "pool not found",
	TooLarge:           "too large",
	PoolInUse:          "pool is open",
	Unreachable:        "server unreachable",
	Disconnected:       "connection lost",
	Protocol:           "malformed message",
	VersionMismatch:    "version mismatch",
	Canceled:           "canceled",
	DiskFull:           "no space left on the server's storage",
	IO:                 "storage failure",
	Corrupt:            "pool is damaged",
	ReadOnly:           "pool is open read-only",
	TensorMismatch:     "value is not the expected tensor",
	Forked:             "handle belongs to a parent process",
	PluginFailed:       "plugin failed",
	PluginCrashed:      "plugin crashed",
	Unauthenticated:    "authentication failed",
	PermissionDenied:   "permission denied",
	QuotaExceeded:      "quota exceeded",
}

// Error describes the code. A bare Code is an error that costs no allocation.
func (c Code) Error() string {
	if text, ok := descriptions[c]; ok {
		return text
	}
	return fmt.Sprintf("status %d", int(c))
}

// Error is a code with the text that names its cause and remedy.
type Error struct {
	Code Code
	Text string
}

// Errorf returns an error with the given code and formatted text.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, Text: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Text }

// Unwrap lets errors.Is match the code.
func (e *Error) Unwrap() error { return e.Code }

// Of returns the code in err's chain: OK for nil, and Fail where there is none.
func Of(err error) Code {
	switch e := err.(type) { //nolint:errorlint // errors.As allocates, and misses are common
	case nil:
		return OK
	case Code:
		return e
	case *Error:
		return e.Code
	}
	if code, ok := errors.AsType[Code](err); ok {
		return code
	}
	return Fail
}

// Quote makes a user's key or name safe and short enough for a message.
func Quote(text string) string {
	const shown = 80
	if len(text) > shown {
		return fmt.Sprintf("%q...", text[:shown])
	}
	return fmt.Sprintf("%q", text)
}

// Printable makes a peer's text safe for a terminal.
func Printable(text []byte) string {
	const shown = 2048
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return unicode.ReplacementChar
	}, string(text[:min(len(text), shown)]))
}

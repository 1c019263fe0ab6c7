package metrics

import (
	"cmp"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/mcas-go/mcas/internal/status"
)

// otherStatus stands for all the codes that plugins make up, which would each be a series.
const otherStatus = "other"

var statusLabels = map[status.Code]string{
	status.Fail:               "fail",
	status.Invalid:            "invalid",
	status.InsufficientBuffer: "insufficient_buffer",
	status.NotSupported:       "not_supported",
	status.OutOfBounds:        "out_of_bounds",
	status.PoolFull:           "pool_full",
	status.PoolExists:         "pool_exists",
	status.Timeout:            "timeout",
	status.MaxReached:         "max_reached",
	status.KeyExists:          "key_exists",
	status.KeyNotFound:        "key_not_found",
	status.PoolNotFound:       "pool_not_found",
	status.TooLarge:           "too_large",
	status.PoolInUse:          "pool_in_use",
	status.Disconnected:       "disconnected",
	status.Protocol:           "protocol",
	status.VersionMismatch:    "version_mismatch",
	status.Canceled:           "canceled",
	status.DiskFull:           "disk_full",
	status.IO:                 "io",
	status.Corrupt:            "corrupt",
	status.ReadOnly:           "read_only",
	status.TensorMismatch:     "tensor_mismatch",
	status.PluginFailed:       "plugin_failed",
	status.PluginCrashed:      "plugin_crashed",
	status.Unauthenticated:    "unauthenticated",
	status.PermissionDenied:   "permission_denied",
	status.QuotaExceeded:      "quota_exceeded",
}

// errorsByLabel has every label from the start, since Prometheus sees no increase in a series that has just appeared.
func errorsByLabel(errors map[status.Code]uint64) map[string]uint64 {
	counts := map[string]uint64{otherStatus: 0}
	for _, label := range statusLabels {
		counts[label] = 0
	}
	for code, count := range errors {
		counts[cmp.Or(statusLabels[code], otherStatus)] += count
	}
	return counts
}

// poolLabel escapes, as in a URL, what is not printable UTF-8 or means something in markup. Two names never share a label.
func poolLabel(name string) string {
	var label strings.Builder
	for name != "" {
		r, size := utf8.DecodeRuneInString(name)
		if r == utf8.RuneError || !unicode.IsPrint(r) || strings.ContainsRune("%\"'`\\<>&", r) {
			for _, b := range []byte(name[:size]) {
				fmt.Fprintf(&label, "%%%02X", b)
			}
		} else {
			label.WriteRune(r)
		}
		name = name[size:]
	}
	return label.String()
}

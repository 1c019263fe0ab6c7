/* Facts that need no Go runtime, so that even a child that cannot reload the library has them.
 * A test holds each against its Go original. */
#include "internal.h"

static const struct {
    mcas_status_t status;
    const char *text;
} descriptions[] = {
    {MCAS_OK, "success"},
    {MCAS_E_FAIL, "internal failure"},
    {MCAS_E_INVALID, "invalid argument"},
    {MCAS_E_INSUFFICIENT_BUFFER, "buffer too short"},
    {MCAS_E_BUSY, "operation is not done yet"},
    {MCAS_E_NOT_SUPPORTED, "not supported"},
    {MCAS_E_OUT_OF_BOUNDS, "range out of bounds"},
    {MCAS_E_POOL_FULL, "pool is full"},
    {MCAS_E_POOL_EXISTS, "pool already exists"},
    {MCAS_E_TIMEOUT, "timed out"},
    {MCAS_E_MAX_REACHED, "limit reached"},
    {MCAS_E_KEY_EXISTS, "key already exists"},
    {MCAS_E_KEY_NOT_FOUND, "key not found"},
    {MCAS_E_POOL_NOT_FOUND, "pool not found"},
    {MCAS_E_TOO_LARGE, "too large"},
    {MCAS_E_POOL_IN_USE, "pool is open"},
    {MCAS_E_UNREACHABLE, "server unreachable"},
    {MCAS_E_DISCONNECTED, "connection lost"},
    {MCAS_E_PROTOCOL, "malformed message"},
    {MCAS_E_VERSION_MISMATCH, "version mismatch"},
    {MCAS_E_CANCELED, "canceled"},
    {MCAS_E_DISK_FULL, "no space left on the server's storage"},
    {MCAS_E_IO, "storage failure"},
    {MCAS_E_CORRUPT, "pool is damaged"},
    {MCAS_E_READ_ONLY, "pool is open read-only"},
    {MCAS_E_TENSOR_MISMATCH, "value is not the expected tensor"},
    {MCAS_E_FORKED, "handle belongs to a parent process"},
    {MCAS_E_PLUGIN_FAILED, "plugin failed"},
    {MCAS_E_PLUGIN_CRASHED, "plugin crashed"},
    {MCAS_E_UNAUTHENTICATED, "authentication failed"},
    {MCAS_E_PERMISSION_DENIED, "permission denied"},
    {MCAS_E_QUOTA_EXCEEDED, "quota exceeded"},
};

const char *mcas_status_text(mcas_status_t status) {
    for (size_t i = 0; i < sizeof descriptions / sizeof *descriptions; i++) {
        if (descriptions[i].status == status) {
            return descriptions[i].text;
        }
    }
    return "unknown status";
}

uint32_t mcas_abi_version(void) { return MCAS_ABI_VERSION; }

const char *mcas_version(void) { return "0.1.0"; }

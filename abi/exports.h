/* How a function of mcas.h passes the fork guard and hands its arguments to Go. */
#ifndef MCAS_EXPORTS_H
#define MCAS_EXPORTS_H

#include <string.h>

#include "_cgo_export.h"
#include "internal.h"

#define GUARDED(handle, function, ...)                                                             \
    __extension__({                                                                                \
        mcas_status_t refusal = caller_prepare(handle);                                            \
        refusal != MCAS_OK ? refusal : IN_COPY(function)(this_caller, __VA_ARGS__);                \
    })

/* Calls a Go function whose first argument is a handle. */
#define CALL(function, handle, ...) GUARDED(handle, function, handle, ##__VA_ARGS__)

static inline span_t span(const void *start, uint64_t count) {
    return (span_t){(uintptr_t)start, count};
}

/* Null text gets a length, so that it is refused like any other null pointer. */
static inline span_t text(const char *start) {
    return span(start, start != NULL ? strlen(start) : 1);
}

#endif

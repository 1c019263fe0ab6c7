/* What the library's C files share among themselves. It is not installed. */
#ifndef MCAS_INTERNAL_H
#define MCAS_INTERNAL_H

#include <stdbool.h>
#include <stddef.h>

#include "bridge.h"

/* ---- fork.c ---- */

/* It changes only in a new child, which has one thread. */
extern uint64_t fork_generation;

/* How far this process's copy of the library lies from the one that was loaded first. */
extern uintptr_t copy_offset;

/* The same function or variable in the copy whose Go runtime runs in this process. */
#define IN_COPY(name) (*(__typeof__(&name))((uintptr_t)(&name) + copy_offset))

void fork_guard_install(void);

/* Makes sure that this process has a running Go runtime, or writes the cause and returns false. */
bool fork_ensure_runtime(char *cause, size_t capacity);

/* ---- sockets.c ---- */

/* The open sockets. A copy of the library is pointed at those of the first. */
extern struct sockets *sockets;

void sockets_init(void);

/* Closes them all in a new child, and leaves the set unlocked. */
void sockets_abandon(void);

/* ---- caller.c ---- */

/* Go's runtime already puts the library's thread-local data in the small static area, where each
 * reload takes its share. So this pointer is all there is. */
extern __thread caller_t *this_caller __attribute__((tls_model("initial-exec")));

mcas_status_t caller_prepare_slowly(uint64_t handle);

/* Records a failure of this thread, and returns status. */
mcas_status_t caller_fail(mcas_status_t status, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

static inline bool is_inherited(uint64_t handle) {
    return fork_generation != 0 && handle >> HANDLE_KIND_SHIFT != 0 &&
           ((handle >> HANDLE_FORK_SHIFT ^ fork_generation) & HANDLE_FORK_MASK) != 0;
}

/* Returns MCAS_OK if this thread may enter Go with the handle, which is 0 where a call has none. */
static inline mcas_status_t caller_prepare(uint64_t handle) {
    const caller_t *caller = this_caller;
    if (caller != NULL && caller->fork_generation == fork_generation && !is_inherited(handle)) {
        return MCAS_OK;
    }
    return caller_prepare_slowly(handle);
}

#endif

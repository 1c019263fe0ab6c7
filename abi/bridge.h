/* What the library's C and Go halves share. It is not installed. */
#ifndef MCAS_BRIDGE_H
#define MCAS_BRIDGE_H

#include <stdint.h>
#include <stdlib.h>

#include "include/mcas.h"

/* The top fields of a handle, as in internal/handle. */
enum { HANDLE_KIND_SHIFT = 60, HANDLE_FORK_SHIFT = 48, HANDLE_FORK_MASK = 0xfff };

/* The state of one of the host's threads. Go writes a failure here, so it need not call back. */
typedef struct {
    uint64_t fork_generation; /* of the Go runtime that the thread is attached to */
    int32_t may_have_been_applied;
    int32_t checks_running; /* a check may call the library, which may run the check */
    mcas_interrupt_check_t check;
    void *check_context;
    int64_t next_check; /* see interrupt.go */
    char error[2048];
} caller_t;

/* An array of the caller's. The address is a number because an empty array may have any address,
 * such as Rust's 1, and Go stops the process when it finds such a pointer on its stack. */
typedef struct {
    uintptr_t address;
    uint64_t count;
} span_t;

/* A pointer that Go writes for the caller. As a pointer, Go's collector would look at the old
 * value, which is not initialised. */
typedef uintptr_t address_t;

/* caller.c */
int32_t caller_run_check(caller_t *caller);

/* host.c */
void host_restore(void);

/* sockets.c */
void sockets_lock(void);
void sockets_unlock(void);
void sockets_add(int fd);
void sockets_remove(int fd);

#endif

/* The state of each calling thread: its latest failure, and its attachment to the Go runtime. */
#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>

#include "_cgo_export.h"
#include "internal.h"

#define NOT_ATTACHED UINT64_MAX

__thread caller_t *this_caller __attribute__((tls_model("initial-exec")));

static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static pthread_key_t key;
static bool key_exists;

static void forget_caller(void *caller) {
    this_caller = NULL;
    free(caller);
}

static void create_key(void) { key_exists = pthread_key_create(&key, forget_caller) == 0; }

/* Returns null only if there is no memory. */
static caller_t *find_caller(void) {
    if (this_caller == NULL && (this_caller = calloc(1, sizeof *this_caller)) != NULL) {
        this_caller->fork_generation = NOT_ATTACHED;
        pthread_once(&key_once, create_key);
        if (key_exists) {
            pthread_setspecific(key, this_caller);
        }
    }
    return this_caller;
}

mcas_status_t caller_fail(mcas_status_t status, const char *format, ...) {
    caller_t *caller = find_caller();
    if (caller != NULL) {
        va_list arguments;
        va_start(arguments, format);
        vsnprintf(caller->error, sizeof caller->error, format, arguments);
        va_end(arguments);
        caller->may_have_been_applied = 0;
    }
    return status;
}

/* A thread's first entry into Go unblocks some signals for good. Go needs only those of faults. */
static void attach(caller_t *caller) {
    sigset_t mask;
    pthread_sigmask(SIG_SETMASK, NULL, &mask);
    IN_COPY(goAttach)();
    sigdelset(&mask, SIGSEGV);
    sigdelset(&mask, SIGBUS);
    sigdelset(&mask, SIGFPE);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    caller->fork_generation = fork_generation;
}

mcas_status_t caller_prepare_slowly(uint64_t handle) {
    if (is_inherited(handle)) {
        return caller_fail(MCAS_E_FORKED,
                           "handle %#" PRIx64 " was inherited through fork(), and works only in "
                           "the process that opened it; connect again in this one",
                           handle);
    }
    caller_t *caller = find_caller();
    if (caller == NULL) {
        return MCAS_E_TOO_LARGE;
    }
    char cause[512];
    if (!fork_ensure_runtime(cause, sizeof cause)) {
        return caller_fail(MCAS_E_NOT_SUPPORTED,
                           "a forked child must reload the MCAS library, and this one cannot (%s); "
                           "remove the cause, or start the process with exec or spawn",
                           cause);
    }
    attach(caller);
    return MCAS_OK;
}

mcas_status_t mcas_set_interrupt_check(mcas_interrupt_check_t check, void *context) {
    caller_t *caller = find_caller();
    if (caller == NULL) {
        return MCAS_E_TOO_LARGE;
    }
    caller->check = check;
    caller->check_context = context;
    return MCAS_OK;
}

int32_t caller_run_check(caller_t *caller) {
    caller->checks_running++;
    int32_t verdict = caller->check(caller->check_context);
    caller->checks_running--;
    return verdict;
}

const char *mcas_last_error(void) { return this_caller != NULL ? this_caller->error : ""; }

int32_t mcas_last_error_may_have_been_applied(void) {
    return this_caller != NULL && this_caller->may_have_been_applied;
}

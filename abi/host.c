/* Undoes what the start of a Go runtime does to the process that loads it.
 *
 * Go's own constructor runs between the two here, and starts the runtime on a new thread.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/resource.h>
#include <time.h>

#include "internal.h"

/* Starting takes about a millisecond. The bound is for a loader that holds the new thread back. */
enum { START_PATIENCE_S = 2 };

int __real_sigaction(int number, const struct sigaction *action, struct sigaction *previous);

/* The linker sends the runtime's calls of sigaction here. The library needs neither of these
 * signals: it sends with MSG_NOSIGNAL, and is built not to preempt by signal. Taking them even for
 * a moment would lose some of the host's, and another Go runtime hangs once it has lost a SIGURG.
 * Go keeps the fault signals, and passes on those that are not its own. */
int __wrap_sigaction(int number, const struct sigaction *action, struct sigaction *previous) {
    bool stays_with_host = number == SIGPIPE || number == SIGURG;
    return __real_sigaction(number, stays_with_host ? NULL : action, previous);
}

static struct rlimit host_open_files;
static sigset_t host_mask;
static sem_t restored;

__attribute__((constructor(101))) static void before_runtime(void) {
    fork_guard_install();
    sem_init(&restored, 0, 0);
    getrlimit(RLIMIT_NOFILE, &host_open_files);
    /* Go's threads inherit this mask, so the host's signals go to the host's threads. */
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &host_mask);
}

/* Go calls this once all its packages are initialised. */
void host_restore(void) {
    setrlimit(RLIMIT_NOFILE, &host_open_files);
    sem_post(&restored);
}

/* Waits, so that the host can neither see the changes nor make its own in the midst of them. */
__attribute__((constructor)) static void after_runtime(void) {
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += START_PATIENCE_S;
    while (sem_timedwait(&restored, &deadline) != 0 && errno == EINTR) {
    }
    pthread_sigmask(SIG_SETMASK, &host_mask, NULL);
}

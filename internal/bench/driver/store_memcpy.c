/* The limit of a transfer on one host: memcpy between warm buffers, in equal parts for --threads.
 * The address is not used. */
#include "driver.h"

#include <pthread.h>
#include <sched.h>
#include <string.h>

static void *held;
static size_t threads;
static cpu_set_t cores;
static pthread_barrier_t barrier;
static struct {
    char *to;
    const char *from;
    size_t bytes;
} job;

/* Left to the kernel, two parts may take turns on one core. */
static void take_core(size_t part) {
    size_t skip = part % (size_t)CPU_COUNT(&cores);
    int core = 0;
    while (!CPU_ISSET(core, &cores) || skip-- > 0) {
        core++;
    }
    cpu_set_t own;
    CPU_ZERO(&own);
    CPU_SET(core, &own);
    if (sched_setaffinity(0, sizeof own, &own) != 0) {
        fail("cannot move to core %d", core);
    }
}

static void copy_part(size_t part) {
    pthread_barrier_wait(&barrier);
    size_t first = job.bytes * part / threads, end = job.bytes * (part + 1) / threads;
    memcpy(job.to + first, job.from + first, end - first);
    pthread_barrier_wait(&barrier);
}

static void *help(void *part) {
    take_core((size_t)part);
    for (;;) {
        copy_part((size_t)part);
    }
    return NULL;
}

static void open_buffer(const struct options *options) {
    held = allocate(options->bytes);
    threads = options->threads;
    pthread_barrier_init(&barrier, NULL, (unsigned)threads);
    if (threads == 1) {
        return;
    }
    if (sched_getaffinity(0, sizeof cores, &cores) != 0) {
        fail("cannot list the cores");
    }
    for (size_t part = 1; part < threads; part++) {
        pthread_t thread;
        int error = pthread_create(&thread, NULL, help, (void *)part);
        if (error) {
            fail("cannot start a thread: %s", strerror(error));
        }
    }
    take_core(0);
}

static void copy(void *to, const void *from, size_t bytes) {
    job.to = to;
    job.from = from;
    job.bytes = bytes;
    copy_part(0);
}

static void put(const char *key, const void *value, size_t bytes) {
    (void)key;
    copy(held, value, bytes);
}

static void get(const char *key, void *value, size_t bytes) {
    (void)key;
    copy(value, held, bytes);
}

const struct store store = {.open = open_buffer, .put_large = put, .get_large = get};

/* What the test programs share. Each is run as PROGRAM CASE ADDRESS by the Go tests in abi/tests,
 * prints nothing if it passes, and lists its cases when run with no arguments. */
#ifndef CHECK_H
#define CHECK_H

#define _GNU_SOURCE
#include <mcas.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MIB (UINT64_C(1) << 20)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* A string as the two arguments that give bytes. */
#define TEXT(string) string, strlen(string)

#define CHECK(condition) check(!!(condition), #condition, __FILE__, __LINE__)
#define EXPECT(status, call) expect(status, call, #call, __FILE__, __LINE__)
#define OK(call) EXPECT(MCAS_OK, call)
#define SAYS(words) CHECK(strstr(mcas_last_error(), words) != NULL)

#define LOAD(variable) __atomic_load_n(&(variable), __ATOMIC_SEQ_CST)
#define STORE(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_SEQ_CST)
#define INCREMENT(variable) __atomic_add_fetch(&(variable), 1, __ATOMIC_SEQ_CST)

static const char *address;

static inline void check(int holds, const char *condition, const char *file, int line) {
    if (!holds) {
        fprintf(stderr, "%s:%d: not true: %s (last error: %s)\n", file, line, condition,
                mcas_last_error());
        _exit(1);
    }
}

static inline void expect(mcas_status_t want, mcas_status_t got, const char *call, const char *file,
                          int line) {
    if (got != want) {
        fprintf(stderr, "%s:%d: %s gave %d, not %d (last error: %s)\n", file, line, call, (int)got,
                (int)want, mcas_last_error());
        _exit(1);
    }
}

/* Asks the Go test for an event, such as a restart of the server, and waits until it has happened.
 */
static inline void ask(const char *event) {
    CHECK(puts(event) >= 0 && fflush(stdout) == 0 && getchar() == '\n');
}

static inline void sleep_ms(long ms) {
    struct timespec pause = {ms / 1000, ms % 1000 * 1000000};
    nanosleep(&pause, NULL);
}

/* Checks a condition that another thread or process is to bring about. */
#define EVENTUALLY(condition)                                                                      \
    for (int tries = 0; !(condition); tries++, sleep_ms(1))                                        \
    check(tries < 20000, #condition, __FILE__, __LINE__)

typedef struct {
    mcas_client_t client;
    mcas_pool_t pool;
} store_t;

static inline store_t open_store(void) {
    store_t store;
    OK(mcas_connect(address, NULL, &store.client));
    OK(mcas_create_pool(store.client, TEXT("test"), 32 * MIB, 0, 0, &store.pool));
    return store;
}

static inline void close_store(store_t store) {
    OK(mcas_close_pool(store.pool));
    OK(mcas_disconnect(store.client));
}

static inline int holds(mcas_pool_t pool, const char *key, const char *want) {
    void *value = NULL;
    uint64_t length;
    int same = mcas_get(pool, TEXT(key), &value, &length) == MCAS_OK && length == strlen(want) &&
               strcmp(value, want) == 0;
    mcas_free_memory(value);
    return same;
}

/* Allocates bytes with no short period, so that a misplaced range shows. */
static inline unsigned char *pattern(uint64_t length) {
    unsigned char *bytes = malloc(length + 1);
    CHECK(bytes != NULL);
    for (uint64_t i = 0; i < length; i++) {
        bytes[i] = (unsigned char)(i * UINT64_C(0x9e3779b97f4a7c15) >> 56);
    }
    return bytes;
}

static inline mcas_item_t item(const char *key, void *value, uint64_t value_length) {
    mcas_item_t result = {key, strlen(key), value, value_length, 77, 77};
    return result;
}

/* Makes the library allocate about 64 MiB, which takes it through many garbage collections. */
static inline void make_garbage(mcas_pool_t pool) {
    unsigned char *value = pattern(MIB);
    OK(mcas_put(pool, TEXT("garbage"), value, MIB, 0));
    for (int i = 0; i < 64; i++) {
        mcas_item_t wanted = item("garbage", NULL, 0);
        void *memory;
        OK(mcas_get_many(pool, &wanted, 1, &memory));
        CHECK(wanted.value_length == MIB && memcmp(wanted.value, value, MIB) == 0);
        mcas_free_memory(memory);
    }
    free(value);
}

static inline pthread_t start_thread(void *(*run)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, argument) == 0);
    return thread;
}

static inline pid_t start_child(void (*run)(void)) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) {
        alarm(60); /* A child that hangs must not outlast the test. */
        run();
        _exit(0);
    }
    return child;
}

/* Returns the child's exit code, or minus the signal that killed it. */
static inline int fate(pid_t child) {
    int status;
    CHECK(waitpid(child, &status, 0) == child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

typedef struct {
    const char *name;
    void (*run)(void);
} case_t;

#define CASE(function) {#function, function}

static inline int run_case(int argc, char **argv, const case_t *cases, size_t count) {
    for (size_t i = 0; i < count; i++) {
        if (argc == 1) {
            puts(cases[i].name);
        } else if (argc == 3 && strcmp(argv[1], cases[i].name) == 0) {
            address = argv[2];
            cases[i].run();
            return 0;
        }
    }
    return argc == 1 ? 0 : 2;
}

#endif

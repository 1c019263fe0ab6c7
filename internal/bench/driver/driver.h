/* The benchmark's client. The works are linked with one store_*.c at a time, so that every
 * contender runs the same loops and no peer's client carries a Go runtime. */
#ifndef DRIVER_H
#define DRIVER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Fixed when compiling, so that making and checking a small value costs next to nothing. */
#ifndef VALUE_BYTES
#define VALUE_BYTES 16
#endif
#define SPELL(number) #number
#define TEXT_OF(number) SPELL(number)
#define VALUE_LENGTH TEXT_OF(VALUE_BYTES)

enum { KEY_BYTES = 8, MAX_DEPTH = 1024, TIMEOUT_S = 120 };

struct options {
    const char *address;
    uint64_t keys; /* small works use the keys numbered from first to first + keys - 1 */
    uint64_t first;
    uint64_t depth;       /* requests in flight */
    uint64_t bytes;       /* of a large value */
    uint64_t least_bytes; /* where a sweep starts */
    uint64_t threads;     /* that share a memcpy */
    uint64_t rounds;      /* timed transfers of a large value */
    uint64_t pool_bytes;  /* if the pool has to be created */
    uint64_t wait;        /* replicas that a peer has to wait for after each put */
    double seconds;
    bool latency;  /* also time each request */
    bool multiget; /* a peer gets a batch with one command, not with a pipeline */
    bool verify;   /* the server checks every read against its checksum */
    bool gated;    /* print "ready", then take the start time from standard input */
};

struct pair {
    char key[KEY_BYTES];
    char value[VALUE_BYTES];
};

/* A store ends the process on any failure, a missing key or a value of another length included.
 * What it cannot do is NULL. */
struct store {
    void (*open)(const struct options *options);
    void (*put)(const char *key, const void *value, size_t bytes);
    void (*get)(const char *key, void *value, size_t bytes);
    void (*put_large)(const char *key, const void *value, size_t bytes);
    void (*get_large)(const char *key, void *value, size_t bytes);
    void (*put_many)(const struct pair *pairs, size_t count);
    void (*get_many)(struct pair *pairs, size_t count);
    void (*invoke)(const struct pair *pairs,
                   size_t count); /* code that does nothing, on each key */
    uint64_t (*count)(void);
    uint64_t (*used_bytes)(void);
    uint64_t (*scan)(void); /* visits all keys in order and returns their number */
};

extern const struct store store;

/* small.c */
void work_load(const struct options *options);
void work_get(const struct options *options);
void work_put(const struct options *options);
void work_invoke(const struct options *options);
void work_watch(const struct options *options);
void work_first_read(const struct options *options);
void work_scan(const struct options *options);
void work_info(const struct options *options);

/* large.c */
void work_large(const struct options *options);
void work_put_large(const struct options *options);
void work_sweep(const struct options *options);
void work_transfer(const struct options *options);

/* latency.c */
void record_latency(uint64_t ns);
void report_latencies(void); /* and forgets them */

/* support.c */
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
uint64_t now_ns(void);
void *allocate(size_t bytes); /* zeroed and touched; lives as long as the process */
void report(const char *name, double value);
void announce_ready(void);
void read_line(char *line, size_t size);
bool await_round(uint64_t *start_ns);
uint64_t await_start(const struct options *options);
int connect_to(const char *address);
void send_all(int fd, const void *data, size_t bytes);
void receive_all(int fd, void *data, size_t bytes);
void send_value(int fd, const char *head, const void *value, size_t bytes, const char *tail);
void receive_value(int fd, const char *head, void *value, size_t bytes);

#endif

/* Works on one large value. Only the transfers are timed, not the checks between them. */
#include "driver.h"

#include <stdio.h>
#include <string.h>

/* Enough puts to cycle through the runner's pool, wherever its allocator places them. */
enum { WARM_UP_PUTS = 6, PAGE_WORDS = 4096 / sizeof(uint64_t) };

static const char key[] = "large...";

struct transfer {
    uint64_t *source, *copy;
    size_t bytes;
};

static uint64_t word_at(uint64_t seed, size_t index) {
    return (seed + index) * 0x9e3779b97f4a7c15;
}

/* Opens the store, and returns a value for it. */
static uint64_t *open_with_value(const struct options *options, uint64_t seed) {
    if (!store.put_large) {
        fail("this store takes only small values");
    }
    store.open(options);
    uint64_t *words = allocate(options->bytes);
    for (size_t i = 0; i < options->bytes / sizeof *words; i++) {
        words[i] = word_at(seed, i);
    }
    return words;
}

static struct transfer prepare(const struct options *options) {
    uint64_t *source = open_with_value(options, now_ns());
    return (struct transfer){source, allocate(options->bytes), options->bytes};
}

/* Makes every page differ from what an earlier transfer left. */
static void change_pages(uint64_t *words, size_t bytes) {
    for (size_t i = 0; i < bytes / sizeof *words; i += PAGE_WORDS) {
        words[i]++;
    }
}

static uint64_t timed_put(const struct transfer *transfer) {
    change_pages(transfer->source, transfer->bytes);
    uint64_t start = now_ns();
    store.put_large(key, transfer->source, transfer->bytes);
    return now_ns() - start;
}

static uint64_t timed_get(const struct transfer *transfer) {
    change_pages(transfer->copy, transfer->bytes);
    uint64_t start = now_ns();
    store.get_large(key, transfer->copy, transfer->bytes);
    uint64_t elapsed = now_ns() - start;
    if (memcmp(transfer->copy, transfer->source, transfer->bytes) != 0) {
        fail("the large value came back changed");
    }
    return elapsed;
}

typedef uint64_t timed_function(const struct transfer *transfer);

static double gib_per_second(const struct transfer *transfer, uint64_t rounds, uint64_t ns) {
    return (double)transfer->bytes * (double)rounds / (1 << 30) / ((double)ns / 1e9);
}

static void report_speed(const char *name, const struct transfer *transfer, timed_function *timed,
                         uint64_t rounds) {
    uint64_t elapsed = 0;
    for (uint64_t i = 0; i < rounds; i++) {
        elapsed += timed(transfer);
    }
    report(name, gib_per_second(transfer, rounds, elapsed));
}

/* The puts follow each other with no get between, which would give deferred work time to hide. */
static void report_warm_puts(const struct transfer *transfer, uint64_t rounds) {
    for (int i = 0; i < WARM_UP_PUTS; i++) {
        timed_put(transfer);
    }
    report_speed("put_gib_s", transfer, timed_put, rounds);
    timed_get(transfer);
}

void work_put_large(const struct options *options) {
    struct transfer transfer = prepare(options);
    report_speed("first_put_gib_s", &transfer, timed_put, 1);
    report_warm_puts(&transfer, options->rounds);
}

void work_large(const struct options *options) {
    struct transfer transfer = prepare(options);
    report_speed("first_put_gib_s", &transfer, timed_put, 1);
    report_speed("first_get_gib_s", &transfer, timed_get, 1);
    timed_get(&transfer);
    report_speed("get_gib_s", &transfer, timed_get, options->rounds);
    report_warm_puts(&transfer, options->rounds);
}

static double speed_over(const struct transfer *transfer, timed_function *timed, double seconds) {
    uint64_t end = now_ns() + (uint64_t)(seconds * 1e9), elapsed = 0, rounds = 0;
    do {
        elapsed += timed(transfer);
        rounds++;
    } while (now_ns() < end);
    return gib_per_second(transfer, rounds, elapsed);
}

static void report_warm(const char *verb, const struct transfer *transfer, timed_function *timed,
                        double seconds) {
    char name[32];
    sprintf(name, "%s_%zu", verb, transfer->bytes);
    speed_over(transfer, timed, seconds / 3);
    report(name, speed_over(transfer, timed, seconds));
}

/* Each size is 16 times the last, and 8 times from 1 MiB on. The figures are in GiB/s. */
void work_sweep(const struct options *options) {
    struct transfer transfer = prepare(options);
    for (transfer.bytes = options->least_bytes; transfer.bytes <= options->bytes;
         transfer.bytes *= transfer.bytes < 1 << 20 ? 16 : 8) {
        timed_put(&transfer); /* A store needs room for the old value and the new. */
        report_warm("put", &transfer, timed_put, options->seconds);
        report_warm("get", &transfer, timed_get, options->seconds);
    }
}

/* One buffer serves both ways, since fresh memory can take longer to get than the transfers do. */
void work_transfer(const struct options *options) {
    uint64_t seed = now_ns(), *words = open_with_value(options, seed);
    await_start(options);
    uint64_t start = now_ns();
    store.put_large(key, words, options->bytes);
    uint64_t elapsed = now_ns() - start;
    change_pages(words, options->bytes);
    start = now_ns();
    store.get_large(key, words, options->bytes);
    elapsed += now_ns() - start;
    for (size_t i = 0; i < options->bytes / sizeof *words; i++) {
        if (words[i] != word_at(seed, i)) {
            fail("the large value came back changed");
        }
    }
    report("seconds", (double)elapsed / 1e9);
}

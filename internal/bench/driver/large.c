/* Works on one large value. Only the transfers are timed, not the checks between them. */
#include "driver.h"

#include <string.h>

/* Enough puts to cycle through the runner's pool, wherever its allocator places them. */
enum { WARM_UP_PUTS = 6, PAGE_WORDS = 4096 / sizeof(uint64_t) };

static const char key[] = "large...";

struct transfer {
    uint64_t *source, *copy;
    size_t bytes;
};

static struct transfer prepare(const struct options *options) {
    if (!store.put_large) {
        fail("this store takes only small values");
    }
    store.open(options);
    struct transfer transfer = {allocate(options->bytes), allocate(options->bytes), options->bytes};
    uint64_t word = now_ns();
    for (size_t i = 0; i < transfer.bytes / sizeof word; i++) {
        transfer.source[i] = word = word * 6364136223846793005 + 1442695040888963407;
    }
    return transfer;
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

static void report_speed(const char *name, const struct transfer *transfer,
                         uint64_t (*timed)(const struct transfer *), uint64_t rounds) {
    uint64_t elapsed = 0;
    for (uint64_t i = 0; i < rounds; i++) {
        elapsed += timed(transfer);
    }
    double gib = (double)transfer->bytes * (double)rounds / (1 << 30);
    report(name, gib / ((double)elapsed / 1e9));
}

void work_get_large(const struct options *options) {
    struct transfer transfer = prepare(options);
    timed_put(&transfer);
    report_speed("first_gib_s", &transfer, timed_get, 1);
    timed_get(&transfer);
    report_speed("gib_s", &transfer, timed_get, options->rounds);
}

/* The puts follow each other with no get between, which would give deferred work time to hide. */
void work_put_large(const struct options *options) {
    struct transfer transfer = prepare(options);
    report_speed("first_gib_s", &transfer, timed_put, 1);
    for (int i = 0; i < WARM_UP_PUTS; i++) {
        timed_put(&transfer);
    }
    report_speed("gib_s", &transfer, timed_put, options->rounds);
    timed_get(&transfer);
}

void work_transfer(const struct options *options) {
    struct transfer transfer = prepare(options);
    await_start(options);
    uint64_t elapsed = timed_put(&transfer);
    elapsed += timed_get(&transfer);
    report("seconds", (double)elapsed / 1e9);
}

/* A histogram of request times. The runner adds up those of several clients, and takes percentiles.
 */
#include "driver.h"

#include <inttypes.h>
#include <stdio.h>

/* With 128 buckets to each doubling, a bucket's middle is within 0.4% of all that it holds. */
enum { FINE_BITS = 7, FINE = 1 << FINE_BITS };

static uint32_t counts[64 * FINE];

void record_latency(uint64_t ns) {
    int shift = 63 - __builtin_clzll(ns | FINE) - FINE_BITS;
    counts[(uint64_t)shift * FINE + (ns >> shift)]++;
}

void report_latencies(void) {
    for (uint64_t i = 0; i < sizeof counts / sizeof *counts; i++) {
        if (counts[i] > 0) {
            uint64_t shift = i < FINE ? 0 : i / FINE - 1;
            uint64_t middle = ((i - shift * FINE) << shift) + (UINT64_C(1) << shift) / 2;
            printf("took_ns_%" PRIu64 " %" PRIu32 "\n", middle, counts[i]);
            counts[i] = 0;
        }
    }
}

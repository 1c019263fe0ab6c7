/* Keeps a running minimum, maximum and mean for each key, in a ccpm heap.
 *
 *     cc -shared -fPIC -I abi/include -o stats.so examples/ado/c/stats.c
 *     mcas serve --data data --ado ./stats.so
 *
 * A request is numbers in text, such as "3 1.5 -2", and counts as a whole or not at all. The
 * response is like "count=3 min=-2 max=3 mean=0.833333". Call it with a value size of 4096.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <mcas_ado.h>

#define TRY(call)                                                                                  \
    do {                                                                                           \
        mcas_status_t failure = (call);                                                            \
        if (failure != MCAS_OK) {                                                                  \
            return failure;                                                                        \
        }                                                                                          \
    } while (0)

typedef struct {
    uint64_t count;
    double min, max, mean;
} stats_t;

static void add(stats_t *stats, double sample) {
    stats->count++;
    if (stats->count == 1 || sample < stats->min) {
        stats->min = sample;
    }
    if (stats->count == 1 || sample > stats->max) {
        stats->max = sample;
    }
    /* Dividing first keeps the largest samples from overflowing. */
    stats->mean += sample / (double)stats->count - stats->mean / (double)stats->count;
}

/* Returns 0 unless all of text is finite numbers. */
static int add_all(stats_t *stats, const char *text, const char *end) {
    while ((text += strspn(text, " \t\r\n")) < end) {
        char *rest;
        double sample = strtod(text, &rest);
        if (rest == text || !isfinite(sample)) {
            return 0;
        }
        add(stats, sample);
        text = rest;
    }
    return 1;
}

static mcas_status_t add_request(const mcas_ado_work_t *work, stats_t *stats) {
    char *text = calloc(1, work->request.length + 1); /* strtod needs a NUL. */
    if (!text) {
        return mcas_ado_fail(work, MCAS_E_TOO_LARGE, "there is no memory for the request");
    }
    memcpy(text, work->request.data, work->request.length);
    int good = add_all(stats, text, text + work->request.length);
    free(text);
    return good ? MCAS_OK : mcas_ado_fail(work, MCAS_E_INVALID, "a request must be finite numbers");
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    (void)state;
    if (work->signal != MCAS_ADO_NO_SIGNAL) {
        return MCAS_OK;
    }
    mcas_ado_heap_t heap;
    uint64_t root;
    mcas_buffer_t block;
    TRY(mcas_ado_heap_open(work, work->value, &heap));
    TRY(mcas_ado_heap_ensure_root(work, heap, sizeof(stats_t), &root));
    TRY(mcas_ado_heap_edit(work, heap, root, sizeof(stats_t), &block));
    stats_t *stats = block.data;
    TRY(add_request(work, stats)); /* A failure undoes the samples before it. */

    char summary[128];
    int length = snprintf(summary, sizeof summary, "count=%llu min=%g max=%g mean=%g",
                          (unsigned long long)stats->count, stats->min, stats->max, stats->mean);
    TRY(mcas_ado_heap_commit(work, heap));
    return mcas_ado_respond(work, summary, (uint64_t)length);
}

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }

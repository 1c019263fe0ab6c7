/* Runs the script in its request. script_test.go describes the language. It is also built with the
 * headers of version 1.0, so put what is newer under a test of MCAS_ADO_ABI_MINOR. */
#define _GNU_SOURCE
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <mcas_ado.h>

enum { LONGEST = 256 };

typedef struct {
    char launched[LONGEST], event[LONGEST];
} probe_t;

typedef struct {
    probe_t *probe;
    const mcas_ado_work_t *work;
    mcas_ado_value_t value;
    mcas_ado_heap_t heap;
    int erase_target;
    char op[LONGEST], word[LONGEST];
    uint64_t a, b;
} run_t;

#define TEXT(bytes) (int)(bytes).length, (const char *)(bytes).data
#define IS(name) (strcmp(run->op, name) == 0)
#define WORD run->word, strlen(run->word)

__attribute__((format(printf, 2, 3))) static mcas_status_t say(const mcas_ado_work_t *work,
                                                               const char *format, ...) {
    char text[4 * LONGEST];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    return mcas_ado_respond(work, text, (uint64_t)length);
}

static int describe(char *text, const mcas_pool_info_t *pool) {
    return snprintf(text, LONGEST, "%.*s %" PRIu64 " %s %s %s", TEXT(pool->name), pool->size,
                    pool->backend, pool->medium, pool->survives);
}

static mcas_status_t launch(const mcas_ado_launch_t *facts, void **state) {
    if (strcmp(facts->pool->name.data, "refused") == 0) {
        return mcas_ado_fail_launch(facts, MCAS_E_INVALID, "not this pool");
    }
    probe_t *probe = *state = calloc(1, sizeof *probe);
    char *end = probe->launched + describe(probe->launched, facts->pool);
    end += sprintf(end, " layer=%" PRIu64, facts->layer);
    for (uint64_t i = 0; i < facts->param_count; i++) {
        end +=
            sprintf(end, " %.*s=%.*s", TEXT(facts->params[i].name), TEXT(facts->params[i].value));
    }
    return MCAS_OK;
}

static int32_t visit(void *context, const mcas_ado_reference_t *reference) {
    run_t *run = context;
    say(run->work, "%.*s=%.*s@%" PRId64, TEXT(reference->key), TEXT(reference->value),
        reference->written_ns);
    return IS("first");
}

static mcas_status_t search(run_t *run) {
    const mcas_ado_work_t *work = run->work;
    const mcas_ado_reference_t *references;
    mcas_bytes_t key;
    uint64_t number = 0;
    if (IS("iterate") || IS("first")) {
        return mcas_ado_iterate(work, (int64_t)run->a, (int64_t)run->b, visit, run);
    }
    if (IS("find")) {
        return mcas_ado_find_key(work, WORD, run->a, &key, &number)
                   ?: say(work, "%.*s@%" PRIu64, TEXT(key), number);
    }
    mcas_status_t status =
        mcas_ado_get_references(work, (int64_t)run->a, (int64_t)run->b, &references, &number);
    for (uint64_t i = 0; i < number; i++) {
        visit(run, &references[i]);
    }
    return status;
}

static mcas_status_t fill(run_t *run, const mcas_buffer_t *room) {
    memcpy(room->data, run->word, room->length);
    return MCAS_OK;
}

static mcas_status_t heap_step(run_t *run) {
    const mcas_ado_work_t *work = run->work;
    mcas_bytes_t bytes;
    mcas_buffer_t room;
    uint64_t at;
    if (IS("heap"))
        return mcas_ado_heap_open(work, run->value, &run->heap);
    if (IS("heap-root"))
        return mcas_ado_heap_root(work, run->heap, &at) ?: say(work, "%" PRIu64, at);
    if (IS("heap-allocate-root"))
        return mcas_ado_heap_allocate_root(work, run->heap, run->a, &at)
                   ?: say(work, "%" PRIu64, at);
    if (IS("heap-ensure-root"))
        return mcas_ado_heap_ensure_root(work, run->heap, run->a, &at) ?: say(work, "%" PRIu64, at);
    if (IS("heap-allocate"))
        return mcas_ado_heap_allocate(work, run->heap, run->a, &at) ?: say(work, "%" PRIu64, at);
    if (IS("heap-free"))
        return mcas_ado_heap_free(work, run->heap, run->a);
    if (IS("heap-read"))
        return mcas_ado_heap_read(work, run->heap, run->a, run->b, &bytes)
                   ?: mcas_ado_respond(work, bytes.data, bytes.length);
    if (IS("heap-write"))
        return mcas_ado_heap_edit(work, run->heap, run->a, strlen(run->word), &room)
                   ?: fill(run, &room);
    if (IS("heap-commit"))
        return mcas_ado_heap_commit(work, run->heap);
    return mcas_ado_heap_rollback(work, run->heap);
}

static mcas_status_t value_step(run_t *run) {
    const mcas_ado_work_t *work = run->work;
    mcas_bytes_t bytes;
    mcas_buffer_t room;
    uint64_t number;
    if (IS("id"))
        return mcas_ado_memory_id(work, run->value, &number) ?: say(work, "%" PRIu64, number);
    if (IS("length"))
        return mcas_ado_length(work, run->value, &number) ?: say(work, "%" PRIu64, number);
    if (IS("read") || IS("all"))
        return mcas_ado_read(work, run->value, run->a, IS("all") ? MCAS_ADO_TO_END : run->b, &bytes)
                   ?: mcas_ado_respond(work, bytes.data, bytes.length);
    if (IS("write") || IS("replace"))
        return mcas_ado_edit(work, run->value, run->a,
                             IS("replace") ? MCAS_ADO_TO_END : strlen(run->word), &room)
                   ?: fill(run, &room);
    return mcas_ado_resize(work, run->value, run->a);
}

static mcas_status_t step(run_t *run) {
    const mcas_ado_work_t *work = run->work;
    const mcas_pool_info_t *pool;
    char text[LONGEST];
    if (IS("launched") || IS("event"))
        return say(work, "%s", IS("event") ? run->probe->event : run->probe->launched);
    if (IS("facts"))
        return say(work, "key=%.*s new=%u value=%d detached=%d", TEXT(work->key), work->new_root,
                   work->value != 0, work->detached != 0);
    if (IS("detached"))
        return run->value = work->detached, MCAS_OK;
    if (IS("erase-target"))
        return run->erase_target = 1, MCAS_OK;
    if (IS("fail"))
        return mcas_ado_fail(work, MCAS_E_PLUGIN_FAILED, run->word);
    if (IS("commit"))
        return mcas_ado_commit(work);
    if (IS("info"))
        return mcas_ado_get_pool_info(work, &pool)
                   ?: (describe(text, pool), say(work, "%s count=%" PRIu64 " used=%" PRIu64, text,
                                                 pool->count, pool->used));
    if (IS("create"))
        return mcas_ado_create_key(work, WORD, run->a, (uint32_t)run->b, &run->value);
    if (IS("open"))
        return mcas_ado_open_key(work, WORD, (uint32_t)run->a, &run->value);
    if (IS("erase"))
        return mcas_ado_erase_key(work, WORD);
    if (IS("unlock"))
        return mcas_ado_unlock_key(work, WORD);
    if (IS("allocate"))
        return mcas_ado_allocate_memory(work, run->a, &run->value);
    if (IS("open-memory"))
        return mcas_ado_open_memory(work, run->a, (uint32_t)run->b, &run->value);
    if (IS("free"))
        return mcas_ado_free_memory(work, run->a);
    if (IS("iterate") || IS("first") || IS("references") || IS("find"))
        return search(run);
    return strncmp(run->op, "heap", 4) == 0 ? heap_step(run) : value_step(run);
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    if (work->signal != MCAS_ADO_NO_SIGNAL) {
        fprintf(stderr, "c: signal %u %.*s %.*s value=%d\n", work->signal, TEXT(work->request),
                TEXT(work->key), work->value != 0);
        return MCAS_OK;
    }
    run_t run = {.probe = state, .work = work, .value = work->value};
    char script[8 * LONGEST];
    snprintf(script, sizeof script, "%.*s", TEXT(work->request));
    for (char *line = strtok(script, ";"); line; line = strtok(NULL, ";")) {
        int catches = line[0] == '?';
        sscanf(line + catches, "%255s %255s %" SCNu64 " %" SCNu64, run.op, run.word, &run.a,
               &run.b);
        mcas_status_t status = step(&run);
        if (status != MCAS_OK && !catches) {
            return status;
        }
        if (status != MCAS_OK) {
            say(work, "%d %s", status, mcas_ado_last_error(work));
        }
    }
    return run.erase_target ? MCAS_ADO_ERASE_TARGET : MCAS_OK;
}

static void cluster_event(void *state, const char *sender, const char *kind, const char *message) {
    snprintf(((probe_t *)state)->event, LONGEST, "%s,%s,%s", sender, kind, message);
}

static void pool_deleted(void *state) {
    fprintf(stderr, "c: deleted %s\n", ((probe_t *)state)->launched);
}

static void shut_down(void *state) {
    fprintf(stderr, "c: shutdown %s\n", ((probe_t *)state)->launched);
    free(state);
}

MCAS_ADO_PLUGIN(plugin) {
    plugin->launch = launch;
    plugin->do_work = do_work;
    plugin->cluster_event = cluster_event;
    plugin->pool_deleted = pool_deleted;
    plugin->shutdown = shut_down;
}

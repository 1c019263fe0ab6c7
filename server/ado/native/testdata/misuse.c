/* Makes the mistakes that C allows. The request's first letter chooses among them. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include <mcas_ado.h>

#define EXPECT(status, call)                                                                       \
    do {                                                                                           \
        if ((call) != (status)) {                                                                  \
            return mcas_ado_fail(work, MCAS_E_PLUGIN_FAILED, #call " did not give " #status);      \
        }                                                                                          \
    } while (0)
#define INVALID(call) EXPECT(MCAS_E_INVALID, call)

enum { THREADS = 4, RESPONSES_EACH = 100 };

static mcas_ado_work_t earlier;
static mcas_ado_heap_t earlier_heap;
static const mcas_ado_work_t *kept;

static mcas_bytes_t bytes;
static mcas_buffer_t room;
static uint64_t number;

static mcas_status_t pass_nulls(const mcas_ado_work_t *work) {
    const mcas_ado_reference_t *references;
    mcas_tensor_info_t tensor = {0};
    mcas_ado_heap_t heap;
    INVALID(mcas_ado_commit(NULL));
    INVALID(mcas_ado_fail(work, MCAS_E_INVALID, NULL));
    INVALID(mcas_ado_respond(work, NULL, 1));
    INVALID(mcas_ado_get_pool_info(work, NULL));
    INVALID(mcas_ado_create_key(work, "new", 3, 1, 0, NULL));
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_ado_open_key(work, "new", 3, 0, &number));
    INVALID(mcas_ado_open_key(work, NULL, 1, 0, &number));
    INVALID(mcas_ado_erase_key(work, NULL, 1));
    INVALID(mcas_ado_allocate_memory(work, 1, NULL));
    INVALID(mcas_ado_length(work, work->value, NULL));
    INVALID(mcas_ado_edit(work, work->value, 0, 0, NULL));
    INVALID(mcas_ado_stat_tensor(work, work->value, NULL, &number));
    INVALID(mcas_ado_stat_tensor(work, work->value, &tensor, &number));
    INVALID(mcas_ado_iterate(work, 0, 0, NULL, NULL));
    INVALID(mcas_ado_get_references(work, 0, 0, NULL, &number));
    INVALID(mcas_ado_get_references(work, 0, 0, &references, NULL));
    INVALID(mcas_ado_find_key(work, "next:", 5, 0, NULL, &number));
    INVALID(mcas_ado_find_key(work, "next:", 5, 0, &bytes, NULL));
    INVALID(mcas_ado_find_key(work, NULL, 5, 0, &bytes, &number));
    INVALID(mcas_ado_heap_open(work, work->value, NULL));
    EXPECT(MCAS_OK, mcas_ado_heap_open(work, work->value, &heap));
    INVALID(mcas_ado_heap_allocate(work, heap, 1, NULL));
    return mcas_ado_respond(work, NULL, 0);
}

static mcas_status_t pass_huge_numbers(const mcas_ado_work_t *work) {
    const uint64_t huge = UINT64_MAX - 1;
    mcas_ado_heap_t heap;
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_respond(work, "", huge));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_open_key(work, "", MCAS_MAX_KEY_LENGTH + 1, 0, &number));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_create_key(work, "new", 3, huge, 0, &number));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_allocate_memory(work, huge, &number));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_resize(work, work->value, huge));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_find_key(work, "", huge, 0, &bytes, &number));
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_ado_find_key(work, "next:", 5, huge, &bytes, &number));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_ado_read(work, work->value, huge, 4, &bytes));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_ado_read(work, work->value, 4097, MCAS_ADO_TO_END, &bytes));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_ado_edit(work, work->value, 4, huge, &room));
    INVALID(mcas_ado_open_key(work, "k", 1, UINT32_MAX, &number));
    EXPECT(MCAS_OK, mcas_ado_heap_open(work, work->value, &heap));
    EXPECT(MCAS_E_TOO_LARGE, mcas_ado_heap_allocate(work, heap, huge, &number));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_ado_heap_edit(work, heap, huge, huge, &room));
    return MCAS_OK;
}

static mcas_status_t use_bad_handles(const mcas_ado_work_t *work) {
    mcas_ado_heap_t heap, replaced;
    EXPECT(MCAS_OK, mcas_ado_heap_open(work, work->value, &replaced));
    EXPECT(MCAS_OK, mcas_ado_heap_open(work, work->value, &heap));
    INVALID(mcas_ado_heap_commit(work, replaced));
    INVALID(mcas_ado_heap_commit(work, earlier_heap));
    INVALID(mcas_ado_heap_commit(work, work->value));
    INVALID(mcas_ado_heap_commit(work, heap + 1));
    INVALID(mcas_ado_length(work, heap, &number));
    INVALID(mcas_ado_length(work, 0, &number));
    INVALID(mcas_ado_length(work, work->value + 1, &number));
    INVALID(mcas_ado_length(work, work->value - 1, &number));
    INVALID(mcas_ado_length(work, earlier.value, &number));
    INVALID(mcas_ado_respond(&earlier, "late", 4));
    EXPECT(0, strcmp(mcas_ado_last_error(&earlier), "the call has ended"));
    return MCAS_OK;
}

static void *respond_often(void *work) {
    for (int i = 0; i < RESPONSES_EACH; i++) {
        mcas_ado_respond(work, "thread", 6);
    }
    return NULL;
}

static mcas_status_t use_threads(const mcas_ado_work_t *work) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) {
        EXPECT(0, pthread_create(&threads[i], NULL, respond_often, (void *)work));
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }
    return MCAS_OK;
}

static mcas_status_t describe_tensor(const mcas_ado_work_t *work) {
    mcas_tensor_info_t info = {.struct_size = sizeof info};
    mcas_status_t status = mcas_ado_stat_tensor(work, work->value, &info, &number);
    if (status != MCAS_OK) {
        return status;
    }
    mcas_ado_respond(work, info.dtype, strlen(info.dtype));
    mcas_ado_respond(work, info.shape, info.rank * sizeof *info.shape);
    EXPECT(MCAS_OK, mcas_ado_read(work, work->value, number, info.length, &bytes));
    return mcas_ado_respond(work, bytes.data, bytes.length);
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    (void)state;
    switch (*(const char *)work->request.data) {
    case 'n':
        return pass_nulls(work);
    case 'h':
        return pass_huge_numbers(work);
    case 'k':
        earlier = *(kept = work);
        return mcas_ado_heap_open(work, work->value, &earlier_heap);
    case 'b':
        return use_bad_handles(work);
    case 't':
        return use_threads(work);
    case 'd':
        return describe_tensor(work);
    case 'p':
        return 70000;
    case 's':
        return MCAS_E_KEY_EXISTS;
    default:
        return *(volatile mcas_status_t *)state;
    }
}

static void shut_down(void *state) {
    (void)state;
    fprintf(stderr, "between calls: %d\n", mcas_ado_commit(kept));
}

MCAS_ADO_PLUGIN(plugin) {
    plugin->do_work = do_work;
    plugin->shutdown = shut_down;
}

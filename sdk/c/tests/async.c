/* Operations and completion queues, against a server that answers. */
#include "check.h"

#include <fcntl.h>
#include <poll.h>

static mcas_operation_t operation;

/* Waits for the latest operation, closes it, and returns its result. */
static mcas_result_t finish(mcas_status_t want) {
    mcas_result_t result = {.struct_size = sizeof result};
    EXPECT(want, mcas_wait_operation(operation, MCAS_WAIT_FOREVER));
    EXPECT(want, mcas_check_async_completion(operation));
    EXPECT(want, mcas_get_result(operation, &result));
    OK(mcas_close_operation(operation));
    return result;
}

static int readable(int descriptor) {
    struct pollfd wanted = {descriptor, POLLIN, 0};
    return poll(&wanted, 1, 0) == 1 && wanted.revents == POLLIN;
}

static void results_outlast_their_operations(void) {
    store_t store = open_store();
    char room[2];
    OK(mcas_async_put(store.pool, TEXT("k"), TEXT("value"), 0, &operation));
    CHECK(finish(MCAS_OK).memory == NULL);
    OK(mcas_async_get(store.pool, TEXT("k"), &operation));
    mcas_result_t result = finish(MCAS_OK);
    CHECK(result.length == 5 && strcmp(result.value, "value") == 0);
    mcas_free_memory(result.memory);

    OK(mcas_async_get_direct(store.pool, TEXT("k"), room, sizeof room, &operation));
    result = finish(MCAS_E_INSUFFICIENT_BUFFER);
    CHECK(result.length == 5 && result.memory == NULL);
    OK(mcas_async_get(store.pool, TEXT("none"), &operation));
    CHECK(finish(MCAS_E_KEY_NOT_FOUND).value == NULL);
    SAYS("key not found");

    mcas_item_t items[] = {item("none", NULL, 0), item("k", NULL, 0)};
    OK(mcas_async_get_many(store.pool, items, 2, &operation));
    result = finish(MCAS_OK);
    CHECK(result.count == 2 && result.items[0].status == MCAS_E_KEY_NOT_FOUND);
    CHECK(result.items[0].value == NULL && strcmp(result.items[1].value, "value") == 0);
    CHECK(items[1].status == 77 && items[1].value == NULL);
    mcas_free_memory(result.memory);
    OK(mcas_async_get_many(store.pool, NULL, 0, &operation));
    CHECK(finish(MCAS_OK).memory == NULL);
    close_store(store);
}

static void one_key_keeps_its_order(void) {
    enum { WRITES = 300 };
    store_t store = open_store();
    static char values[WRITES][8];
    mcas_operation_t writes[WRITES];
    for (int i = 0; i < WRITES; i++) {
        sprintf(values[i], "%d", i);
        OK(mcas_async_put(store.pool, TEXT("k"), TEXT(values[i]), 0, &writes[i]));
    }
    CHECK(holds(store.pool, "k", values[WRITES - 1]));
    for (int i = 0; i < WRITES; i++) {
        OK(mcas_wait_operation(writes[i], MCAS_WAIT_FOREVER));
        OK(mcas_close_operation(writes[i]));
    }
    close_store(store);
}

static void a_queue_reports_each_operation_once(void) {
    enum { READS = 100 };
    store_t store = open_store();
    mcas_queue_t queue;
    int32_t descriptor;
    mcas_operation_t reads[READS];
    mcas_completion_t completions[7];
    char rooms[READS][4];
    uint64_t count = 77;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("abc"), 0));
    OK(mcas_open_queue(&queue, &descriptor));
    OK(mcas_take_completions(queue, completions, 1, 5, &count));
    CHECK(count == 0 && !readable(descriptor));
    for (uint64_t i = 0; i < READS; i++) {
        OK(mcas_async_get_direct(store.pool, TEXT(i % 2 ? "k" : "none"), rooms[i], 4, &reads[i]));
        OK(mcas_watch_operation(queue, reads[i], i));
    }
    EVENTUALLY(readable(descriptor));
    for (uint64_t taken = 0; taken < READS; taken += count) {
        OK(mcas_take_completions(queue, completions, COUNT(completions), MCAS_WAIT_FOREVER,
                                 &count));
        CHECK(count > 0 && count <= COUNT(completions));
        for (const mcas_completion_t *one = completions; one < completions + count; one++) {
            CHECK(one->operation == reads[one->tag] && one->length == one->tag % 2 * 3);
            CHECK(one->status == (one->tag % 2 ? MCAS_OK : MCAS_E_KEY_NOT_FOUND));
            OK(mcas_close_operation(one->operation));
        }
    }
    CHECK(!readable(descriptor));

    OK(mcas_async_erase(store.pool, TEXT("k"), &operation));
    OK(mcas_wait_operation(operation, MCAS_WAIT_FOREVER));
    OK(mcas_watch_operation(queue, operation, UINT64_MAX));
    OK(mcas_close_operation(operation));
    OK(mcas_take_completions(queue, completions, 2, 0, &count));
    CHECK(count == 1 && completions[0].tag == UINT64_MAX);
    OK(mcas_close_queue(queue));
    CHECK(fcntl(descriptor, F_GETFD) == -1);
    close_store(store);
}

static mcas_queue_t shared_queue;
static int32_t shared_descriptor;

static void use_own_queue(void) {
    mcas_completion_t completion;
    mcas_result_t result = {.struct_size = sizeof result, .memory = &result};
    mcas_queue_t queue;
    uint64_t count;
    CHECK(fcntl(shared_descriptor, F_GETFD) == -1);
    EXPECT(MCAS_E_FORKED, mcas_take_completions(shared_queue, &completion, 1, 0, &count));
    EXPECT(MCAS_E_FORKED, mcas_close_queue(shared_queue));
    EXPECT(MCAS_E_FORKED, mcas_get_result(operation, &result));
    CHECK(result.memory == NULL);
    OK(mcas_open_queue(&queue, &shared_descriptor));
    EXPECT(MCAS_E_FORKED, mcas_watch_operation(queue, operation, 0));
    EXPECT(MCAS_E_FORKED, mcas_close_operation(operation));
    OK(mcas_async_erase(open_store().pool, TEXT("k"), &operation));
    EXPECT(MCAS_E_FORKED, mcas_watch_operation(shared_queue, operation, 0));
    OK(mcas_watch_operation(queue, operation, 2));
    OK(mcas_take_completions(queue, &completion, 1, MCAS_WAIT_FOREVER, &count));
    CHECK(count == 1 && completion.tag == 2 && completion.status == MCAS_OK);
}

static void a_child_leaves_the_queue_alone(void) {
    mcas_completion_t completions[2];
    uint64_t count;
    OK(mcas_open_queue(&shared_queue, &shared_descriptor));
    OK(mcas_async_put(open_store().pool, TEXT("k"), TEXT("v"), 0, &operation));
    OK(mcas_watch_operation(shared_queue, operation, 1));
    EVENTUALLY(readable(shared_descriptor));
    CHECK(fate(start_child(use_own_queue)) == 0);
    CHECK(readable(shared_descriptor));
    OK(mcas_take_completions(shared_queue, completions, 2, 0, &count));
    CHECK(count == 1 && completions[0].tag == 1 && !readable(shared_descriptor));
}

static int waiting;

static int32_t note_waiting(void *unused) {
    (void)unused;
    STORE(waiting, 1);
    return 0;
}

static void *wait_on_queue(void *unused) {
    mcas_completion_t completion;
    uint64_t count;
    OK(mcas_set_interrupt_check(note_waiting, NULL));
    EXPECT(MCAS_E_CANCELED,
           mcas_take_completions(shared_queue, &completion, 1, MCAS_WAIT_FOREVER, &count));
    return unused;
}

static void closing_a_queue_ends_its_waits(void) {
    OK(mcas_open_queue(&shared_queue, &shared_descriptor));
    pthread_t thread = start_thread(wait_on_queue, NULL);
    EVENTUALLY(LOAD(waiting));
    OK(mcas_close_queue(shared_queue));
    pthread_join(thread, NULL);
}

static void bad_starts_are_errors(void) {
    store_t store = open_store();
    mcas_item_t no_key = {NULL, 1, NULL, 0, 0, 0};
    mcas_invocation_t no_request = {.request_length = 1};
    operation = 77;
    EXPECT(MCAS_E_INVALID, mcas_async_put(store.pool, TEXT("k"), TEXT("v"), 0, NULL));
    EXPECT(MCAS_E_INVALID, mcas_async_put(store.pool, NULL, 1, TEXT("v"), 0, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_put(store.pool, TEXT("k"), NULL, 1, 0, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_put(store.client, TEXT("k"), TEXT("v"), 0, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_get_scatter(store.pool, TEXT("k"), NULL, 1, &operation));
    EXPECT(MCAS_E_INVALID,
           mcas_async_get_tensor(store.pool, TEXT("k"), NULL, NULL, 0, NULL, 0, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_erase_many(store.pool, NULL, 1, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_erase_many(store.pool, &no_key, 1, &operation));
    EXPECT(MCAS_E_INVALID, mcas_async_invoke_ado_many(store.pool, &no_request, 1, 0, &operation));
    EXPECT(MCAS_E_TOO_LARGE,
           mcas_async_put_many(store.pool, &no_key, MCAS_MAX_BATCH_ITEMS + 1, 0, &operation));
    CHECK(operation == 77 && !holds(store.pool, "k", "v"));

    /* Input past a limit is refused unread. */
    OK(mcas_async_get(store.pool, "k", UINT64_C(1) << 40, &operation));
    finish(MCAS_E_TOO_LARGE);
    OK(mcas_async_invoke_ado(store.pool, TEXT("k"), "r", UINT64_C(1) << 39, 0, 0, &operation));
    finish(MCAS_E_TOO_LARGE);
    close_store(store);
    EXPECT(MCAS_E_INVALID, mcas_async_get(store.pool, TEXT("k"), &operation));
}

static void bad_handles_are_errors(void) {
    store_t store = open_store();
    mcas_queue_t queue;
    int32_t descriptor;
    mcas_completion_t completion;
    mcas_result_t result = {0};
    uint64_t count;
    EXPECT(MCAS_E_INVALID, mcas_open_queue(NULL, &descriptor));
    EXPECT(MCAS_E_INVALID, mcas_open_queue(&queue, NULL));
    OK(mcas_open_queue(&queue, &descriptor));
    OK(mcas_async_put(store.pool, TEXT("k"), TEXT("v"), 0, &operation));
    EXPECT(MCAS_E_INVALID, mcas_get_result(operation, NULL));
    EXPECT(MCAS_E_INVALID, mcas_get_result(operation, &result));
    SAYS("struct_size");
    EXPECT(MCAS_E_INVALID, mcas_watch_operation(operation, queue, 0));
    SAYS("is an operation handle, not a queue handle");
    OK(mcas_watch_operation(queue, operation, 0));
    EXPECT(MCAS_E_INVALID, mcas_watch_operation(queue, operation, 0));
    EXPECT(MCAS_E_INVALID, mcas_take_completions(queue, NULL, 1, 0, &count));
    EXPECT(MCAS_E_INVALID, mcas_take_completions(queue, &completion, 0, 0, &count));
    EXPECT(MCAS_E_INVALID, mcas_take_completions(queue, &completion, 1, 0, NULL));
    OK(mcas_close_queue(queue));
    result = finish(MCAS_OK);

    const uint64_t wrong[] = {0, 1, UINT64_MAX, store.pool, operation, queue};
    for (size_t i = 0; i < COUNT(wrong); i++) {
        EXPECT(MCAS_E_INVALID, mcas_check_async_completion(wrong[i]));
        EXPECT(MCAS_E_INVALID, mcas_wait_operation(wrong[i], MCAS_WAIT_FOREVER));
        EXPECT(MCAS_E_INVALID, mcas_get_result(wrong[i], &result));
        EXPECT(MCAS_E_INVALID, mcas_cancel_operation(wrong[i]));
        EXPECT(MCAS_E_INVALID, mcas_close_operation(wrong[i]));
        EXPECT(MCAS_E_INVALID, mcas_watch_operation(wrong[i], wrong[i], 0));
        EXPECT(MCAS_E_INVALID, mcas_take_completions(wrong[i], &completion, 1, 1, &count));
        EXPECT(MCAS_E_INVALID, mcas_close_queue(wrong[i]));
        EXPECT(MCAS_E_INVALID, mcas_release_view(wrong[i]));
    }
}

static void a_released_view_stays_mapped(void) {
    store_t store = open_store();
    mcas_view_t view;
    const void *value;
    uint64_t length;
    static char old[4 << 20]; /* A write to a small value would not wait. */
    OK(mcas_put(store.pool, TEXT("k"), old, sizeof old, 0));
    OK(mcas_open_view(store.pool, TEXT("k"), &view, &value, &length));
    OK(mcas_release_view(view));
    EXPECT(MCAS_E_INVALID, mcas_release_view(view));
    OK(mcas_put_direct_offset(store.pool, TEXT("k"), 0, TEXT("new"))); /* An open view blocks it. */
    OK(mcas_close_pool(store.pool));
    OK(mcas_delete_pool(store.client, TEXT("test")));
    OK(mcas_disconnect(store.client));
    char first = *(const volatile char *)value;
    CHECK(first == 'n' || first == '\0');
    OK(mcas_close_view(view));
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(results_outlast_their_operations),
                            CASE(one_key_keeps_its_order),
                            CASE(a_queue_reports_each_operation_once),
                            CASE(a_child_leaves_the_queue_alone),
                            CASE(closing_a_queue_ends_its_waits),
                            CASE(bad_starts_are_errors),
                            CASE(bad_handles_are_errors),
                            CASE(a_released_view_stays_mapped)};
    return run_case(argc, argv, cases, COUNT(cases));
}

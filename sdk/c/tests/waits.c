/* Calls that cannot finish, because the server stands still or is gone: cancellation and
 * interruption. */
#include "check.h"

#include <sys/mman.h>

static store_t store;
static pthread_t main_thread;
static int checks;

/* Lets a call go on once, and then ends it. */
static int32_t stop_at_second(void *context) {
    CHECK(context == &checks && pthread_equal(pthread_self(), main_thread));
    return ++checks == 2;
}

#define INTERRUPTED(status, call) (checks = 0, EXPECT(status, call), CHECK(checks == 2))

static void begin(void) {
    const mcas_connect_options_t patient = {.struct_size = sizeof patient, .timeout_ms = 100000};
    OK(mcas_connect(address, &patient, &store.client));
    OK(mcas_create_pool(store.client, TEXT("test"), 32 * MIB, 0, 0, &store.pool));
    OK(mcas_put(store.pool, TEXT("k"), TEXT("old"), 0));
    main_thread = pthread_self();
}

static void *read_without_a_check(void *unused) {
    CHECK(holds(store.pool, "other", "v"));
    return unused;
}

static void every_wait_can_be_interrupted(void) {
    mcas_client_t client;
    mcas_operation_t operation;
    mcas_queue_t queue;
    mcas_completion_t completion;
    int32_t descriptor, exists;
    uint64_t count;
    begin();
    OK(mcas_put(store.pool, TEXT("other"), TEXT("v"), 0));
    ask("pause");
    OK(mcas_set_interrupt_check(stop_at_second, &checks));
    INTERRUPTED(MCAS_E_CANCELED, mcas_put(store.pool, TEXT("sent"), TEXT("v"), 0));
    CHECK(mcas_last_error_may_have_been_applied());
    INTERRUPTED(MCAS_E_CANCELED, mcas_connect(address, NULL, &client));

    OK(mcas_async_put(store.pool, TEXT("k"), TEXT("new"), 0, &operation));
    INTERRUPTED(MCAS_E_CANCELED, mcas_erase(store.pool, TEXT("k"))); /* behind the operation */
    CHECK(!mcas_last_error_may_have_been_applied());
    INTERRUPTED(MCAS_E_BUSY, mcas_wait_operation(operation, MCAS_WAIT_FOREVER));
    OK(mcas_open_queue(&queue, &descriptor));
    INTERRUPTED(MCAS_OK, mcas_take_completions(queue, &completion, 1, MCAS_WAIT_FOREVER, &count));
    CHECK(count == 0);

    pthread_t readers[70]; /* more than a client has connections */
    for (size_t i = 0; i < COUNT(readers); i++) {
        readers[i] = start_thread(read_without_a_check, NULL);
    }
    sleep_ms(50);
    INTERRUPTED(MCAS_E_CANCELED, mcas_exists(store.pool, TEXT("other"), &exists));
    OK(mcas_set_interrupt_check(NULL, NULL));
    ask("resume");
    for (size_t i = 0; i < COUNT(readers); i++) {
        pthread_join(readers[i], NULL);
    }
    OK(mcas_wait_operation(operation, MCAS_WAIT_FOREVER));
    CHECK(holds(store.pool, "k", "new"));

    ask("kill");
    OK(mcas_set_interrupt_check(stop_at_second, &checks));
    INTERRUPTED(MCAS_E_CANCELED, mcas_exists(store.pool, TEXT("k"), &exists)); /* backing off */
}

static int32_t disconnect(void *unused) {
    (void)unused;
    OK(mcas_set_interrupt_check(NULL, NULL));
    OK(mcas_disconnect(store.client));
    return 0;
}

/* The second call is connecting, and so holds what a disconnection waits for. */
static void a_check_may_disconnect(void) {
    uint64_t count;
    begin();
    ask("pause");
    OK(mcas_set_interrupt_check(stop_at_second, &checks));
    INTERRUPTED(MCAS_E_CANCELED, mcas_count(store.pool, &count));
    OK(mcas_set_interrupt_check(disconnect, NULL));
    EXPECT(MCAS_E_CANCELED, mcas_count(store.pool, &count));
    SAYS("closed during the call");
}

static void the_start_copies_all_but_values(void) {
    char key[] = "k", dtype[] = "int8";
    int64_t shape[] = {3};
    mcas_bytes_t parts[] = {{"a", 1}, {"bc", 2}};
    mcas_item_t items[] = {item(key, "item", 4)};
    mcas_operation_t blocker, later[4];
    char room[3];
    begin();
    ask("pause");
    OK(mcas_async_erase(store.pool, TEXT(key), &blocker));
    OK(mcas_async_put_many(store.pool, items, 1, MCAS_DONT_STOMP, &later[0]));
    OK(mcas_async_put_tensor(store.pool, TEXT(key), dtype, shape, 1, TEXT("xyz"), 0, &later[1]));
    OK(mcas_async_get_tensor(store.pool, TEXT(key), dtype, shape, 1, room, 3, &later[2]));
    OK(mcas_async_put_gather(store.pool, TEXT(key), parts, 2, 0, &later[3]));
    key[0] = dtype[0] = '?';
    shape[0] = -1;
    memset(parts, 0xff, sizeof parts);
    memset(items, 0xff, sizeof items);
    ask("resume");
    for (size_t i = 0; i < COUNT(later); i++) {
        OK(mcas_wait_operation(later[i], MCAS_WAIT_FOREVER));
    }
    CHECK(memcmp(room, "xyz", 3) == 0 && holds(store.pool, "k", "abc"));
}

static void cancel_and_close(void) {
    mcas_operation_t write, read, last;
    mcas_result_t result = {.struct_size = sizeof result};
    mcas_item_t one = item("k", NULL, 0);
    char *page = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    begin();
    ask("pause");
    OK(mcas_async_get_direct(store.pool, TEXT("k"), page, 4096, &read));
    OK(mcas_async_erase_many(store.pool, &one, 1, &write));
    EXPECT(MCAS_E_BUSY, mcas_wait_operation(read, 20));
    EXPECT(MCAS_E_BUSY, mcas_check_async_completion(read));
    EXPECT(MCAS_E_BUSY, mcas_get_result(write, &result));
    OK(mcas_cancel_operation(write));
    EXPECT(MCAS_E_CANCELED, mcas_wait_operation(write, MCAS_WAIT_FOREVER));
    EXPECT(MCAS_E_CANCELED, mcas_get_result(write, &result));
    CHECK(result.items[0].status == MCAS_E_CANCELED && !result.items[0].may_have_been_applied);
    OK(mcas_close_operation(read));
    CHECK(mprotect(page, 4096, PROT_READ) == 0);
    ask("resume");
    CHECK(holds(store.pool, "k", "old") && page[0] == '\0');

    ask("pause");
    OK(mcas_async_get(store.pool, TEXT("k"), &last));
    OK(mcas_disconnect(store.client));
    EXPECT(MCAS_E_CANCELED, mcas_wait_operation(last, MCAS_WAIT_FOREVER));
    OK(mcas_close_operation(last));
}

static mcas_operation_t awaited;

static int32_t count_check(void *unused) {
    (void)unused;
    INCREMENT(checks);
    return 0;
}

static void *await_cancellation(void *unused) {
    OK(mcas_set_interrupt_check(count_check, NULL));
    EXPECT(MCAS_E_CANCELED, mcas_wait_operation(awaited, MCAS_WAIT_FOREVER));
    return unused;
}

static void closing_an_operation_ends_its_waits(void) {
    begin();
    ask("pause");
    OK(mcas_async_get(store.pool, TEXT("k"), &awaited));
    pthread_t waiter = start_thread(await_cancellation, NULL);
    EVENTUALLY(LOAD(checks) > 0);
    OK(mcas_close_operation(awaited));
    pthread_join(waiter, NULL);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(every_wait_can_be_interrupted), CASE(a_check_may_disconnect),
                            CASE(the_start_copies_all_but_values), CASE(cancel_and_close),
                            CASE(closing_an_operation_ends_its_waits)};
    return run_case(argc, argv, cases, COUNT(cases));
}

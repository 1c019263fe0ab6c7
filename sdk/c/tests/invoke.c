/* Invocations, on a shard whose plugins are echo.c, passthru and echo.c again. */
#include "check.h"

static mcas_response_t *responses;
static uint64_t count;

static void check_echoes(const mcas_response_t *echoes, uint64_t how_many, const void *request,
                         uint64_t length) {
    CHECK(how_many == 2 && echoes[0].layer == 0 && echoes[1].layer == 2);
    for (const mcas_response_t *one = echoes; one < echoes + how_many; one++) {
        CHECK(one->length == length && memcmp(one->data, request, length) == 0);
        CHECK((uintptr_t)one->data % 8 == 0 && ((const char *)one->data)[length] == '\0');
    }
}

static mcas_invocation_t invocation(const char *request) {
    return (mcas_invocation_t){TEXT("k"), TEXT(request), 1, (const void *)request, 77, 77, 77};
}

static mcas_result_t finish(mcas_operation_t operation, mcas_status_t want) {
    mcas_result_t result = {.struct_size = sizeof result};
    EXPECT(want, mcas_wait_operation(operation, MCAS_WAIT_FOREVER));
    EXPECT(want, mcas_get_result(operation, &result));
    OK(mcas_close_operation(operation));
    return result;
}

static void responses_are_one_block(void) {
    store_t store = open_store();
    const uint64_t lengths[] = {0, 1, 8, 20000, MIB + 1};
    mcas_operation_t operation;
    for (size_t i = 0; i < COUNT(lengths); i++) {
        unsigned char *request = pattern(lengths[i]);
        OK(mcas_invoke_put_ado(store.pool, TEXT("k"), request, lengths[i], TEXT("v"), 0, 0,
                               &responses, &count));
        check_echoes(responses, count, request, lengths[i]);
        mcas_free_memory(responses);

        unsigned char *brief = pattern(lengths[i]);
        OK(mcas_async_invoke_ado(store.pool, TEXT("k"), brief, lengths[i], 0, 0, &operation));
        memset(brief, 0, lengths[i]);
        free(brief);
        mcas_result_t result = finish(operation, MCAS_OK);
        check_echoes(result.responses, result.count, request, lengths[i]);
        mcas_free_memory(result.memory);
        free(request);
    }
    OK(mcas_invoke_ado(store.pool, TEXT("k"), TEXT("silence"), 0, 0, &responses, &count));
    CHECK(responses == NULL && count == 0 && holds(store.pool, "k", "v"));
    close_store(store);
}

static void check_batch(const mcas_invocation_t *calls) {
    SAYS("as requested");
    check_echoes(calls[0].responses, calls[0].response_count, TEXT("first"));
    CHECK(calls[0].status == MCAS_OK && !calls[0].may_have_been_applied);
    CHECK(calls[1].status == MCAS_E_PLUGIN_FAILED && calls[1].responses == NULL);
    CHECK(calls[2].status == MCAS_OK && calls[2].responses == NULL && calls[2].response_count == 0);
    check_echoes(calls[3].responses, calls[3].response_count, TEXT("last"));
}

static void batches(void) {
    store_t store = open_store();
    mcas_invocation_t calls[] = {invocation("first"), invocation("fail"), invocation("silence"),
                                 invocation("last")};
    mcas_operation_t operation;
    void *memory;
    OK(mcas_async_invoke_ado_many(store.pool, calls, 4, 0, &operation));
    mcas_result_t result = finish(operation, MCAS_OK);
    check_batch(result.invocations);
    mcas_free_memory(result.memory);
    OK(mcas_invoke_ado_many(store.pool, calls, 4, 0, &memory));
    check_batch(calls);
    mcas_free_memory(memory);
    OK(mcas_invoke_ado_many(store.pool, &calls[2], 1, 0, &memory));
    CHECK(memory == NULL);
    close_store(store);

    memory = calls;
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado_many(store.pool, calls, 4, 0, &memory));
    CHECK(memory == NULL && calls[3].status == MCAS_E_INVALID && calls[3].responses == NULL);
}

static void failures(void) {
    store_t store = open_store();
    mcas_pool_t pool = store.pool;
    mcas_operation_t operation;
    void *memory;
    count = 77;
    OK(mcas_async_invoke_ado(pool, TEXT("k"), TEXT("fail"), 1, 0, &operation));
    CHECK(finish(operation, MCAS_E_PLUGIN_FAILED).memory == NULL);
    SAYS("as requested");
    EXPECT(MCAS_E_PLUGIN_CRASHED,
           mcas_invoke_ado(pool, TEXT("k"), TEXT("crash"), 1, 0, &responses, &count));
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado(pool, TEXT("k"), TEXT("r"), 1, 0, NULL, &count));
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado(pool, TEXT("k"), NULL, 1, 1, 0, &responses, &count));
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado(pool, TEXT("k"), TEXT("r"), 1, 128, &responses, &count));
    EXPECT(MCAS_E_TOO_LARGE,
           mcas_invoke_ado(pool, TEXT("k"), TEXT("r"), UINT64_MAX, 0, &responses, &count));
    EXPECT(MCAS_E_TOO_LARGE, mcas_invoke_ado(pool, TEXT("k"), "r", MCAS_MAX_ADO_REQUEST_LENGTH + 1,
                                             1, 0, &responses, &count));
    EXPECT(MCAS_E_INVALID,
           mcas_invoke_put_ado(pool, TEXT("k"), TEXT("r"), NULL, 1, 0, 0, &responses, &count));
    EXPECT(MCAS_E_INVALID,
           mcas_invoke_put_ado(pool, TEXT("k"), TEXT("r"), TEXT("v"), 0, 0, &responses, NULL));
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado_many(pool, NULL, 1, 0, &memory));
    EXPECT(MCAS_E_INVALID, mcas_invoke_ado_many(pool, NULL, 0, 0, NULL));
    CHECK(count == 77);
    OK(mcas_count(pool, &count));
    CHECK(count == 0);
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(responses_are_one_block), CASE(batches), CASE(failures)};
    return run_case(argc, argv, cases, COUNT(cases));
}

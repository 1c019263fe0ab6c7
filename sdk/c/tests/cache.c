/* Cache pools. internal/conformance has the results that do not depend on time or on room. */
#include "check.h"

#define HOUR_MS 3600000

static store_t open_cache(void) {
    store_t store;
    OK(mcas_connect(address, NULL, &store.client));
    OK(mcas_create_pool(store.client, TEXT("cache"), 32 * MIB, 0, MCAS_EVICT, &store.pool));
    return store;
}

static int has(mcas_pool_t pool, const char *key) {
    int32_t exists;
    OK(mcas_exists(pool, TEXT(key), &exists));
    return exists;
}

static mcas_key_info_t stat_of(mcas_pool_t pool, const char *key) {
    mcas_key_info_t info = {.struct_size = sizeof info};
    OK(mcas_stat(pool, TEXT(key), &info));
    return info;
}

static int64_t hours_left(mcas_pool_t pool, const char *key) {
    return (stat_of(pool, key).expires_ns / 1000000000 - time(NULL) + 1800) / 3600;
}

static uint64_t counter(mcas_client_t client, const char *name) {
    mcas_counter_t *counters;
    uint64_t count, i = 0;
    OK(mcas_get_statistics(client, &counters, &count));
    while (strcmp(counters[i].name, name) != 0) {
        CHECK(++i < count);
    }
    uint64_t value = counters[i].value;
    mcas_free_memory(counters);
    return value;
}

static void eviction_spares_pins_uses_and_views(void) {
    store_t store = open_cache();
    unsigned char *value = pattern(MIB + 64);
    const char *names[] = {"pinned", "counted", "viewed", "idle"};
    for (size_t i = 0; i < COUNT(names); i++) {
        OK(mcas_put(store.pool, TEXT(names[i]), value, MIB, 0));
    }
    mcas_view_t view;
    const void *viewed;
    uint64_t length, leading;
    OK(mcas_pin(store.pool, TEXT("pinned")));
    OK(mcas_open_view(store.pool, TEXT("viewed"), &view, &viewed, &length));
    for (uint64_t i = 1; i <= 48; i++) {
        OK(mcas_put(store.pool, &i, sizeof i, value + i, MIB, 0));
        OK(mcas_count_leading(store.pool, &(mcas_bytes_t){TEXT("counted")}, 1, &leading));
        CHECK(leading == 1);
    }
    CHECK(stat_of(store.pool, "pinned").pinned == 1 && !has(store.pool, "idle"));
    CHECK(memcmp(viewed, value, MIB) == 0 && counter(store.client, "evicted_count") >= 20);
    OK(mcas_close_view(view));
    free(value);
    close_store(store);
}

static void keys_expire(void) {
    store_t store = open_cache();
    OK(mcas_put(store.pool, TEXT("brief"), TEXT("v"), MCAS_TTL_MS(1)));
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), MCAS_TTL_MS(0)));
    CHECK(stat_of(store.pool, "k").expires_ns == 0);
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), MCAS_TTL_MS(UINT64_C(2000) * HOUR_MS)));
    CHECK(hours_left(store.pool, "k") == 2000); /* more milliseconds than 32 bits hold */
    EVENTUALLY(counter(store.client, "expired_count") == 1);
    CHECK(!has(store.pool, "brief") && has(store.pool, "k"));
    close_store(store);
}

static void the_longest_times_do_not_wrap_around(void) {
    store_t store = open_cache();
    const int64_t century = 100 * 365 * 24;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), MCAS_TTL_MS(MCAS_MAX_TTL_MS)));
    EXPECT(MCAS_E_INVALID,
           mcas_put(store.pool, TEXT("k"), TEXT("w"), MCAS_TTL_MS(MCAS_MAX_TTL_MS + 1)));
    CHECK(hours_left(store.pool, "k") >= century);
    OK(mcas_set_ttl(store.pool, TEXT("k"), HOUR_MS));
    EXPECT(MCAS_E_INVALID, mcas_set_ttl(store.pool, TEXT("k"), UINT64_MAX));
    CHECK(hours_left(store.pool, "k") == 1);
    close_store(store);
}

static void a_start_copies_its_keys(void) {
    store_t store = open_cache();
    char *key = strdup("k");
    mcas_bytes_t *keys = calloc(3, sizeof *keys);
    keys[0] = keys[1] = (mcas_bytes_t){key, 1};
    mcas_operation_t operations[4];
    OK(mcas_async_put(store.pool, key, 1, TEXT("v"), 0, &operations[0]));
    OK(mcas_async_pin(store.pool, key, 1, &operations[1]));
    OK(mcas_async_set_ttl(store.pool, key, 1, HOUR_MS, &operations[2]));
    OK(mcas_async_count_leading(store.pool, keys, 3, &operations[3]));
    STORE(*key, 'x');
    free(key);
    free(keys);

    mcas_queue_t queue;
    mcas_completion_t done;
    int32_t descriptor;
    uint64_t count;
    OK(mcas_open_queue(&queue, &descriptor));
    OK(mcas_watch_operation(queue, operations[3], 0));
    OK(mcas_take_completions(queue, &done, 1, MCAS_WAIT_FOREVER, &count));
    CHECK(count == 1 && done.status == MCAS_OK && done.length == 2);
    CHECK(stat_of(store.pool, "k").pinned == 1 && hours_left(store.pool, "k") == 1);
    for (size_t i = 0; i < COUNT(operations); i++) {
        OK(mcas_wait_operation(operations[i], MCAS_WAIT_FOREVER));
        OK(mcas_close_operation(operations[i]));
    }
    OK(mcas_close_queue(queue));
    close_store(store);
}

static void bad_arguments(void) {
    store_t store = open_cache();
    mcas_bytes_t null_key = {NULL, 1};
    uint64_t out;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
    EXPECT(MCAS_E_INVALID, mcas_rename(store.pool, TEXT("k"), TEXT("l"), MCAS_TTL_MS(65536)));
    EXPECT(MCAS_E_INVALID, mcas_put(store.pool, TEXT("k"), TEXT("w"), MCAS_EVICT));
    EXPECT(MCAS_E_INVALID, mcas_open_pool(store.client, TEXT("cache"), MCAS_EVICT, &out));
    EXPECT(MCAS_E_INVALID, mcas_count_leading(store.pool, NULL, 0, NULL));
    EXPECT(MCAS_E_INVALID, mcas_count_leading(store.pool, NULL, 1, &out));
    EXPECT(MCAS_E_INVALID, mcas_count_leading(store.pool, &null_key, 1, &out));
    EXPECT(MCAS_E_INVALID, mcas_async_count_leading(store.pool, &null_key, 1, &out));
    EXPECT(MCAS_E_TOO_LARGE,
           mcas_count_leading(store.pool, &null_key, MCAS_MAX_BATCH_ITEMS + 1, &out));
    CHECK(holds(store.pool, "k", "v"));
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(eviction_spares_pins_uses_and_views), CASE(keys_expire),
                            CASE(the_longest_times_do_not_wrap_around),
                            CASE(a_start_copies_its_keys), CASE(bad_arguments)};
    return run_case(argc, argv, cases, COUNT(cases));
}

/* Pools over several shards. The address is a list of three, and "kill" ends the last. */
#include "check.h"

enum { KEYS = 60 };

/* Connects to the shards with these numbers, in this order. */
static mcas_client_t connect_to(const char *numbers) {
    char shards[3][100], list[400] = "";
    CHECK(sscanf(address, "%99[^,],%99[^,],%99s", shards[0], shards[1], shards[2]) == 3);
    for (; *numbers != '\0'; numbers++) {
        strcat(strcat(list, shards[*numbers - '0']), numbers[1] != '\0' ? "," : "");
    }
    mcas_client_t client;
    OK(mcas_connect(list, &(mcas_connect_options_t){sizeof(mcas_connect_options_t), 20000, NULL},
                    &client));
    return client;
}

static store_t open_on(const char *numbers) {
    store_t store = {connect_to(numbers), 0};
    OK(mcas_open_pool(store.client, TEXT("spread"), 0, &store.pool));
    return store;
}

static const char *name_of(int number) {
    static char names[KEYS][16];
    sprintf(names[number], "key %d", number);
    return names[number];
}

static store_t fill(uint32_t flags, const mcas_pool_options_t *options) {
    store_t store = {connect_to("012"), 0};
    OK(mcas_create_pool_with(store.client, TEXT("spread"), 1, 0, flags, options, &store.pool));
    for (int i = 0; i < KEYS; i++) {
        OK(mcas_put(store.pool, TEXT(name_of(i)), TEXT(name_of(i)), 0));
    }
    return store;
}

static int held(mcas_pool_t pool) {
    int count = 0;
    for (int i = 0; i < KEYS; i++) {
        count += holds(pool, name_of(i), name_of(i));
    }
    return count;
}

static uint64_t partitions_of(mcas_pool_t pool) {
    mcas_pool_info_t *info;
    OK(mcas_get_pool_info(pool, &info));
    uint64_t partitions = info->partitions;
    CHECK(info->count == KEYS && info->replicas == 0 && info->size == partitions * 32 * MIB);
    mcas_free_memory(info);
    return partitions;
}

static void the_order_of_addresses_is_free(void) {
    close_store(fill(0, NULL));
    store_t store = open_on("201");
    CHECK(partitions_of(store.pool) == 3 && held(store.pool) == KEYS);
    close_store(store);

    int total = 0;
    for (const char *const *one = (const char *[]){"0", "1", "2", NULL}; *one != NULL; one++) {
        store = open_on(*one);
        int share = held(store.pool);
        CHECK(share > 0 && share < KEYS);
        EXPECT(MCAS_E_UNREACHABLE, mcas_count(store.pool, &(uint64_t){0}));
        total += share;
        close_store(store);
    }
    CHECK(total == KEYS);
}

static store_t inherited;

static void use_in_a_child(void) {
    EXPECT(MCAS_E_FORKED, mcas_pin(inherited.pool, TEXT("k")));
    store_t store = open_on("120");
    CHECK(held(store.pool) == KEYS);
    OK(mcas_put(store.pool, TEXT("child"), TEXT("was here"), 0));
    close_store(store);
}

static void a_child_connects_anew(void) {
    inherited = fill(0, NULL);
    CHECK(fate(start_child(use_in_a_child)) == 0);
    CHECK(holds(inherited.pool, "child", "was here") && held(inherited.pool) == KEYS);
    close_store(inherited);
}

static void a_cache_misses_what_a_dead_shard_had(void) {
    store_t store = fill(MCAS_EVICT, NULL);
    ask("kill");
    int left = 0;
    for (int i = 0; i < KEYS; i++) {
        char buffer[16];
        OK(mcas_put(store.pool, TEXT(name_of(i)), TEXT("new"), MCAS_TTL_MS(3600000)));
        mcas_status_t status =
            mcas_get_into(store.pool, TEXT(name_of(i)), buffer, sizeof buffer, &(uint64_t){0});
        CHECK(status == MCAS_OK || status == MCAS_E_KEY_NOT_FOUND);
        left += status == MCAS_OK;
    }
    CHECK(left > 0 && left < KEYS);
    close_store(store);
}

static void options_are_checked(void) {
    struct {
        mcas_pool_options_t known;
        uint64_t later;
    } options = {{sizeof options, 5, 1, 1}, 0};
    store_t store = fill(0, &options.known);
    CHECK(partitions_of(store.pool) == 5);

    mcas_pool_t pool;
#define CREATE(name, flags)                                                                        \
    mcas_create_pool_with(store.client, TEXT(name), 1, 0, flags, &options.known, &pool)
    options.known.replicas = 2;
    EXPECT(MCAS_E_INVALID, CREATE("spread", 0));
    EXPECT(MCAS_E_NOT_SUPPORTED, CREATE("new", MCAS_EVICT));
    options.known.min_replicas = 3;
    EXPECT(MCAS_E_INVALID, CREATE("new", 0));
    SAYS("min_replicas");
    options.known.replicas = options.known.min_replicas = 0;
    options.known.partitions = UINT64_MAX;
    EXPECT(MCAS_E_INVALID, CREATE("new", 0));
    SAYS("partitions");
    options.later = 1;
    EXPECT(MCAS_E_VERSION_MISMATCH, CREATE("new", 0));
    options.known.struct_size = 0;
    EXPECT(MCAS_E_INVALID, CREATE("new", 0));
    SAYS("sizeof(mcas_pool_options_t)");
    EXPECT(MCAS_E_POOL_NOT_FOUND, mcas_open_pool(store.client, TEXT("new"), 0, &pool));
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(the_order_of_addresses_is_free), CASE(a_child_connects_anew),
                            CASE(a_cache_misses_what_a_dead_shard_had), CASE(options_are_checked)};
    return run_case(argc, argv, cases, COUNT(cases));
}

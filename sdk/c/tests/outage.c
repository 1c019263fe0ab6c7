/* The server goes away, or its storage rots. */
#include "check.h"

static void restart(void) {
    store_t store = open_store();
    mcas_client_t client;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
    ask("kill");
    EXPECT(MCAS_E_UNREACHABLE, mcas_connect(address, NULL, &client));
    SAYS("cannot connect");
    ask("restart");
    CHECK(holds(store.pool, "k", "v"));
    close_store(store);
}

static void silence(void) {
    mcas_connect_options_t options = {.struct_size = sizeof options, .timeout_ms = 1000};
    store_t stores[2];
    char value[] = "v";
    uint64_t count;
    close_store(open_store());
    for (int i = 0; i < 2; i++) {
        OK(mcas_connect(address, &options, &stores[i].client));
        OK(mcas_open_pool(stores[i].client, TEXT("test"), 0, &stores[i].pool));
    }
    ask("silence");
    EXPECT(MCAS_E_TIMEOUT, mcas_put(stores[0].pool, TEXT("k"), TEXT(value), 0));
    SAYS("within 1s");
    CHECK(mcas_last_error_may_have_been_applied() == 1);
    EXPECT(MCAS_E_TIMEOUT, mcas_count(stores[0].pool, &count));
    CHECK(mcas_last_error_may_have_been_applied() == 0);

    mcas_item_t one = item("k", value, 1);
    EXPECT(MCAS_E_TIMEOUT, mcas_put_many(stores[1].pool, &one, 1, 0));
    CHECK(one.status == MCAS_E_TIMEOUT && one.may_have_been_applied == 1);
}

static void damage(void) {
    static char value[100000];
    store_t store = open_store();
    mcas_pool_t verified;
    mcas_pool_info_t *info;
    uint64_t length;
    memset(value, 'v', sizeof value);
    OK(mcas_put(store.pool, TEXT("k"), value, sizeof value, 0));
    OK(mcas_open_pool(store.client, TEXT("test"), MCAS_READ_ONLY | MCAS_VERIFY, &verified));
    OK(mcas_get_into(verified, TEXT("k"), value, sizeof value, &length));
    ask("flip");
    EXPECT(MCAS_E_CORRUPT, mcas_get_into(verified, TEXT("k"), value, sizeof value, &length));
    OK(mcas_get_pool_info(verified, &info));
    CHECK(info->min_replicas == 0 && info->damaged == 1 && strstr(info->degraded, "damaged"));
    mcas_free_memory(info);
    OK(mcas_close_pool(verified));
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(restart), CASE(silence), CASE(damage)};
    return run_case(argc, argv, cases, COUNT(cases));
}

/* Mistakes give errors, and the library goes on working. */
#include "check.h"

#include <stddef.h>
#include <sys/resource.h>

#define REFUSED(call) EXPECT(MCAS_E_INVALID, call)

static char buffer[8];
static uint64_t number;
static void *memory;
static const void *bytes;

static void refuse_as_client(uint64_t handle) {
    const char *transport;
    mcas_counter_t *counters;
    mcas_pool_info_t **pools;
    REFUSED(mcas_get_transport(handle, &transport));
    REFUSED(mcas_get_statistics(handle, &counters, &number));
    REFUSED(mcas_get_cluster_info(handle, &(mcas_cluster_info_t *){NULL}));
    REFUSED(mcas_create_pool(handle, TEXT("p"), 1, 0, 0, &number));
    REFUSED(mcas_create_pool_with(handle, TEXT("p"), 1, 0, 0, NULL, &number));
    REFUSED(mcas_open_pool(handle, TEXT("p"), 0, &number));
    REFUSED(mcas_delete_pool(handle, TEXT("p")));
    REFUSED(mcas_list_pools(handle, &pools, &number));
    REFUSED(mcas_register_direct_memory(handle, buffer, 8, 0, &number));
    REFUSED(mcas_register_dma_buf(handle, 0, 0, 8, 0, &number, &(void *){NULL}));
    REFUSED(mcas_disconnect(handle));
    SAYS("client handle");
}

static void refuse_as_pool(uint64_t handle) {
    mcas_pool_info_t *info;
    mcas_page_t *page;
    mcas_key_info_t key = {.struct_size = sizeof key};
    mcas_tensor_info_t tensor = {.struct_size = sizeof tensor};
    mcas_item_t one = item("k", buffer, 8);
    int32_t exists;
    REFUSED(mcas_grow_pool(handle, 1));
    REFUSED(mcas_configure_pool(handle, "RemoveIndex::"));
    REFUSED(mcas_get_pool_info(handle, &info));
    REFUSED(mcas_count(handle, &number));
    REFUSED(mcas_put(handle, TEXT("k"), buffer, 8, 0));
    REFUSED(mcas_get(handle, TEXT("k"), &memory, &number));
    REFUSED(mcas_get_into(handle, TEXT("k"), buffer, 8, &number));
    REFUSED(mcas_erase(handle, TEXT("k")));
    REFUSED(mcas_rename(handle, TEXT("k"), TEXT("l"), 0));
    REFUSED(mcas_exists(handle, TEXT("k"), &exists));
    REFUSED(mcas_stat(handle, TEXT("k"), &key));
    REFUSED(mcas_get_attributes(handle, MCAS_ATTRIBUTE_COUNT, NULL, 0, &number));
    REFUSED(mcas_set_ttl(handle, TEXT("k"), 1));
    REFUSED(mcas_pin(handle, TEXT("k")));
    REFUSED(mcas_unpin(handle, TEXT("k")));
    REFUSED(mcas_count_leading(handle, NULL, 0, &number));
    REFUSED(mcas_put_direct(handle, TEXT("k"), buffer, 8, 0));
    REFUSED(mcas_get_direct(handle, TEXT("k"), buffer, 8, &number));
    REFUSED(mcas_put_gather(handle, TEXT("k"), NULL, 0, 0));
    REFUSED(mcas_get_scatter(handle, TEXT("k"), NULL, 0, &number));
    REFUSED(mcas_put_direct_offset(handle, TEXT("k"), 0, buffer, 1));
    REFUSED(mcas_get_direct_offset(handle, TEXT("k"), 0, buffer, 1));
    REFUSED(mcas_open_view(handle, TEXT("k"), &number, &bytes, &number));
    REFUSED(mcas_put_many(handle, &one, 1, 0));
    REFUSED(one.status);
    REFUSED(mcas_get_direct_many(handle, &one, 1));
    REFUSED(mcas_exists_many(handle, &one, 1));
    REFUSED(mcas_erase_many(handle, &one, 1));
    memory = buffer;
    REFUSED(mcas_get_many(handle, &one, 1, &memory));
    CHECK(memory == NULL && one.value == NULL);
    REFUSED(mcas_find(handle, TEXT("next:"), 0, &memory, &number, &number));
    REFUSED(mcas_scan(handle, TEXT("next:"), NULL, 0, 1, &page));
    REFUSED(mcas_put_tensor(handle, TEXT("k"), "int8", NULL, 0, buffer, 1, 0));
    REFUSED(mcas_get_tensor(handle, TEXT("k"), "int8", NULL, 0, buffer, 1));
    REFUSED(mcas_stat_tensor(handle, TEXT("k"), &tensor));
    REFUSED(mcas_close_pool(handle));
    SAYS("pool handle");
}

static void refuse_as_anything(uint64_t handle) {
    refuse_as_client(handle);
    refuse_as_pool(handle);
    REFUSED(mcas_close_view(handle));
    REFUSED(mcas_unregister_direct_memory(handle));
    REFUSED(mcas_get_route(handle, &(const char *){NULL}));
}

static void bad_handles(void) {
    store_t store = open_store();
    mcas_view_t view;
    mcas_registration_t registration;
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
    OK(mcas_open_view(store.pool, TEXT("k"), &view, &bytes, &number));
    OK(mcas_register_direct_memory(store.client, buffer, 8, 0, &registration));
    refuse_as_anything(0);
    refuse_as_anything(1);
    refuse_as_anything(UINT64_MAX);
    refuse_as_anything(store.pool + 1000);

    refuse_as_client(store.pool);
    SAYS("is a pool handle, not a client handle");
    refuse_as_pool(store.client);
    refuse_as_pool(view);
    REFUSED(mcas_close_view(registration));
    REFUSED(mcas_unregister_direct_memory(view));

    OK(mcas_close_view(view));
    OK(mcas_unregister_direct_memory(registration));
    close_store(store);
    store_t successor = open_store(); /* It takes the same places in the table. */
    refuse_as_anything(view);
    refuse_as_anything(registration);
    refuse_as_anything(store.client);
    refuse_as_anything(store.pool);
    REFUSED(mcas_close_pool(store.pool));
    SAYS("is closed");
    CHECK(holds(successor.pool, "k", "v"));
    close_store(successor);
}

#define NULL_REFUSED(call) (REFUSED(call), SAYS("is a null pointer"))

static void null_inputs(void) {
    store_t store = open_store();
    mcas_pool_t pool = store.pool;
    mcas_buffer_t part = {NULL, 1};
    mcas_item_t items[] = {item("a", buffer, 1), item("b", NULL, 1)};
    mcas_page_t *page;
    NULL_REFUSED(mcas_connect(NULL, NULL, &number));
    NULL_REFUSED(mcas_create_pool(store.client, NULL, 1, 1, 0, 0, &number));
    NULL_REFUSED(mcas_open_pool(store.client, NULL, 1, 0, &number));
    NULL_REFUSED(mcas_delete_pool(store.client, NULL, 1));
    NULL_REFUSED(mcas_register_direct_memory(store.client, NULL, 1, 0, &number));
    NULL_REFUSED(mcas_configure_pool(pool, NULL));
    NULL_REFUSED(mcas_put(pool, NULL, 1, buffer, 1, 0));
    NULL_REFUSED(mcas_put(pool, TEXT("k"), NULL, 1, 0));
    NULL_REFUSED(mcas_get(pool, NULL, 1, &memory, &number));
    NULL_REFUSED(mcas_get_into(pool, TEXT("k"), NULL, 1, &number));
    NULL_REFUSED(mcas_erase(pool, NULL, 1));
    NULL_REFUSED(mcas_rename(pool, TEXT("k"), NULL, 1, 0));
    NULL_REFUSED(mcas_put_direct(pool, TEXT("k"), NULL, 1, 0));
    NULL_REFUSED(mcas_get_direct(pool, TEXT("k"), NULL, 1, &number));
    NULL_REFUSED(mcas_put_gather(pool, TEXT("k"), NULL, 1, 0));
    NULL_REFUSED(mcas_get_scatter(pool, TEXT("k"), &part, 1, &number));
    NULL_REFUSED(mcas_put_direct_offset(pool, TEXT("k"), 0, NULL, 1));
    NULL_REFUSED(mcas_get_direct_offset(pool, TEXT("k"), 0, NULL, 1));
    NULL_REFUSED(mcas_find(pool, NULL, 1, 0, &memory, &number, &number));
    NULL_REFUSED(mcas_scan(pool, TEXT("next:"), NULL, 1, 1, &page));
    NULL_REFUSED(mcas_put_tensor(pool, TEXT("k"), NULL, NULL, 0, buffer, 1, 0));
    NULL_REFUSED(mcas_put_tensor(pool, TEXT("k"), "int8", NULL, 1, buffer, 1, 0));
    NULL_REFUSED(mcas_get_tensor(pool, TEXT("k"), "int8", NULL, 0, NULL, 1));
    NULL_REFUSED(mcas_get_many(pool, NULL, 1, &memory));
    NULL_REFUSED(mcas_put_many(pool, items, 2, 0));
    CHECK(items[0].status == MCAS_E_INVALID && items[1].status == MCAS_E_INVALID);
    items[1].key = NULL;
    NULL_REFUSED(mcas_erase_many(pool, items, 2));
    OK(mcas_count(pool, &number));
    CHECK(number == 0);
    mcas_free_memory(NULL);

    const void *dangling = (const void *)1; /* what Rust gives for an empty slice */
    OK(mcas_put(pool, dangling, 0, dangling, 0, 0));
    close_store(store);
}

static void null_outputs(void) {
    store_t store = open_store();
    mcas_pool_t pool = store.pool;
    mcas_counter_t *counters;
    mcas_pool_info_t **pools;
    OK(mcas_put(pool, TEXT("k"), TEXT("v"), 0));
    NULL_REFUSED(mcas_connect(address, NULL, NULL));
    NULL_REFUSED(mcas_get_transport(store.client, NULL));
    NULL_REFUSED(mcas_get_statistics(store.client, NULL, &number));
    NULL_REFUSED(mcas_get_statistics(store.client, &counters, NULL));
    NULL_REFUSED(mcas_create_pool(store.client, TEXT("new"), 1, 0, 0, NULL));
    EXPECT(MCAS_E_POOL_NOT_FOUND, mcas_delete_pool(store.client, TEXT("new")));
    NULL_REFUSED(mcas_open_pool(store.client, TEXT("test"), 0, NULL));
    NULL_REFUSED(mcas_list_pools(store.client, NULL, &number));
    NULL_REFUSED(mcas_list_pools(store.client, &pools, NULL));
    NULL_REFUSED(mcas_register_direct_memory(store.client, buffer, 8, 0, NULL));
    NULL_REFUSED(mcas_register_dma_buf(store.client, 0, 0, 8, 0, NULL, &(void *){NULL}));
    NULL_REFUSED(mcas_register_dma_buf(store.client, 0, 0, 8, 0, &(mcas_registration_t){0}, NULL));
    NULL_REFUSED(mcas_get_route(0, NULL));
    NULL_REFUSED(mcas_check_device_memory(NULL, 1));
    NULL_REFUSED(mcas_get_pool_info(pool, NULL));
    NULL_REFUSED(mcas_count(pool, NULL));
    NULL_REFUSED(mcas_get(pool, TEXT("k"), NULL, &number));
    NULL_REFUSED(mcas_get(pool, TEXT("k"), &memory, NULL));
    NULL_REFUSED(mcas_get_into(pool, TEXT("k"), buffer, 8, NULL));
    NULL_REFUSED(mcas_get_direct(pool, TEXT("k"), buffer, 8, NULL));
    NULL_REFUSED(mcas_get_scatter(pool, TEXT("k"), NULL, 0, NULL));
    NULL_REFUSED(mcas_exists(pool, TEXT("k"), NULL));
    NULL_REFUSED(mcas_stat(pool, TEXT("k"), NULL));
    NULL_REFUSED(mcas_get_attributes(pool, MCAS_ATTRIBUTE_COUNT, NULL, 0, NULL));
    NULL_REFUSED(mcas_open_view(pool, TEXT("k"), NULL, &bytes, &number));
    NULL_REFUSED(mcas_open_view(pool, TEXT("k"), &number, NULL, &number));
    NULL_REFUSED(mcas_open_view(pool, TEXT("k"), &number, &bytes, NULL));
    NULL_REFUSED(mcas_get_many(pool, NULL, 0, NULL));
    NULL_REFUSED(mcas_find(pool, TEXT("next:"), 0, NULL, &number, &number));
    NULL_REFUSED(mcas_find(pool, TEXT("next:"), 0, &memory, NULL, &number));
    NULL_REFUSED(mcas_find(pool, TEXT("next:"), 0, &memory, &number, NULL));
    NULL_REFUSED(mcas_scan(pool, TEXT("next:"), NULL, 0, 1, NULL));
    NULL_REFUSED(mcas_stat_tensor(pool, TEXT("k"), NULL));
    close_store(store);
}

static void limits_and_flags(void) {
    store_t store = open_store();
    mcas_pool_t pool = store.pool;
    char *key = calloc(1, MCAS_MAX_KEY_LENGTH + 1);
    mcas_item_t one = item("k", NULL, 0);
    mcas_bytes_t halves[] = {{buffer, UINT64_C(1) << 48}, {buffer, 1}};
    const int64_t shape[MCAS_MAX_TENSOR_RANK + 1] = {0};
    OK(mcas_put(pool, key, MCAS_MAX_KEY_LENGTH, NULL, 0, 0));
    EXPECT(MCAS_E_TOO_LARGE, mcas_put(pool, key, MCAS_MAX_KEY_LENGTH + 1, NULL, 0, 0));
    EXPECT(MCAS_E_TOO_LARGE, mcas_put(pool, key, UINT64_MAX, NULL, 0, 0));
    EXPECT(MCAS_E_TOO_LARGE, mcas_put(pool, TEXT("k"), buffer, UINT64_MAX, 0));
    EXPECT(MCAS_E_TOO_LARGE, mcas_put_gather(pool, TEXT("k"), halves, 2, 0));
    EXPECT(MCAS_E_TOO_LARGE,
           mcas_open_pool(store.client, key, MCAS_MAX_POOL_NAME_LENGTH + 1, 0, &number));
    EXPECT(MCAS_E_TOO_LARGE, mcas_create_pool(store.client, TEXT("p"), UINT64_MAX, 0, 0, &number));
    EXPECT(MCAS_E_TOO_LARGE, mcas_grow_pool(pool, UINT64_MAX));
    EXPECT(MCAS_E_TOO_LARGE, mcas_erase_many(pool, &one, MCAS_MAX_BATCH_ITEMS + 1));
    EXPECT(MCAS_E_TOO_LARGE,
           mcas_put_tensor(pool, TEXT("k"), "int8", shape, COUNT(shape), NULL, 0, 0));
    OK(mcas_put_tensor(pool, TEXT("k"), "int8", shape, MCAS_MAX_TENSOR_RANK, NULL, 0, 0));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_get_direct_offset(pool, TEXT("k"), UINT64_MAX, buffer, 1));
    EXPECT(MCAS_E_NOT_SUPPORTED, mcas_put_tensor(pool, TEXT("k"), "int7", NULL, 0, buffer, 1, 0));
    REFUSED(mcas_put(pool, TEXT("k"), NULL, 0, MCAS_READ_ONLY));
    REFUSED(mcas_open_pool(store.client, TEXT("test"), MCAS_DONT_STOMP, &number));
    REFUSED(mcas_open_pool(store.client, TEXT("test"), MCAS_CREATE_ONLY, &number));
    REFUSED(mcas_connect("no port", NULL, &number));
    SAYS("host:port");
    free(key);
    close_store(store);
}

static void struct_sizes(void) {
    struct {
        mcas_connect_options_t known;
        uint64_t newer;
    } options = {{0}, 0};
    mcas_client_t client;
    REFUSED(mcas_connect(address, &options.known, &client));
    SAYS("struct_size");
    options.known.struct_size = sizeof options;
    OK(mcas_connect(address, &options.known, &client));
    OK(mcas_disconnect(client));
    options.newer = 1;
    EXPECT(MCAS_E_VERSION_MISMATCH, mcas_connect(address, &options.known, &client));
    options.known.struct_size = offsetof(mcas_connect_options_t, credentials);
    REFUSED(mcas_connect(address, &options.known, &client));

    store_t store = open_store();
    struct {
        mcas_key_info_t known;
        uint64_t newer;
    } info = {{0}, 0};
    mcas_tensor_info_t tensor = {.struct_size = sizeof tensor - 1};
    OK(mcas_put(store.pool, TEXT("k"), TEXT("v"), 0));
    REFUSED(mcas_stat(store.pool, TEXT("k"), &info.known));
    REFUSED(mcas_stat_tensor(store.pool, TEXT("k"), &tensor));
    info.known.struct_size = sizeof info;
    OK(mcas_stat(store.pool, TEXT("k"), &info.known));
    CHECK(info.known.length == 1 && info.newer == 0);
    close_store(store);
}

static void a_panic_is_an_error(void) {
    store_t store = open_store();
    EXPECT(MCAS_E_FAIL, mcas_count(store.pool, (uint64_t *)8)); /* a field of a null struct */
    SAYS("invalid memory address");
    OK(mcas_count(store.pool, &number));
    close_store(store);
}

static void out_of_descriptors(void) {
    struct rlimit usual, none;
    mcas_client_t client;
    CHECK(getrlimit(RLIMIT_NOFILE, &usual) == 0);
    none = usual;
    none.rlim_cur = 3;
    CHECK(setrlimit(RLIMIT_NOFILE, &none) == 0);
    EXPECT(MCAS_E_MAX_REACHED, mcas_connect(address, NULL, &client));
    SAYS("too many open files");
    CHECK(setrlimit(RLIMIT_NOFILE, &usual) == 0);
    close_store(open_store());
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(bad_handles),       CASE(null_inputs),  CASE(null_outputs),
                            CASE(limits_and_flags),  CASE(struct_sizes), CASE(a_panic_is_an_error),
                            CASE(out_of_descriptors)};
    return run_case(argc, argv, cases, COUNT(cases));
}

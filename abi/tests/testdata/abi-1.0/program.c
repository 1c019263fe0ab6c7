/* A program of ABI 1.0, which must work with every later library. It passes each struct that may
 * grow. Never change it. */
#include "mcas.h"

#include <stdio.h>
#include <string.h>

#define CHECK(condition)                                                                           \
    if (!(condition))                                                                              \
    return fprintf(stderr, "line %d: %s\n", __LINE__, mcas_last_error()), 1
#define OK(call) CHECK((call) == MCAS_OK)

int main(int argc, char **argv) {
    mcas_credentials_t none = {.struct_size = sizeof none}, *inherited;
    mcas_connect_options_t options = {sizeof options, 20000, &none};
    mcas_cluster_info_t *cluster;
    mcas_client_t client;
    mcas_pool_t pool;
    CHECK(argc == 2 && mcas_abi_version() >> 16 == 1 && mcas_abi_version() >= MCAS_ABI_VERSION);
    OK(mcas_connect(argv[1], &options, &client));
    OK(mcas_credentials_from_environment(&inherited));
    CHECK(inherited->struct_size >= sizeof none && *inherited->server_name == '\0');
    mcas_free_memory(inherited);
    OK(mcas_get_cluster_info(client, &cluster));
    CHECK(cluster->node_count == 1 && strcmp(cluster->nodes[0]->shards[0], argv[1]) == 0);
    mcas_free_memory(cluster);

    mcas_pool_options_t layout = {sizeof layout, 0, 1};
    OK(mcas_create_pool_with(client, "old", 3, 1, 0, MCAS_CREATE_ONLY, &layout, &pool));

    mcas_item_t items[] = {{"a", 1, "one", 3, 0, 0}, {"a", 1, "two", 3, 0, 0}};
    mcas_key_info_t key = {.struct_size = sizeof key};
    OK(mcas_put_many(pool, items, 2, MCAS_DONT_STOMP));
    OK(mcas_stat(pool, "a", 1, &key));
    CHECK(items[0].status == MCAS_OK && items[1].status == MCAS_E_KEY_EXISTS && key.length == 3);

    const int64_t shape[] = {1, 2};
    mcas_tensor_info_t tensor = {.struct_size = sizeof tensor};
    OK(mcas_put_tensor(pool, "t", 1, "int8", shape, 2, "xy", 2, 0));
    OK(mcas_stat_tensor(pool, "t", 1, &tensor));
    CHECK(tensor.rank == 2 && tensor.shape[1] == 2 && strcmp(tensor.dtype, "int8") == 0);

    mcas_pool_info_t *info;
    mcas_page_t *page;
    OK(mcas_get_pool_info(pool, &info));
    OK(mcas_scan(pool, "next:", 5, NULL, 0, 10, &page));
    CHECK(info->count == 2 && page->count == 2 && memcmp(page->keys[1].data, "t", 1) == 0);
    mcas_free_memory(info);
    mcas_free_memory(page);

    mcas_queue_t queue;
    mcas_operation_t operation;
    mcas_completion_t done;
    mcas_result_t result = {.struct_size = sizeof result};
    int32_t descriptor;
    uint64_t count;
    OK(mcas_open_queue(&queue, &descriptor));
    OK(mcas_async_get(pool, "a", 1, &operation));
    OK(mcas_watch_operation(queue, operation, 7));
    OK(mcas_take_completions(queue, &done, 1, MCAS_WAIT_FOREVER, &count));
    OK(mcas_get_result(operation, &result));
    CHECK(count == 1 && done.tag == 7 && done.length == 3 && strcmp(result.value, "one") == 0);
    mcas_free_memory(result.memory);
    OK(mcas_close_operation(operation));
    OK(mcas_close_queue(queue));
    OK(mcas_close_pool(pool));
    OK(mcas_disconnect(client));
    return 0;
}

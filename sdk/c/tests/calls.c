/* Every call, used as it is meant to be. */
#include "check.h"

static int equals(mcas_bytes_t bytes, const char *want) {
    return bytes.length == strlen(want) && memcmp(bytes.data, want, bytes.length) == 0;
}

static uint64_t counter(mcas_client_t client, const char *name) {
    mcas_counter_t *counters;
    uint64_t count, value = UINT64_MAX;
    OK(mcas_get_statistics(client, &counters, &count));
    for (uint64_t i = 0; i < count; i++) {
        CHECK(i == 0 || strcmp(counters[i - 1].name, counters[i].name) < 0);
        if (strcmp(counters[i].name, name) == 0) {
            value = counters[i].value;
        }
    }
    mcas_free_memory(counters);
    CHECK(value != UINT64_MAX);
    return value;
}

static void clients(void) {
    CHECK(strcmp(mcas_last_error(), "") == 0);
    mcas_connect_options_t options = {.struct_size = sizeof options, .timeout_ms = UINT64_MAX};
    mcas_client_t client;
    const char *transport;
    OK(mcas_connect(address, &options, &client));
    OK(mcas_get_transport(client, &transport));
    OK(mcas_disconnect(client));
    CHECK(strlen(transport) == 3 && strncmp(transport, address, 3) == 0);

    store_t store = open_store();
    unsigned char *large = pattern(MIB);
    OK(mcas_put(store.pool, TEXT("small"), TEXT("v"), 0));
    OK(mcas_put(store.pool, TEXT("large"), large, MIB, 0));
    CHECK(holds(store.pool, "small", "v"));
    void *value;
    uint64_t length;
    OK(mcas_get(store.pool, TEXT("large"), &value, &length));
    CHECK(counter(store.client, "op_put_count") == 2);
    CHECK(counter(store.client, "op_get_count") == 2);
    mcas_free_memory(value);
    free(large);
    close_store(store);
}

static void pools(void) {
    mcas_client_t client;
    mcas_pool_t pool, other;
    mcas_pool_info_t **list, *info;
    uint64_t count;
    OK(mcas_connect(address, NULL, &client));
    OK(mcas_list_pools(client, &list, &count));
    CHECK(count == 0);
    mcas_free_memory(list);
    EXPECT(MCAS_E_POOL_NOT_FOUND, mcas_open_pool(client, TEXT("b"), 0, &pool));

    char name[] = "b";
    OK(mcas_create_pool(client, TEXT(name), 1, 1000, MCAS_CREATE_ONLY, &pool));
    name[0] = 'x'; /* The library must have its own copy. */
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_erase(pool, TEXT("k")));
    SAYS("\"b\"");
    EXPECT(MCAS_E_POOL_EXISTS, mcas_create_pool(client, TEXT("b"), 1, 0, MCAS_CREATE_ONLY, &other));
    OK(mcas_put(pool, TEXT("k"), TEXT("v"), 0));
    OK(mcas_grow_pool(pool, 64 * MIB));
    EXPECT(MCAS_E_INVALID, mcas_grow_pool(pool, 32 * MIB));
    OK(mcas_get_pool_info(pool, &info));
    CHECK(info->struct_size == sizeof *info && equals(info->name, "b") && info->count == 1);
    CHECK(info->size == 64 * MIB && info->used > 0 && info->used < info->size);
    CHECK(strcmp(info->backend, "hstore") == 0 && strcmp(info->fault, "") == 0);
    CHECK(strcmp(info->medium, "file") == 0 || strcmp(info->medium, "tmpfs") == 0);
    CHECK(strcmp(info->survives, "power") == 0 || strcmp(info->survives, "process") == 0);
    mcas_free_memory(info);

    OK(mcas_open_pool(client, TEXT("b"), MCAS_READ_ONLY, &other));
    CHECK(holds(other, "k", "v"));
    EXPECT(MCAS_E_READ_ONLY, mcas_put(other, TEXT("k"), TEXT("w"), 0));
    OK(mcas_close_pool(other));

    OK(mcas_create_pool(client, "a\0z", 3, 1, 0, 0, &other));
    OK(mcas_list_pools(client, &list, &count));
    CHECK(count == 2 && equals(list[1]->name, "b") && list[0]->size == 32 * MIB);
    CHECK(list[0]->name.length == 3 && memcmp(list[0]->name.data, "a\0z", 3) == 0);
    mcas_free_memory(list);

    EXPECT(MCAS_E_POOL_IN_USE, mcas_delete_pool(client, TEXT("b")));
    OK(mcas_close_pool(pool));
    OK(mcas_delete_pool(client, TEXT("b")));
    EXPECT(MCAS_E_POOL_NOT_FOUND, mcas_delete_pool(client, TEXT("b")));
    OK(mcas_disconnect(client));
    EXPECT(MCAS_E_INVALID, mcas_count(other, &count));
    OK(mcas_close_pool(other));
}

static void values_of_each_size(void) {
    const uint64_t sizes[] = {0, 1, 100, 16383, 16384, 16385, 3 * MIB + 1};
    store_t store = open_store();
    for (size_t i = 0; i < COUNT(sizes); i++) {
        uint64_t size = sizes[i], length = 77;
        unsigned char *want = pattern(size), *buffer = calloc(1, size + 1);
        void *value;
        OK(mcas_put(store.pool, "k\0k", 3, want, size, 0));
        OK(mcas_get(store.pool, "k\0k", 3, &value, &length));
        CHECK(length == size && memcmp(value, want, size) == 0 && ((char *)value)[size] == 0);
        if (size > 0) {
            length = 77;
            EXPECT(MCAS_E_INSUFFICIENT_BUFFER,
                   mcas_get_into(store.pool, "k\0k", 3, buffer, size - 1, &length));
            CHECK(length == size && buffer[size / 2] == 0);
        }
        OK(mcas_get_into(store.pool, "k\0k", 3, buffer, size + 1, &length));
        CHECK(length == size && memcmp(buffer, want, size) == 0 && buffer[size] == 0);
        mcas_free_memory(value);
        free(want);
        free(buffer);
    }
    unsigned char *huge = calloc(1, 40 * MIB);
    EXPECT(MCAS_E_POOL_FULL, mcas_put(store.pool, TEXT("huge"), huge, 40 * MIB, 0));
    CHECK(!mcas_last_error_may_have_been_applied());
    free(huge);
    close_store(store);
}

static void keys(void) {
    store_t store = open_store();
    int32_t exists;
    uint64_t length = 77, count;
    void *value = &count;
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_get(store.pool, TEXT("a"), &value, &length));
    SAYS("key not found");
    CHECK(value == &count && length == 77);
    OK(mcas_put(store.pool, TEXT("a"), TEXT("1"), MCAS_DONT_STOMP));
    EXPECT(MCAS_E_KEY_EXISTS, mcas_put(store.pool, TEXT("a"), TEXT("2"), MCAS_DONT_STOMP));
    OK(mcas_put(store.pool, NULL, 0, NULL, 0, 0));
    CHECK(holds(store.pool, "", ""));
    OK(mcas_count(store.pool, &count));
    CHECK(count == 2);

    EXPECT(MCAS_E_KEY_EXISTS, mcas_rename(store.pool, TEXT("a"), TEXT(""), MCAS_DONT_STOMP));
    OK(mcas_rename(store.pool, TEXT("a"), TEXT("b"), 0));
    CHECK(holds(store.pool, "b", "1"));
    OK(mcas_exists(store.pool, TEXT("b"), &exists));
    CHECK(exists == 1);
    OK(mcas_erase(store.pool, TEXT("b")));
    OK(mcas_exists(store.pool, TEXT("b"), &exists));
    CHECK(exists == 0);
    close_store(store);
}

static void attributes(void) {
    const uint32_t crc_of_the_digits = 0xcbf43926;
    store_t store = open_store();
    mcas_key_info_t info = {.struct_size = sizeof info};
    uint64_t value;
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_stat(store.pool, TEXT("k"), &info));
    OK(mcas_put(store.pool, TEXT("k"), TEXT("123456789"), 0));
    OK(mcas_stat(store.pool, TEXT("k"), &info));
    CHECK(info.length == 9 && info.crc32 == crc_of_the_digits);
    CHECK(llabs(info.written_ns / 1000000000 - time(NULL)) < 600);
    OK(mcas_get_attributes(store.pool, MCAS_ATTRIBUTE_CRC32, TEXT("k"), &value));
    CHECK(value == crc_of_the_digits);
    OK(mcas_get_attributes(store.pool, MCAS_ATTRIBUTE_MEMORY_SIZE, NULL, 0, &value));
    CHECK(value == 32 * MIB);
    EXPECT(MCAS_E_INVALID, mcas_get_attributes(store.pool, 99, NULL, 0, &value));
    close_store(store);
}

static void direct(void) {
    const uint64_t size = 2 * MIB;
    store_t store = open_store();
    unsigned char *want = pattern(size), *got = calloc(1, size);
    mcas_registration_t registration;
    uint64_t length;
    OK(mcas_register_direct_memory(store.client, got, size, 0, &registration));
    const char *route, *transport;
    OK(mcas_get_route(registration, &route));
    OK(mcas_get_transport(store.client, &transport));
    CHECK(strcmp(route, strcmp(transport, "rdma") == 0 ? "pinned" : "host") == 0);
    EXPECT(MCAS_E_INVALID, mcas_register_direct_memory(store.client, got, size, 1, &registration));
    EXPECT(MCAS_E_INVALID, mcas_check_device_memory(got, size));
    OK(mcas_put_direct(store.pool, TEXT("k"), want, size, 0));
    EXPECT(MCAS_E_KEY_EXISTS, mcas_put_direct(store.pool, TEXT("k"), want, size, MCAS_DONT_STOMP));
    EXPECT(MCAS_E_INSUFFICIENT_BUFFER, mcas_get_direct(store.pool, TEXT("k"), NULL, 0, &length));
    CHECK(length == size);
    OK(mcas_get_direct(store.pool, TEXT("k"), got, size, &length));
    CHECK(length == size && memcmp(got, want, size) == 0);

    OK(mcas_put_direct_offset(store.pool, TEXT("k"), MIB, TEXT("abc")));
    OK(mcas_get_direct_offset(store.pool, TEXT("k"), MIB - 1, got, 5));
    CHECK(got[0] == want[MIB - 1] && memcmp(got + 1, "abc", 3) == 0 && got[4] == want[MIB + 3]);
    EXPECT(MCAS_E_OUT_OF_BOUNDS,
           mcas_put_direct_offset(store.pool, TEXT("k"), size - 2, TEXT("abc")));
    EXPECT(MCAS_E_OUT_OF_BOUNDS, mcas_get_direct_offset(store.pool, TEXT("k"), size, got, 1));

    mcas_bytes_t from[] = {{want, 7}, {NULL, 0}, {want + 7, size - 7}};
    mcas_buffer_t to[] = {{got + MIB, MIB}, {got, MIB}};
    OK(mcas_put_gather(store.pool, TEXT("g"), from, COUNT(from), 0));
    EXPECT(MCAS_E_KEY_EXISTS, mcas_put_gather(store.pool, TEXT("g"), NULL, 0, MCAS_DONT_STOMP));
    OK(mcas_get_scatter(store.pool, TEXT("g"), to, COUNT(to), &length));
    CHECK(length == size && memcmp(got + MIB, want, MIB) == 0 && memcmp(got, want + MIB, MIB) == 0);
    OK(mcas_unregister_direct_memory(registration));
    free(want);
    free(got);
    close_store(store);
}

static void views(void) {
    store_t store = open_store();
    unsigned char *want = pattern(MIB);
    mcas_view_t view, empty;
    const void *bytes, *none = NULL;
    uint64_t length;
    EXPECT(MCAS_E_KEY_NOT_FOUND, mcas_open_view(store.pool, TEXT("k"), &view, &bytes, &length));
    OK(mcas_put(store.pool, TEXT("k"), want, MIB, 0));
    OK(mcas_open_view(store.pool, TEXT("k"), &view, &bytes, &length));
    CHECK(length == MIB);
    OK(mcas_put(store.pool, TEXT("k"), NULL, 0, 0));
    OK(mcas_open_view(store.pool, TEXT("k"), &empty, &none, &length));
    CHECK(none != NULL && length == 0);
    OK(mcas_close_view(empty));
    OK(mcas_close_pool(store.pool));
    CHECK(memcmp(bytes, want, MIB) == 0);
    OK(mcas_close_view(view));
    OK(mcas_delete_pool(store.client, TEXT("test")));
    OK(mcas_disconnect(store.client));
    free(want);
}

static void batches(void) {
    store_t store = open_store();
    char one[] = "1", three[] = "333", buffers[3][2] = {{0}};
    mcas_item_t writes[] = {item("a", one, 1), item("b", three, 3), item("a", three, 3),
                            item("e", NULL, 0)};
    OK(mcas_put_many(store.pool, writes, COUNT(writes), MCAS_DONT_STOMP));
    CHECK(writes[1].status == MCAS_OK && writes[2].status == MCAS_E_KEY_EXISTS &&
          writes[3].status == MCAS_OK);
    CHECK(writes[2].may_have_been_applied == 0);
    SAYS("exists");

    mcas_item_t reads[] = {item("a", one, 9), item("c", one, 9), item("b", one, 9),
                           item("e", one, 9)};
    void *memory;
    OK(mcas_get_many(store.pool, reads, COUNT(reads), &memory));
    CHECK(reads[0].status == MCAS_OK && reads[0].value_length == 1 &&
          *(char *)reads[0].value == '1');
    CHECK(reads[1].status == MCAS_E_KEY_NOT_FOUND && reads[1].value == NULL &&
          reads[1].value_length == 0);
    CHECK(reads[2].value_length == 3 && memcmp(reads[2].value, "333", 3) == 0);
    CHECK(reads[3].status == MCAS_OK && reads[3].value != NULL && reads[3].value_length == 0);
    mcas_free_memory(memory);

    mcas_item_t moves[] = {item("a", buffers[0], 2), item("b", buffers[1], 2),
                           item("c", buffers[2], 2)};
    OK(mcas_get_direct_many(store.pool, moves, COUNT(moves)));
    CHECK(moves[0].status == MCAS_OK && moves[0].value_length == 1 && buffers[0][0] == '1');
    CHECK(moves[1].status == MCAS_E_INSUFFICIENT_BUFFER && moves[1].value_length == 3);
    CHECK(moves[2].status == MCAS_E_KEY_NOT_FOUND && moves[2].value_length == 2);

    mcas_item_t pair[] = {item("b", NULL, 9), item("c", NULL, 9)};
    OK(mcas_exists_many(store.pool, pair, 2));
    CHECK(pair[0].status == MCAS_OK && pair[0].value_length == 3 &&
          pair[1].status == MCAS_E_KEY_NOT_FOUND);
    OK(mcas_erase_many(store.pool, pair, 2));
    CHECK(pair[0].status == MCAS_OK && pair[1].status == MCAS_E_KEY_NOT_FOUND);
    CHECK(!holds(store.pool, "b", "333"));
    OK(mcas_put_many(store.pool, NULL, 0, 0));
    close_store(store);
}

static void search(void) {
    const char *names[] = {"a", "k1", "k2", "k3", "z"};
    store_t store = open_store();
    for (size_t i = 0; i < COUNT(names); i++) {
        OK(mcas_put(store.pool, TEXT(names[i]), NULL, 0, 0));
    }
    OK(mcas_configure_pool(store.pool, "AddIndex::VolatileTree"));
    void *key;
    uint64_t length, position;
    OK(mcas_find(store.pool, TEXT("regex:k[23]"), 0, &key, &length, &position));
    CHECK(strcmp(key, "k2") == 0 && length == 2 && position == 2);
    mcas_free_memory(key);
    EXPECT(MCAS_E_KEY_NOT_FOUND,
           mcas_find(store.pool, TEXT("prefix:k"), 4, &key, &length, &position));

    mcas_page_t *first, *second;
    OK(mcas_scan(store.pool, TEXT("prefix:k"), NULL, 0, 2, &first));
    CHECK(first->struct_size == sizeof *first && first->count == 2 && first->more);
    CHECK(equals(first->keys[0], "k1") && equals(first->keys[1], "k2"));
    OK(mcas_scan(store.pool, TEXT("prefix:k"), first->next.data, first->next.length, UINT64_MAX,
                 &second));
    CHECK(second->count == 1 && equals(second->keys[0], "k3") && !second->more);
    mcas_free_memory(first);
    mcas_free_memory(second);
    OK(mcas_scan(store.pool, TEXT("exact:none"), NULL, 0, 1, &first));
    CHECK(first->count == 0);
    mcas_free_memory(first);
    close_store(store);
}

static void tensors(void) {
    store_t store = open_store();
    const int64_t shape[] = {2, 3}, turned[] = {3, 2};
    const float want[6] = {1, 2, 3, 4, 5, 6};
    float got[6] = {0};
    mcas_tensor_info_t info = {.struct_size = sizeof info};
    OK(mcas_put_tensor(store.pool, TEXT("t"), "float32", shape, 2, want, sizeof want, 0));
    OK(mcas_stat_tensor(store.pool, TEXT("t"), &info));
    CHECK(strcmp(info.dtype, "float32") == 0 && info.rank == 2 && info.length == sizeof want);
    CHECK(info.shape[0] == 2 && info.shape[1] == 3 && info.struct_size == sizeof info);
    EXPECT(MCAS_E_TENSOR_MISMATCH,
           mcas_get_tensor(store.pool, TEXT("t"), "float32", turned, 2, got, sizeof got));
    CHECK(got[0] == 0);
    OK(mcas_get_tensor(store.pool, TEXT("t"), info.dtype, info.shape, info.rank, got, info.length));
    CHECK(memcmp(got, want, sizeof want) == 0);

    EXPECT(MCAS_E_KEY_EXISTS,
           mcas_put_tensor(store.pool, TEXT("t"), "int8", NULL, 0, want, 1, MCAS_DONT_STOMP));
    OK(mcas_put_tensor(store.pool, TEXT("t"), "int8", NULL, 0, want, 1, 0));
    OK(mcas_stat_tensor(store.pool, TEXT("t"), &info));
    CHECK(strcmp(info.dtype, "int8") == 0 && info.rank == 0 && info.length == 1);
    OK(mcas_put(store.pool, TEXT("t"), TEXT("text"), 0));
    EXPECT(MCAS_E_TENSOR_MISMATCH, mcas_stat_tensor(store.pool, TEXT("t"), &info));
    close_store(store);
}

int main(int argc, char **argv) {
    const case_t cases[] = {CASE(clients), CASE(pools),      CASE(values_of_each_size),
                            CASE(keys),    CASE(attributes), CASE(direct),
                            CASE(views),   CASE(batches),    CASE(search),
                            CASE(tensors)};
    return run_case(argc, argv, cases, COUNT(cases));
}

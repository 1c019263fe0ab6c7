/* MCAS through libmcasclient.so, in the pool "bench". */
#include "driver.h"

#include <mcas.h>
#include <string.h>

static mcas_pool_t pool;
static mcas_item_t items[MAX_DEPTH];

static void check(mcas_status_t status) {
    if (status != MCAS_OK) {
        fail("mcas: %s%s", mcas_last_error(),
             status == MCAS_E_KEY_NOT_FOUND ? "; was load run first?" : "");
    }
}

static void check_length(uint64_t length, size_t expected) {
    if (length != expected) {
        fail("a value has %zu bytes, not %zu", (size_t)length, expected);
    }
}

static void open_pool(const struct options *options) {
    mcas_connect_options_t settings = {.struct_size = sizeof settings,
                                       .timeout_ms = TIMEOUT_S * 1000};
    mcas_client_t client;
    check(mcas_connect(options->address, &settings, &client));
    /* No expected count: the table has to grow, as the peers' tables do. */
    uint32_t flags = options->verify ? MCAS_VERIFY : 0;
    check(mcas_create_pool(client, "bench", strlen("bench"), options->pool_bytes, 0, flags, &pool));
}

static void put(const char *key, const void *value, size_t bytes) {
    check(mcas_put(pool, key, KEY_BYTES, value, bytes, 0));
}

static void get(const char *key, void *value, size_t bytes) {
    uint64_t length;
    check(mcas_get_into(pool, key, KEY_BYTES, value, bytes, &length));
    check_length(length, bytes);
}

static void put_large(const char *key, const void *value, size_t bytes) {
    check(mcas_put_direct(pool, key, KEY_BYTES, value, bytes, 0));
}

static void get_large(const char *key, void *value, size_t bytes) {
    uint64_t length;
    check(mcas_get_direct(pool, key, KEY_BYTES, value, bytes, &length));
    check_length(length, bytes);
}

static void fill_items(const struct pair *pairs, size_t count) {
    for (size_t i = 0; i < count; i++) {
        items[i] = (mcas_item_t){
            .key = pairs[i].key,
            .key_length = KEY_BYTES,
            .value = (void *)pairs[i].value,
            .value_length = VALUE_BYTES,
        };
    }
}

static void check_items(size_t count) {
    for (size_t i = 0; i < count; i++) {
        check(items[i].status);
        check_length(items[i].value_length, VALUE_BYTES);
    }
}

static void put_many(const struct pair *pairs, size_t count) {
    fill_items(pairs, count);
    check(mcas_put_many(pool, items, count, 0));
    check_items(count);
}

static void get_many(struct pair *pairs, size_t count) {
    fill_items(pairs, count);
    check(mcas_get_direct_many(pool, items, count));
    check_items(count);
}

/* With no size, a missing key is an error. With no flags, the key is locked for writing. */
static void invoke(const struct pair *pairs, size_t count) {
    static mcas_invocation_t calls[MAX_DEPTH];
    if (count == 1) {
        mcas_response_t *responses;
        uint64_t response_count;
        check(mcas_invoke_ado(pool, pairs->key, KEY_BYTES, NULL, 0, 0, 0, &responses,
                              &response_count));
        check_length(response_count, 0);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        calls[i] = (mcas_invocation_t){.key = pairs[i].key, .key_length = KEY_BYTES};
    }
    void *memory;
    check(mcas_invoke_ado_many(pool, calls, count, 0, &memory));
    for (size_t i = 0; i < count; i++) {
        check(calls[i].status);
        check_length(calls[i].response_count, 0);
    }
}

static uint64_t count_keys(void) {
    uint64_t keys;
    check(mcas_count(pool, &keys));
    return keys;
}

static uint64_t used_bytes(void) {
    mcas_pool_info_t *info;
    check(mcas_get_pool_info(pool, &info));
    uint64_t used = info->used;
    mcas_free_memory(info);
    return used;
}

/* The pages are as large as the server allows, which is the worst for other clients. */
static uint64_t scan(void) {
    char last[KEY_BYTES] = {0};
    uint64_t keys = 0;
    mcas_page_t *page = NULL;
    do {
        mcas_page_t *previous = page;
        mcas_bytes_t from = previous ? previous->next : (mcas_bytes_t){NULL, 0};
        check(mcas_scan(pool, "next:", strlen("next:"), from.data, from.length, INT32_MAX, &page));
        mcas_free_memory(previous);
        for (uint64_t i = 0; i < page->count; i++, keys++) {
            const mcas_bytes_t *key = &page->keys[i];
            if (key->length != KEY_BYTES || memcmp(last, key->data, KEY_BYTES) >= 0) {
                fail("the scan gave a foreign key, or one out of order");
            }
            memcpy(last, key->data, KEY_BYTES);
        }
    } while (page->more);
    mcas_free_memory(page);
    return keys;
}

const struct store store = {
    .open = open_pool,
    .put = put,
    .get = get,
    .put_large = put_large,
    .get_large = get_large,
    .put_many = put_many,
    .get_many = get_many,
    .invoke = invoke,
    .count = count_keys,
    .used_bytes = used_bytes,
    .scan = scan,
};

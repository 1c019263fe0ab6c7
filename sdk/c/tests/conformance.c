/* The C runner of internal/conformance, whose README has the format. */
#define _GNU_SOURCE
#include "conformance.h"
#include "check.h"

static mcas_client_t client;
static mcas_pool_t pool;
static int async;
static mcas_operation_t operation;

/* What the current instruction has allocated or been given. */
static void **held;
static size_t held_count;
static mcas_result_t result;

static void *room(uint64_t length) {
    CHECK((held = realloc(held, (held_count + 1) * sizeof *held)) != NULL);
    CHECK((held[held_count] = calloc(length, 1)) != NULL);
    return held[held_count++];
}

static char *word(void) { return strtok(NULL, " \n"); }
static uint64_t number(void) { return strtoull(word(), NULL, 10); }
static uint32_t flags(void) { return (uint32_t)number(); }

static mcas_buffer_t key(void) {
    char *text = word();
    return (mcas_buffer_t){text, unhex(text)};
}

static mcas_buffer_t buffer(void) {
    uint64_t length = number();
    return (mcas_buffer_t){room(length), length};
}

static mcas_buffer_t data(void) {
    uint64_t seed = number();
    mcas_buffer_t bytes = buffer();
    fill(bytes.data, seed, bytes.length);
    return bytes;
}

static mcas_tensor_info_t tensor(void) {
    mcas_tensor_info_t info = {0};
    snprintf(info.dtype, sizeof info.dtype, "%s", word());
    info.rank = number();
    for (uint64_t i = 0; i < info.rank; i++) {
        info.shape[i] = (int64_t)number();
    }
    return info;
}

#define BYTES(buffer) buffer.data, buffer.length
#define TENSOR(info) info.dtype, info.shape, info.rank

static mcas_status_t await(mcas_status_t started) {
    if (started != MCAS_OK) {
        return started;
    }
    mcas_status_t status = mcas_wait_operation(operation, MCAS_WAIT_FOREVER);
    EXPECT(status, mcas_get_result(operation, &result));
    OK(mcas_close_operation(operation));
    return status;
}

#define AWAIT(name, ...) await(mcas_async_##name(pool, __VA_ARGS__, &operation))
#define CALL(name, ...) (async ? AWAIT(name, __VA_ARGS__) : mcas_##name(pool, __VA_ARGS__))

/* For the calls whose plain form has a last argument for the length. */
#define READ(name, ...)                                                                            \
    (async ? AWAIT(name, __VA_ARGS__) : mcas_##name(pool, __VA_ARGS__, &result.length))

static void print_status(mcas_status_t status) { print_result(status, 0, 0); }

static void print_found(mcas_status_t status, uint64_t number, uint32_t crc) {
    print_result(status, status == MCAS_OK || status == MCAS_E_INSUFFICIENT_BUFFER ? number : 0,
                 status == MCAS_OK ? crc : 0);
}

static void print_value(mcas_status_t status, const void *value, uint64_t length) {
    print_found(status, length, crc_of(0, value, status == MCAS_OK ? length : 0));
}

static void print_responses(mcas_status_t status, const mcas_response_t *responses,
                            uint64_t count) {
    uint32_t crc = 0;
    for (uint64_t i = 0; i < count; i++) {
        crc = crc_of(crc, BYTES(responses[i]));
    }
    CHECK((responses == NULL) == (count == 0));
    print_found(status, count, crc);
}

static uint32_t add_line(uint32_t crc, mcas_bytes_t text) {
    return crc_of(crc_of(crc, BYTES(text)), "\n", 1);
}

/* ---- Pools and queries ---- */

static void run_create(void) {
    mcas_buffer_t name = key();
    uint64_t size = number();
    uint32_t bits = flags();
    mcas_pool_options_t options = {.struct_size = sizeof options, .min_replicas = number()};
    print_status(mcas_create_pool_with(client, BYTES(name), size, 0, bits, &options, &pool));
}

static void run_open(void) {
    mcas_buffer_t name = key();
    print_status(mcas_open_pool(client, BYTES(name), flags(), &pool));
}

static void run_close(void) { print_status(mcas_close_pool(pool)); }
static void run_grow(void) { print_status(mcas_grow_pool(pool, number())); }

static void run_delete(void) {
    mcas_buffer_t name = key();
    print_status(mcas_delete_pool(client, BYTES(name)));
}

static void run_pools(void) {
    mcas_pool_info_t **pools;
    uint32_t crc = 0;
    OK(mcas_list_pools(client, &pools, &result.count));
    for (uint64_t i = 0; i < result.count; i++) {
        crc = add_line(crc, pools[i]->name);
    }
    result.memory = pools;
    print_result(MCAS_OK, result.count, crc);
}

static void run_size(void) {
    mcas_pool_info_t *info;
    OK(mcas_get_pool_info(pool, &info));
    result.memory = info;
    print_result(MCAS_OK, info->size, 0);
}

static void run_count(void) {
    mcas_status_t status = mcas_count(pool, &result.count);
    print_found(status, result.count, 0);
}

static void run_exists(void) {
    mcas_buffer_t k = key();
    int32_t exists = 0;
    mcas_status_t status = mcas_exists(pool, BYTES(k), &exists);
    print_found(status, (uint64_t)exists, 0);
}

static void run_stat(void) {
    mcas_buffer_t k = key();
    mcas_key_info_t info = {.struct_size = sizeof info};
    mcas_status_t status = mcas_stat(pool, BYTES(k), &info);
    print_found(status, info.length, info.crc32);
}

static void run_stat_tensor(void) {
    mcas_buffer_t k = key();
    mcas_tensor_info_t info = {.struct_size = sizeof info};
    mcas_status_t status = mcas_stat_tensor(pool, BYTES(k), &info);
    char text[2048];
    int length = sprintf(text, "%s %" PRIu64, info.dtype, info.rank);
    for (uint64_t i = 0; i < info.rank; i++) {
        length += sprintf(text + length, " %" PRId64, info.shape[i]);
    }
    print_found(status, info.rank, crc_of(0, TEXT(text)));
}

static void run_find(void) {
    mcas_buffer_t expression = key();
    uint64_t position = number();
    mcas_status_t status =
        mcas_find(pool, BYTES(expression), position, &result.memory, &result.length, &position);
    print_found(status, position, crc_of(0, result.memory, result.length));
}

static void run_scan(void) {
    mcas_buffer_t expression = key();
    mcas_bytes_t from = {NULL, 0};
    mcas_page_t *page;
    mcas_status_t status;
    uint32_t crc = 0;
    while ((status = mcas_scan(pool, BYTES(expression), BYTES(from), 3, &page)) == MCAS_OK) {
        mcas_free_memory(result.memory);
        result.memory = page;
        for (uint64_t i = 0; i < page->count; i++, result.count++) {
            crc = add_line(crc, page->keys[i]);
        }
        if (!page->more) {
            break;
        }
        from = page->next;
    }
    print_found(status, result.count, crc);
}

/* ---- Writes ---- */

static void run_put(void) {
    mcas_buffer_t k = key(), value = data();
    print_status(CALL(put, BYTES(k), BYTES(value), number()));
}

static void run_put_direct(void) {
    mcas_buffer_t k = key(), value = data();
    print_status(CALL(put_direct, BYTES(k), BYTES(value), number()));
}

static void run_put_gather(void) {
    mcas_buffer_t k = key(), value = data();
    uint64_t split = number();
    mcas_bytes_t parts[] = {{value.data, split},
                            {(char *)value.data + split, value.length - split}};
    print_status(CALL(put_gather, BYTES(k), parts, 2, number()));
}

static void run_put_range(void) {
    mcas_buffer_t k = key();
    uint64_t offset = number();
    mcas_buffer_t value = data();
    print_status(CALL(put_direct_offset, BYTES(k), offset, BYTES(value)));
}

static void run_put_tensor(void) {
    mcas_buffer_t k = key(), value = data();
    mcas_tensor_info_t info = tensor();
    print_status(CALL(put_tensor, BYTES(k), TENSOR(info), BYTES(value), number()));
}

static void run_erase(void) {
    mcas_buffer_t k = key();
    print_status(CALL(erase, BYTES(k)));
}

static void run_rename(void) {
    mcas_buffer_t from = key(), to = key();
    print_status(CALL(rename, BYTES(from), BYTES(to), number()));
}

/* ---- Reads ---- */

static void run_get(void) {
    mcas_buffer_t k = key();
    mcas_status_t status =
        async ? AWAIT(get, BYTES(k)) : mcas_get(pool, BYTES(k), &result.memory, &result.length);
    print_value(status, async ? result.value : result.memory, result.length);
}

static void run_get_direct(void) {
    mcas_buffer_t k = key(), into = buffer();
    mcas_status_t status = READ(get_direct, BYTES(k), BYTES(into));
    print_value(status, into.data, result.length);
}

static void run_get_scatter(void) {
    mcas_buffer_t k = key(), into = buffer();
    uint64_t split = number();
    mcas_buffer_t parts[] = {{into.data, split}, {(char *)into.data + split, into.length - split}};
    mcas_status_t status = READ(get_scatter, BYTES(k), parts, 2);
    print_value(status, into.data, result.length);
}

static void run_get_range(void) {
    mcas_buffer_t k = key();
    uint64_t offset = number();
    mcas_buffer_t into = buffer();
    print_value(CALL(get_direct_offset, BYTES(k), offset, BYTES(into)), BYTES(into));
}

static void run_get_tensor(void) {
    mcas_buffer_t k = key(), into = buffer();
    mcas_tensor_info_t info = tensor();
    print_value(CALL(get_tensor, BYTES(k), TENSOR(info), BYTES(into)), BYTES(into));
}

static void run_view(void) {
    mcas_buffer_t k = key();
    mcas_view_t view;
    mcas_status_t status = mcas_open_view(pool, BYTES(k), &view, &result.value, &result.length);
    print_value(status, result.value, result.length);
    if (status == MCAS_OK) {
        OK(mcas_close_view(view));
    }
}

/* ---- Batches ---- */

static uint64_t count;

/* Reads items, with their values unless value is null. */
static mcas_item_t *items(mcas_buffer_t (*value)(void)) {
    count = number();
    mcas_item_t *array = room(count * sizeof *array);
    for (uint64_t i = 0; i < count; i++) {
        mcas_buffer_t k = key(), v = value != NULL ? value() : (mcas_buffer_t){NULL, 0};
        array[i] = (mcas_item_t){BYTES(k), BYTES(v), 77, 77};
    }
    result.items = array; /* until an operation's result replaces it */
    return array;
}

static void print_statuses(void) {
    for (uint64_t i = 0; i < count; i++) {
        print_status(result.items[i].status);
    }
}

static void run_put_many(void) {
    uint64_t bits = number();
    mcas_item_t *array = items(data);
    CALL(put_many, array, count, bits);
    print_statuses();
}

static void run_erase_many(void) {
    mcas_item_t *array = items(NULL);
    CALL(erase_many, array, count);
    print_statuses();
}

static void run_exists_many(void) {
    mcas_item_t *array = items(NULL);
    OK(CALL(exists_many, array, count));
    for (uint64_t i = 0; i < count; i++) {
        mcas_status_t status = result.items[i].status;
        print_found(status == MCAS_E_KEY_NOT_FOUND ? MCAS_OK : status, status == MCAS_OK, 0);
    }
}

static void run_get_many(void) {
    mcas_item_t *array = items(NULL);
    OK(async ? AWAIT(get_many, array, count) : mcas_get_many(pool, array, count, &result.memory));
    for (uint64_t i = 0; i < count; i++) {
        print_value(result.items[i].status, result.items[i].value, result.items[i].value_length);
    }
}

static void run_get_direct_many(void) {
    mcas_item_t *array = items(buffer);
    OK(CALL(get_direct_many, array, count));
    for (uint64_t i = 0; i < count; i++) {
        print_value(result.items[i].status, array[i].value, result.items[i].value_length);
    }
}

/* ---- Cache pools ---- */

static void run_evicts(void) {
    mcas_pool_info_t *info;
    OK(mcas_get_pool_info(pool, &info));
    result.memory = info;
    print_result(MCAS_OK, (uint64_t)info->evict, 0);
}

static void run_retention(void) {
    mcas_buffer_t k = key();
    mcas_key_info_t info = {.struct_size = sizeof info};
    mcas_status_t status = mcas_stat(pool, BYTES(k), &info);
    int64_t hours = info.expires_ns ? (info.expires_ns / 1000000000 - time(NULL) + 1800) / 3600 : 0;
    print_found(status, (uint64_t)(2 * hours + info.pinned), 0);
}

static void run_set_ttl(void) {
    mcas_buffer_t k = key();
    print_status(CALL(set_ttl, BYTES(k), number()));
}

static void run_pin(void) {
    mcas_buffer_t k = key();
    print_status(CALL(pin, BYTES(k)));
}

static void run_unpin(void) {
    mcas_buffer_t k = key();
    print_status(CALL(unpin, BYTES(k)));
}

static void run_count_leading(void) {
    count = number();
    mcas_bytes_t *keys = room(count * sizeof *keys);
    for (uint64_t i = 0; i < count; i++) {
        mcas_buffer_t k = key();
        keys[i] = (mcas_bytes_t){BYTES(k)};
    }
    mcas_status_t status = READ(count_leading, keys, count);
    print_found(status, result.length, 0);
}

/* ---- Invocations ---- */

#define INVOKE(name, ...)                                                                          \
    do {                                                                                           \
        mcas_response_t *responses = NULL;                                                         \
        mcas_status_t status = async ? AWAIT(name, __VA_ARGS__)                                    \
                                     : mcas_##name(pool, __VA_ARGS__, &responses, &result.count);  \
        print_responses(status, async ? result.responses : responses, result.count);               \
        mcas_free_memory(responses);                                                               \
    } while (0)

static void run_invoke(void) {
    mcas_buffer_t k = key(), request = data();
    uint64_t size = number();
    INVOKE(invoke_ado, BYTES(k), BYTES(request), size, flags());
}

static void run_invoke_put(void) {
    mcas_buffer_t k = key(), request = data(), value = data();
    uint64_t size = number();
    INVOKE(invoke_put_ado, BYTES(k), BYTES(request), BYTES(value), size, flags());
}

static void run_invoke_many(void) {
    uint32_t bits = flags();
    count = number();
    mcas_invocation_t *array = room(count * sizeof *array);
    for (uint64_t i = 0; i < count; i++) {
        mcas_buffer_t k = key(), request = data();
        array[i] = (mcas_invocation_t){BYTES(k), BYTES(request), number(), NULL, 77, 77, 77};
    }
    result.invocations = array;
    async ? AWAIT(invoke_ado_many, array, count, bits)
          : mcas_invoke_ado_many(pool, array, count, bits, &result.memory);
    for (const mcas_invocation_t *one = result.invocations; one < result.invocations + count;
         one++) {
        print_responses(one->status, one->responses, one->response_count);
    }
}

#define RUN(name) {#name, run_##name}

static const case_t instructions[] = {
    RUN(create),
    RUN(open),
    RUN(close),
    RUN(grow),
    RUN(delete),
    RUN(pools),
    RUN(size),
    RUN(count),
    RUN(exists),
    RUN(stat),
    RUN(stat_tensor),
    RUN(find),
    RUN(scan),
    RUN(put),
    RUN(put_direct),
    RUN(put_gather),
    RUN(put_range),
    RUN(put_tensor),
    RUN(erase),
    RUN(rename),
    RUN(get),
    RUN(get_direct),
    RUN(get_scatter),
    RUN(get_range),
    RUN(get_tensor),
    RUN(view),
    RUN(put_many),
    RUN(erase_many),
    RUN(exists_many),
    RUN(get_many),
    RUN(get_direct_many),
    RUN(invoke),
    RUN(invoke_put),
    RUN(invoke_many),
    RUN(evicts),
    RUN(retention),
    RUN(set_ttl),
    RUN(pin),
    RUN(unpin),
    RUN(count_leading),
};

static void run(const char *name) {
    size_t i = 0;
    while (strcmp(instructions[i].name, name) != 0) {
        CHECK(++i < COUNT(instructions));
    }
    result = (mcas_result_t){.struct_size = sizeof result};
    instructions[i].run();
    end_line();
    mcas_free_memory(result.memory);
    while (held_count > 0) {
        free(held[--held_count]);
    }
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    OK(mcas_connect(argv[1], NULL, &client));
    char *line = NULL;
    for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;) {
        const char *first = strtok(line, " \n");
        async = strcmp(first, "async") == 0;
        run(async ? word() : first);
    }
    free(line);
    OK(mcas_disconnect(client));
    return 0;
}

/* The plain calls of mcas.h. Each hands its arguments to Go, which checks them. */
#include <inttypes.h>
#include <string.h>

#include "exports.h"

uint64_t mcas_fork_generation(void) { return fork_generation; }

void mcas_free_memory(void *memory) { free(memory); }

/* ---- Clients ---- */

mcas_status_t mcas_credentials_from_environment(mcas_credentials_t **credentials) {
    return GUARDED(0, goCredentialsFromEnvironment, (address_t *)credentials);
}

mcas_status_t mcas_connect(const char *address, const mcas_connect_options_t *options,
                           mcas_client_t *client) {
    return GUARDED(0, goConnect, text(address), (mcas_connect_options_t *)options, client);
}

mcas_status_t mcas_disconnect(mcas_client_t client) { return CALL(goDisconnect, client); }

mcas_status_t mcas_get_transport(mcas_client_t client, const char **transport) {
    return CALL(goGetTransport, client, (address_t *)transport);
}

mcas_status_t mcas_get_statistics(mcas_client_t client, mcas_counter_t **counters,
                                  uint64_t *count) {
    return CALL(goGetStatistics, client, (address_t *)counters, count);
}

mcas_status_t mcas_get_cluster_info(mcas_client_t client, mcas_cluster_info_t **info) {
    return CALL(goGetClusterInfo, client, (address_t *)info);
}

/* ---- Pools ---- */

mcas_status_t mcas_create_pool(mcas_client_t client, const void *name, uint64_t name_length,
                               uint64_t size, uint64_t expected_count, uint32_t flags,
                               mcas_pool_t *pool) {
    return mcas_create_pool_with(client, name, name_length, size, expected_count, flags, NULL,
                                 pool);
}

mcas_status_t mcas_create_pool_with(mcas_client_t client, const void *name, uint64_t name_length,
                                    uint64_t size, uint64_t expected_count, uint32_t flags,
                                    const mcas_pool_options_t *options, mcas_pool_t *pool) {
    return CALL(goCreatePool, client, span(name, name_length), size, expected_count, flags,
                (mcas_pool_options_t *)options, pool);
}

mcas_status_t mcas_open_pool(mcas_client_t client, const void *name, uint64_t name_length,
                             uint32_t flags, mcas_pool_t *pool) {
    return CALL(goOpenPool, client, span(name, name_length), flags, pool);
}

mcas_status_t mcas_close_pool(mcas_pool_t pool) { return CALL(goClosePool, pool); }

mcas_status_t mcas_delete_pool(mcas_client_t client, const void *name, uint64_t name_length) {
    return CALL(goDeletePool, client, span(name, name_length));
}

mcas_status_t mcas_grow_pool(mcas_pool_t pool, uint64_t size) {
    return CALL(goGrowPool, pool, size);
}

mcas_status_t mcas_configure_pool(mcas_pool_t pool, const char *setting) {
    return CALL(goConfigurePool, pool, text(setting));
}

mcas_status_t mcas_get_pool_info(mcas_pool_t pool, mcas_pool_info_t **info) {
    return CALL(goGetPoolInfo, pool, (address_t *)info);
}

mcas_status_t mcas_list_pools(mcas_client_t client, mcas_pool_info_t ***pools, uint64_t *count) {
    return CALL(goListPools, client, (address_t *)pools, count);
}

mcas_status_t mcas_count(mcas_pool_t pool, uint64_t *count) { return CALL(goCount, pool, count); }

/* ---- Values ---- */

mcas_status_t mcas_put(mcas_pool_t pool, const void *key, uint64_t key_length, const void *value,
                       uint64_t value_length, uint64_t flags) {
    return CALL(goPut, pool, span(key, key_length), span(value, value_length), flags);
}

mcas_status_t mcas_get_into(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                            uint64_t capacity, uint64_t *value_length) {
    return CALL(goGetInto, pool, span(key, key_length), span(buffer, capacity), value_length);
}

static mcas_status_t fail_to_allocate(uint64_t length) {
    return caller_fail(MCAS_E_TOO_LARGE,
                       "cannot allocate memory for a value of %" PRIu64 " bytes; read it in ranges",
                       length);
}

/* Reads a value that had *length bytes a moment ago. If it has grown, the room at least doubles, so
 * a writer cannot keep this going. */
static mcas_status_t get_large(mcas_pool_t pool, const void *key, uint64_t key_length, char **value,
                               uint64_t *length) {
    for (uint64_t capacity = *length;; capacity = *length > 2 * capacity ? *length : 2 * capacity) {
        if ((*value = malloc(capacity + 1)) == NULL) {
            return fail_to_allocate(*length);
        }
        mcas_status_t status = mcas_get_into(pool, key, key_length, *value, capacity, length);
        if (status == MCAS_OK) {
            return status;
        }
        free(*value);
        if (status != MCAS_E_INSUFFICIENT_BUFFER) {
            return status;
        }
    }
}

/* The memory is allocated here, because Go would need a heap copy and a call back into C for it. */
mcas_status_t mcas_get(mcas_pool_t pool, const void *key, uint64_t key_length, void **value,
                       uint64_t *value_length) {
    if (value == NULL || value_length == NULL) {
        return caller_fail(MCAS_E_INVALID, "%s is a null pointer",
                           value == NULL ? "value" : "value_length");
    }
    char small[16 << 10], *copy = NULL;
    uint64_t length;
    mcas_status_t status = mcas_get_into(pool, key, key_length, small, sizeof small, &length);
    if (status == MCAS_E_INSUFFICIENT_BUFFER) {
        status = get_large(pool, key, key_length, &copy, &length);
    } else if (status == MCAS_OK) {
        if ((copy = malloc(length + 1)) == NULL) {
            return fail_to_allocate(length);
        }
        memcpy(copy, small, length);
    }
    if (status == MCAS_OK) {
        copy[length] = '\0';
        *value = copy;
        *value_length = length;
    }
    return status;
}

mcas_status_t mcas_erase(mcas_pool_t pool, const void *key, uint64_t key_length) {
    return CALL(goErase, pool, span(key, key_length));
}

mcas_status_t mcas_rename(mcas_pool_t pool, const void *from, uint64_t from_length, const void *to,
                          uint64_t to_length, uint64_t flags) {
    return CALL(goRename, pool, span(from, from_length), span(to, to_length), flags);
}

mcas_status_t mcas_exists(mcas_pool_t pool, const void *key, uint64_t key_length, int32_t *exists) {
    return CALL(goExists, pool, span(key, key_length), exists);
}

mcas_status_t mcas_stat(mcas_pool_t pool, const void *key, uint64_t key_length,
                        mcas_key_info_t *info) {
    return CALL(goStat, pool, span(key, key_length), info);
}

mcas_status_t mcas_get_attributes(mcas_pool_t pool, uint32_t attribute, const void *key,
                                  uint64_t key_length, uint64_t *value) {
    return CALL(goGetAttributes, pool, attribute, span(key, key_length), value);
}

/* ---- Cache pools ---- */

mcas_status_t mcas_set_ttl(mcas_pool_t pool, const void *key, uint64_t key_length,
                           uint64_t ttl_ms) {
    return CALL(goSetTTL, pool, span(key, key_length), ttl_ms);
}

mcas_status_t mcas_pin(mcas_pool_t pool, const void *key, uint64_t key_length) {
    return CALL(goPin, pool, span(key, key_length));
}

mcas_status_t mcas_unpin(mcas_pool_t pool, const void *key, uint64_t key_length) {
    return CALL(goUnpin, pool, span(key, key_length));
}

/* ---- Direct calls and views ---- */

mcas_status_t mcas_register_direct_memory(mcas_client_t client, const void *memory, uint64_t length,
                                          uint32_t flags, mcas_registration_t *registration) {
    return CALL(goRegisterDirectMemory, client, span(memory, length), flags, registration);
}

mcas_status_t mcas_register_dma_buf(mcas_client_t client, int32_t fd, uint64_t offset,
                                    uint64_t length, uint32_t flags,
                                    mcas_registration_t *registration, void **memory) {
    return CALL(goRegisterDMABuf, client, fd, offset, length, flags, registration,
                (address_t *)memory);
}

mcas_status_t mcas_get_route(mcas_registration_t registration, const char **route) {
    return CALL(goGetRoute, registration, (address_t *)route);
}

mcas_status_t mcas_check_device_memory(const void *memory, uint64_t length) {
    return GUARDED(0, goCheckDeviceMemory, span(memory, length));
}

mcas_status_t mcas_unregister_direct_memory(mcas_registration_t registration) {
    return CALL(goUnregisterDirectMemory, registration);
}

mcas_status_t mcas_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *value, uint64_t value_length, uint64_t flags) {
    return CALL(goPutDirect, pool, span(key, key_length), span(value, value_length), flags);
}

mcas_status_t mcas_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                              uint64_t capacity, uint64_t *value_length) {
    return CALL(goGetDirect, pool, span(key, key_length), span(buffer, capacity), value_length);
}

mcas_status_t mcas_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const mcas_bytes_t *parts, uint64_t count, uint64_t flags) {
    return CALL(goPutGather, pool, span(key, key_length), span(parts, count), flags);
}

mcas_status_t mcas_get_scatter(mcas_pool_t pool, const void *key, uint64_t key_length,
                               const mcas_buffer_t *parts, uint64_t count, uint64_t *value_length) {
    return CALL(goGetScatter, pool, span(key, key_length), span(parts, count), value_length);
}

mcas_status_t mcas_put_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, const void *data, uint64_t length) {
    return CALL(goPutDirectOffset, pool, span(key, key_length), offset, span(data, length));
}

mcas_status_t mcas_get_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, void *buffer, uint64_t length) {
    return CALL(goGetDirectOffset, pool, span(key, key_length), offset, span(buffer, length));
}

mcas_status_t mcas_open_view(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_view_t *view, const void **value, uint64_t *value_length) {
    return CALL(goOpenView, pool, span(key, key_length), view, (address_t *)value, value_length);
}

mcas_status_t mcas_close_view(mcas_view_t view) { return CALL(goCloseView, view); }

mcas_status_t mcas_release_view(mcas_view_t view) { return CALL(goReleaseView, view); }

/* ---- Batches ---- */

/* No call gives an item this status. */
enum { NO_RESULT = 1 };

/* Returns how many items may be touched: none of an array that Go is going to refuse. */
static uint64_t usable(const void *items, uint64_t count) {
    return items != NULL && count <= MCAS_MAX_BATCH_ITEMS ? count : 0;
}

static span_t begin_batch(mcas_item_t *items, uint64_t count) {
    for (uint64_t i = 0; i < usable(items, count); i++) {
        items[i].status = NO_RESULT;
        items[i].may_have_been_applied = 0;
    }
    return span(items, count);
}

/* Wherever a batch was stopped, at the fork guard or later, no item is left without a status. */
static mcas_status_t end_batch(span_t batch, mcas_status_t status) {
    mcas_item_t *items = (mcas_item_t *)batch.address;
    for (uint64_t i = 0; status != MCAS_OK && i < usable(items, batch.count); i++) {
        if (items[i].status == NO_RESULT) {
            items[i].status = status;
        }
    }
    return status;
}

mcas_status_t mcas_put_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, uint64_t flags) {
    span_t batch = begin_batch(items, count);
    return end_batch(batch, CALL(goPutMany, pool, batch, flags));
}

mcas_status_t mcas_get_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, void **memory) {
    span_t batch = begin_batch(items, count);
    for (uint64_t i = 0; i < usable(items, count); i++) {
        items[i].value = NULL;
        items[i].value_length = 0;
    }
    if (memory != NULL) {
        *memory = NULL;
    }
    return end_batch(batch, CALL(goGetMany, pool, batch, (address_t *)memory));
}

mcas_status_t mcas_get_direct_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count) {
    span_t batch = begin_batch(items, count);
    return end_batch(batch, CALL(goGetDirectMany, pool, batch));
}

mcas_status_t mcas_exists_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count) {
    span_t batch = begin_batch(items, count);
    return end_batch(batch, CALL(goExistsMany, pool, batch));
}

mcas_status_t mcas_erase_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count) {
    span_t batch = begin_batch(items, count);
    return end_batch(batch, CALL(goEraseMany, pool, batch));
}

mcas_status_t mcas_count_leading(mcas_pool_t pool, const mcas_bytes_t *keys, uint64_t count,
                                 uint64_t *leading) {
    return CALL(goCountLeading, pool, span(keys, count), leading);
}

/* ---- Search ---- */

mcas_status_t mcas_find(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        uint64_t position, void **key, uint64_t *key_length,
                        uint64_t *key_position) {
    return CALL(goFind, pool, span(expression, expression_length), position, (address_t *)key,
                key_length, key_position);
}

mcas_status_t mcas_scan(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        const void *from, uint64_t from_length, uint64_t limit,
                        mcas_page_t **page) {
    return CALL(goScan, pool, span(expression, expression_length), span(from, from_length), limit,
                (address_t *)page);
}

/* ---- Tensors ---- */

mcas_status_t mcas_put_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              const void *elements, uint64_t length, uint64_t flags) {
    return CALL(goPutTensor, pool, span(key, key_length), text(dtype), span(shape, rank),
                span(elements, length), flags);
}

mcas_status_t mcas_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              void *elements, uint64_t length) {
    return CALL(goGetTensor, pool, span(key, key_length), text(dtype), span(shape, rank),
                span(elements, length));
}

mcas_status_t mcas_stat_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_tensor_info_t *info) {
    return CALL(goStatTensor, pool, span(key, key_length), info);
}

/* ---- Active Data Objects ---- */

mcas_status_t mcas_invoke_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *request, uint64_t request_length, uint64_t value_size,
                              uint32_t flags, mcas_response_t **responses,
                              uint64_t *response_count) {
    return CALL(goInvokeADO, pool, span(key, key_length), span(request, request_length), value_size,
                flags, (address_t *)responses, response_count);
}

mcas_status_t mcas_invoke_put_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                  const void *request, uint64_t request_length, const void *value,
                                  uint64_t value_length, uint64_t root_length, uint32_t flags,
                                  mcas_response_t **responses, uint64_t *response_count) {
    return CALL(goInvokePutADO, pool, span(key, key_length), span(request, request_length),
                span(value, value_length), root_length, flags, (address_t *)responses,
                response_count);
}

mcas_status_t mcas_invoke_ado_many(mcas_pool_t pool, mcas_invocation_t *invocations, uint64_t count,
                                   uint32_t flags, void **memory) {
    for (uint64_t i = 0; i < usable(invocations, count); i++) {
        invocations[i].responses = NULL;
        invocations[i].response_count = 0;
        invocations[i].status = NO_RESULT;
        invocations[i].may_have_been_applied = 0;
    }
    if (memory != NULL) {
        *memory = NULL;
    }
    mcas_status_t status =
        CALL(goInvokeADOMany, pool, span(invocations, count), flags, (address_t *)memory);
    for (uint64_t i = 0; i < usable(invocations, count); i++) {
        if (invocations[i].status == NO_RESULT) {
            invocations[i].status = status;
        }
    }
    return status;
}

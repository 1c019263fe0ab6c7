/* The asynchronous calls of mcas.h, with their operations and queues. */
#include "exports.h"

mcas_status_t mcas_async_put(mcas_pool_t pool, const void *key, uint64_t key_length,
                             const void *value, uint64_t value_length, uint64_t flags,
                             mcas_operation_t *operation) {
    return CALL(goAsyncPut, pool, span(key, key_length), span(value, value_length), flags,
                operation);
}

mcas_status_t mcas_async_get(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_operation_t *operation) {
    return CALL(goAsyncGet, pool, span(key, key_length), operation);
}

mcas_status_t mcas_async_erase(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_operation_t *operation) {
    return CALL(goAsyncErase, pool, span(key, key_length), operation);
}

mcas_status_t mcas_async_rename(mcas_pool_t pool, const void *from, uint64_t from_length,
                                const void *to, uint64_t to_length, uint64_t flags,
                                mcas_operation_t *operation) {
    return CALL(goAsyncRename, pool, span(from, from_length), span(to, to_length), flags,
                operation);
}

mcas_status_t mcas_async_set_ttl(mcas_pool_t pool, const void *key, uint64_t key_length,
                                 uint64_t ttl_ms, mcas_operation_t *operation) {
    return CALL(goAsyncSetTTL, pool, span(key, key_length), ttl_ms, operation);
}

mcas_status_t mcas_async_pin(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_operation_t *operation) {
    return CALL(goAsyncPin, pool, span(key, key_length), operation);
}

mcas_status_t mcas_async_unpin(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_operation_t *operation) {
    return CALL(goAsyncUnpin, pool, span(key, key_length), operation);
}

mcas_status_t mcas_async_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const void *value, uint64_t value_length, uint64_t flags,
                                    mcas_operation_t *operation) {
    return CALL(goAsyncPutDirect, pool, span(key, key_length), span(value, value_length), flags,
                operation);
}

mcas_status_t mcas_async_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    void *buffer, uint64_t capacity, mcas_operation_t *operation) {
    return CALL(goAsyncGetDirect, pool, span(key, key_length), span(buffer, capacity), operation);
}

mcas_status_t mcas_async_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const mcas_bytes_t *parts, uint64_t count, uint64_t flags,
                                    mcas_operation_t *operation) {
    return CALL(goAsyncPutGather, pool, span(key, key_length), span(parts, count), flags,
                operation);
}

mcas_status_t mcas_async_get_scatter(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     const mcas_buffer_t *parts, uint64_t count,
                                     mcas_operation_t *operation) {
    return CALL(goAsyncGetScatter, pool, span(key, key_length), span(parts, count), operation);
}

mcas_status_t mcas_async_put_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                           uint64_t offset, const void *data, uint64_t length,
                                           mcas_operation_t *operation) {
    return CALL(goAsyncPutDirectOffset, pool, span(key, key_length), offset, span(data, length),
                operation);
}

mcas_status_t mcas_async_get_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                           uint64_t offset, void *buffer, uint64_t length,
                                           mcas_operation_t *operation) {
    return CALL(goAsyncGetDirectOffset, pool, span(key, key_length), offset, span(buffer, length),
                operation);
}

mcas_status_t mcas_async_put_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const char *dtype, const int64_t *shape, uint64_t rank,
                                    const void *elements, uint64_t length, uint64_t flags,
                                    mcas_operation_t *operation) {
    return CALL(goAsyncPutTensor, pool, span(key, key_length), text(dtype), span(shape, rank),
                span(elements, length), flags, operation);
}

mcas_status_t mcas_async_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const char *dtype, const int64_t *shape, uint64_t rank,
                                    void *elements, uint64_t length, mcas_operation_t *operation) {
    return CALL(goAsyncGetTensor, pool, span(key, key_length), text(dtype), span(shape, rank),
                span(elements, length), operation);
}

mcas_status_t mcas_async_put_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  uint64_t flags, mcas_operation_t *operation) {
    return CALL(goAsyncPutMany, pool, span(items, count), flags, operation);
}

mcas_status_t mcas_async_get_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  mcas_operation_t *operation) {
    return CALL(goAsyncGetMany, pool, span(items, count), operation);
}

mcas_status_t mcas_async_get_direct_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                         mcas_operation_t *operation) {
    return CALL(goAsyncGetDirectMany, pool, span(items, count), operation);
}

mcas_status_t mcas_async_exists_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                     mcas_operation_t *operation) {
    return CALL(goAsyncExistsMany, pool, span(items, count), operation);
}

mcas_status_t mcas_async_erase_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                    mcas_operation_t *operation) {
    return CALL(goAsyncEraseMany, pool, span(items, count), operation);
}

mcas_status_t mcas_async_count_leading(mcas_pool_t pool, const mcas_bytes_t *keys, uint64_t count,
                                       mcas_operation_t *operation) {
    return CALL(goAsyncCountLeading, pool, span(keys, count), operation);
}

mcas_status_t mcas_async_invoke_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const void *request, uint64_t request_length,
                                    uint64_t value_size, uint32_t flags,
                                    mcas_operation_t *operation) {
    return CALL(goAsyncInvokeADO, pool, span(key, key_length), span(request, request_length),
                value_size, flags, operation);
}

mcas_status_t mcas_async_invoke_put_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                        const void *request, uint64_t request_length,
                                        const void *value, uint64_t value_length,
                                        uint64_t root_length, uint32_t flags,
                                        mcas_operation_t *operation) {
    return CALL(goAsyncInvokePutADO, pool, span(key, key_length), span(request, request_length),
                span(value, value_length), root_length, flags, operation);
}

mcas_status_t mcas_async_invoke_ado_many(mcas_pool_t pool, const mcas_invocation_t *invocations,
                                         uint64_t count, uint32_t flags,
                                         mcas_operation_t *operation) {
    return CALL(goAsyncInvokeADOMany, pool, span(invocations, count), flags, operation);
}

/* ---- Operations ---- */

mcas_status_t mcas_check_async_completion(mcas_operation_t operation) {
    return mcas_wait_operation(operation, 0);
}

mcas_status_t mcas_wait_operation(mcas_operation_t operation, uint64_t timeout_ms) {
    return CALL(goWaitOperation, operation, timeout_ms);
}

mcas_status_t mcas_get_result(mcas_operation_t operation, mcas_result_t *result) {
    /* Even a call that the fork guard stops leaves nothing to free. */
    if (result != NULL && result->struct_size >= sizeof *result) {
        *result = (mcas_result_t){.struct_size = result->struct_size};
    }
    return CALL(goGetResult, operation, result);
}

mcas_status_t mcas_cancel_operation(mcas_operation_t operation) {
    return CALL(goCancelOperation, operation);
}

mcas_status_t mcas_close_operation(mcas_operation_t operation) {
    return CALL(goCloseOperation, operation);
}

/* ---- Completion queues ---- */

mcas_status_t mcas_open_queue(mcas_queue_t *queue, int32_t *descriptor) {
    return GUARDED(0, goOpenQueue, queue, descriptor);
}

mcas_status_t mcas_watch_operation(mcas_queue_t queue, mcas_operation_t operation, uint64_t tag) {
    return GUARDED(is_inherited(operation) ? operation : queue, goWatchOperation, queue, operation,
                   tag);
}

mcas_status_t mcas_take_completions(mcas_queue_t queue, mcas_completion_t *completions,
                                    uint64_t capacity, uint64_t timeout_ms, uint64_t *count) {
    return CALL(goTakeCompletions, queue, span(completions, capacity), timeout_ms, count);
}

mcas_status_t mcas_close_queue(mcas_queue_t queue) { return CALL(goCloseQueue, queue); }

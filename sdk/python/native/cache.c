/* The calls that a cache needs: expiry, pins and count_leading, each also in asynchronous form. */
#include "native.h"

FAST_METHOD(pool_set_ttl) {
    Call call = {0};
    uint64_t ttl_ms;
    if (!expect_arguments("set_ttl", given, 2) || !parse_ttl(args[1], &ttl_ms) ||
        !call_begin(&call, self, args[0])) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_set_ttl(ON_KEY(call), ttl_ms));
    return call_end(&call, none_or_raise(status, &call.key));
}

FAST_METHOD(pool_async_set_ttl) {
    Operation *op = NULL;
    uint64_t ttl_ms;
    if (!expect_arguments("async_set_ttl", given, 2) || !parse_ttl(args[1], &ttl_ms) ||
        !(op = operation_new(self, args, given, finish_with_none)) ||
        !call_begin(&op->call, self, args[0])) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_set_ttl, ON_KEY(op->call), ttl_ms);
}

static PyObject *mark(Pool *self, PyObject *key, __typeof__(mcas_pin) *change) {
    Call call;
    if (!call_begin(&call, self, key)) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = change(ON_KEY(call)));
    return call_end(&call, none_or_raise(status, &call.key));
}

FAST_METHOD(pool_pin) {
    return expect_arguments("pin", given, 1) ? mark(self, args[0], mcas_pin) : NULL;
}

FAST_METHOD(pool_unpin) {
    return expect_arguments("unpin", given, 1) ? mark(self, args[0], mcas_unpin) : NULL;
}

static PyObject *start_mark(Pool *self, PyObject *key, __typeof__(mcas_async_pin) *change) {
    Operation *op = operation_new(self, &key, 1, finish_with_none);
    if (op == NULL || !call_begin(&op->call, self, key)) {
        return operation_abandon(op);
    }
    return START(op, change, ON_KEY(op->call));
}

FAST_METHOD(pool_async_pin) {
    return expect_arguments("async_pin", given, 1) ? start_mark(self, args[0], mcas_async_pin)
                                                   : NULL;
}

FAST_METHOD(pool_async_unpin) {
    return expect_arguments("async_unpin", given, 1) ? start_mark(self, args[0], mcas_async_unpin)
                                                     : NULL;
}

/* Begins the batch, and returns its keys as an array for PyMem_Free. */
static mcas_bytes_t *begin_on_keys(Batch *batch, Pool *pool, PyObject *iterable) {
    if (!batch_begin(batch, pool, collect_items(iterable, "keys"), NULL)) {
        return NULL;
    }
    mcas_bytes_t *keys = PyMem_Calloc((size_t)batch->count, sizeof *keys);
    if (keys == NULL) {
        PyErr_NoMemory();
        return NULL;
    }
    for (uint64_t i = 0; i < batch->count; i++) {
        keys[i] = (mcas_bytes_t){BYTES(batch->keys[i])};
    }
    return keys;
}

FAST_METHOD(pool_count_leading) {
    Batch batch = {0};
    mcas_bytes_t *keys;
    if (!expect_arguments("count_leading", given, 1) ||
        !(keys = begin_on_keys(&batch, self, args[0]))) {
        return batch_end(&batch, NULL);
    }
    uint64_t leading = 0;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_count_leading(batch.pool, keys, batch.count, &leading));
    PyMem_Free(keys);
    return batch_end(&batch, length_or_raise(status, NULL, leading));
}

static PyObject *finish_with_count(UNUSED const Operation *operation, mcas_status_t status,
                                   const mcas_result_t *result) {
    return length_or_raise(status, NULL, result->length);
}

FAST_METHOD(pool_async_count_leading) {
    Operation *op = NULL;
    mcas_bytes_t *keys;
    if (!expect_arguments("async_count_leading", given, 1) ||
        !(op = operation_keeping(self, NULL, finish_with_count)) ||
        !(keys = begin_on_keys(&op->batch, self, args[0]))) {
        return operation_abandon(op);
    }
    PyObject *operation =
        START(op, mcas_async_count_leading, op->batch.pool, keys, op->batch.count);
    PyMem_Free(keys);
    return operation;
}

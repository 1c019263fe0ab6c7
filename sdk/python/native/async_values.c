/* The asynchronous forms of the calls in values.c. */
#include "native.h"

static PyObject *finish_with_value(const Operation *operation, mcas_status_t status,
                                   const mcas_result_t *result) {
    return status == MCAS_OK ? bytes_from(result->value, result->length)
                             : raise_last(status, &operation->call.key);
}

FAST_METHOD(pool_async_get) {
    Operation *op = NULL;
    if (!expect_arguments("async_get", given, 1) ||
        !(op = operation_new(self, args, given, finish_with_value)) ||
        !call_begin(&op->call, self, args[0])) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get, ON_KEY(op->call));
}

static PyObject *start_put(Pool *self, PyObject *const *args, uint64_t flags,
                           __typeof__(mcas_async_put) *store) {
    Operation *op = operation_new(self, args, 2, finish_with_none);
    if (op == NULL || !call_begin_with(&op->call, self, args[0], args[1], SOURCE)) {
        return operation_abandon(op);
    }
    if (span_is_on_device(&op->call.value)) {
        store = mcas_async_put_direct;
    }
    return START(op, store, ON_KEY(op->call), BYTES(op->call.value), flags);
}

WRITE_METHOD(pool_async_put) {
    uint64_t flags;
    if (!parse_put("async_put", args, given, keywords, 2, &flags)) {
        return NULL;
    }
    return start_put(self, args, flags, mcas_async_put);
}

WRITE_METHOD(pool_async_put_direct) {
    uint64_t flags;
    if (!parse_put("async_put_direct", args, given, keywords, 2, &flags)) {
        return NULL;
    }
    return start_put(self, args, flags, mcas_async_put_direct);
}

FAST_METHOD(pool_async_get_direct) {
    Operation *op = NULL;
    if (!expect_arguments("async_get_direct", given, 2) ||
        !(op = operation_new(self, args, given, finish_with_length)) ||
        !call_begin_with(&op->call, self, args[0], args[1], DESTINATION)) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get_direct, ON_KEY(op->call), BYTES(op->call.value));
}

FAST_METHOD(pool_async_get_direct_offset) {
    Operation *op = NULL;
    uint64_t offset;
    if (!expect_arguments("async_get_direct_offset", given, 3) ||
        !parse_count(args[1], "the offset", MCAS_E_OUT_OF_BOUNDS, &offset) ||
        !(op = operation_new(self, args, given, finish_with_none)) ||
        !call_begin_with(&op->call, self, args[0], args[2], DESTINATION)) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get_direct_offset, ON_KEY(op->call), offset, BYTES(op->call.value));
}

FAST_METHOD(pool_async_put_direct_offset) {
    Operation *op = NULL;
    uint64_t offset;
    if (!expect_arguments("async_put_direct_offset", given, 3) ||
        !parse_count(args[1], "the offset", MCAS_E_OUT_OF_BOUNDS, &offset) ||
        !(op = operation_new(self, args, given, finish_with_none)) ||
        !call_begin_with(&op->call, self, args[0], args[2], SOURCE)) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_put_direct_offset, ON_KEY(op->call), offset, BYTES(op->call.value));
}

FAST_METHOD(pool_async_erase) {
    Operation *op = NULL;
    if (!expect_arguments("async_erase", given, 1) ||
        !(op = operation_new(self, args, given, finish_with_none)) ||
        !call_begin(&op->call, self, args[0])) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_erase, ON_KEY(op->call));
}

static PyObject *finish_rename(const Operation *operation, mcas_status_t status,
                               UNUSED const mcas_result_t *result) {
    return none_or_raise(status,
                         status == MCAS_E_KEY_EXISTS ? &operation->new_key : &operation->call.key);
}

WRITE_METHOD(pool_async_rename) {
    Operation *op = NULL;
    uint64_t flags;
    if (!parse_rename("async_rename", args, given, keywords, &flags) ||
        !(op = operation_new(self, args, given, finish_rename)) ||
        !call_begin(&op->call, self, args[0]) ||
        !span_acquire(&op->new_key, args[1], KEY, "the new key")) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_rename, ON_KEY(op->call), BYTES(op->new_key), flags);
}

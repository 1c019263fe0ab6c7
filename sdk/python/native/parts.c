/* Calls that spread one value over several buffers. */
#include "native.h"

union Part {
    mcas_bytes_t source;
    mcas_buffer_t destination;
};

_Static_assert(sizeof(mcas_bytes_t) == sizeof(mcas_buffer_t), "an array of parts is one of either");

void parts_release(Parts *parts) {
    for (uint64_t i = 0; i < parts->count; i++) {
        span_release(&parts->spans[i]);
    }
    PyMem_Free(parts->spans);
    PyMem_Free(parts->array);
    Py_XDECREF(parts->objects);
}

static bool parts_acquire(Parts *parts, Pool *pool, PyObject *buffers, Use use) {
    if ((parts->objects = collect_items(buffers, "buffers")) == NULL) {
        return false;
    }
    Py_ssize_t count = PyList_Size(parts->objects);
    parts->spans = PyMem_Calloc((size_t)count, sizeof(Span));
    parts->array = PyMem_Calloc((size_t)count, sizeof(union Part));
    if (parts->spans == NULL || parts->array == NULL) {
        return PyErr_NoMemory();
    }
    parts->count = (uint64_t)count;
    for (Py_ssize_t i = 0; i < count; i++) {
        Span *span = &parts->spans[i];
        if (!pool_acquire(pool, span, PyList_GetItem(parts->objects, i), use,
                          "one of the buffers")) {
            return false;
        }
        parts->array[i].destination = (mcas_buffer_t){span->data, span->length};
    }
    return true;
}

WRITE_METHOD(pool_put_gather) {
    Call call = {0};
    Parts parts = {0};
    PyObject *result = NULL;
    uint64_t flags;
    if (parse_put("put_gather", args, given, keywords, 2, &flags) &&
        parts_acquire(&parts, self, args[1], SOURCE) && call_begin(&call, self, args[0])) {
        mcas_status_t status;
        WITHOUT_GIL(status =
                        mcas_put_gather(ON_KEY(call), &parts.array->source, parts.count, flags));
        result = none_or_raise(status, &call.key);
    }
    parts_release(&parts);
    return call_end(&call, result);
}

FAST_METHOD(pool_get_scatter) {
    Call call = {0};
    Parts parts = {0};
    PyObject *result = NULL;
    if (expect_arguments("get_scatter", given, 2) &&
        parts_acquire(&parts, self, args[1], DESTINATION) && call_begin(&call, self, args[0])) {
        uint64_t length = 0;
        mcas_status_t status;
        WITHOUT_GIL(status = mcas_get_scatter(ON_KEY(call), &parts.array->destination, parts.count,
                                              &length));
        result = length_or_raise(status, &call.key, length);
    }
    parts_release(&parts);
    return call_end(&call, result);
}

WRITE_METHOD(pool_async_put_gather) {
    Operation *op = NULL;
    uint64_t flags;
    if (!parse_put("async_put_gather", args, given, keywords, 2, &flags) ||
        !(op = operation_new(self, args, given, finish_with_none)) ||
        !parts_acquire(&op->parts, self, args[1], SOURCE) ||
        !call_begin(&op->call, self, args[0])) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_put_gather, ON_KEY(op->call), &op->parts.array->source,
                 op->parts.count, flags);
}

FAST_METHOD(pool_async_get_scatter) {
    Operation *op = NULL;
    if (!expect_arguments("async_get_scatter", given, 2) ||
        !(op = operation_new(self, args, given, finish_with_length)) ||
        !parts_acquire(&op->parts, self, args[1], DESTINATION) ||
        !call_begin(&op->call, self, args[0])) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get_scatter, ON_KEY(op->call), &op->parts.array->destination,
                 op->parts.count);
}

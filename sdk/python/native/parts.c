/* Calls that spread one value over several buffers. */
#include "native.h"

typedef union {
    mcas_bytes_t source;
    mcas_buffer_t destination;
} Part;

_Static_assert(sizeof(mcas_bytes_t) == sizeof(mcas_buffer_t), "an array of parts is one of either");

typedef struct {
    Call call;
    PyObject *objects; /* keeps the spans' memory alive */
    uint64_t count;
    Span *spans;
    Part *array;
} Parts;

static PyObject *parts_end(Parts *parts, PyObject *result) {
    for (uint64_t i = 0; i < parts->count; i++) {
        span_release(&parts->spans[i]);
    }
    PyMem_Free(parts->spans);
    PyMem_Free(parts->array);
    Py_XDECREF(parts->objects);
    return call_end(&parts->call, result);
}

static bool parts_begin(Parts *parts, Pool *pool, PyObject *key, PyObject *buffers, Use use) {
    if ((parts->objects = collect_items(buffers, "buffers")) == NULL) {
        return false;
    }
    Py_ssize_t count = PyList_Size(parts->objects);
    parts->spans = PyMem_Calloc((size_t)count, sizeof(Span));
    parts->array = PyMem_Calloc((size_t)count, sizeof(Part));
    if (parts->spans == NULL || parts->array == NULL) {
        return PyErr_NoMemory();
    }
    parts->count = (uint64_t)count;
    for (Py_ssize_t i = 0; i < count; i++) {
        Span *span = &parts->spans[i];
        if (!span_acquire(span, PyList_GetItem(parts->objects, i), use, "one of the buffers")) {
            return false;
        }
        parts->array[i].destination = (mcas_buffer_t){span->data, span->length};
    }
    return call_begin(&parts->call, pool, key);
}

WRITE_METHOD(pool_put_gather) {
    Parts parts = {0};
    const Span *key = &parts.call.key;
    uint32_t flags;
    if (!parse_write("put_gather", args, given, keywords, 2, &flags) ||
        !parts_begin(&parts, self, args[0], args[1], SOURCE)) {
        return parts_end(&parts, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_put_gather(parts.call.pool, key->data, key->length,
                                         &parts.array->source, parts.count, flags));
    return parts_end(&parts, none_or_raise(status, key));
}

FAST_METHOD(pool_get_scatter) {
    Parts parts = {0};
    const Span *key = &parts.call.key;
    if (!expect_arguments("get_scatter", given, 2) ||
        !parts_begin(&parts, self, args[0], args[1], DESTINATION)) {
        return parts_end(&parts, NULL);
    }
    uint64_t length = 0;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_scatter(parts.call.pool, key->data, key->length,
                                          &parts.array->destination, parts.count, &length));
    return parts_end(&parts, length_or_raise(status, key, length));
}

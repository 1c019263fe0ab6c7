/* Calls on one key and at most one buffer. These are the hot path. */
#include "native.h"

/* A value up to this size takes one round trip. Python allows threads with 32 KiB of stack. */
enum { STACK_VALUE_BYTES = 8 << 10 };

bool call_begin_with(Call *call, Pool *pool, PyObject *key, PyObject *value, Use use) {
    return call_begin(call, pool, key) &&
           pool_acquire(pool, &call->value, value, use, use == SOURCE ? "the value" : "the buffer");
}

PyObject *length_or_raise(mcas_status_t status, const Span *key, uint64_t length) {
    if (status == MCAS_OK) {
        return PyLong_FromUnsignedLongLong(length);
    }
    Failure failure = last_failure(status, key);
    failure.needed = length;
    return raise_error(new_error(failure));
}

static PyObject *fall_back_or_raise(const Call *call, mcas_status_t status, PyObject *fallback) {
    return status == MCAS_E_KEY_NOT_FOUND && fallback != NULL ? Py_NewRef(fallback)
                                                              : raise_last(status, &call->key);
}

/* Costs a second copy, but works whatever size the value has by now. */
static PyObject *get_allocated(const Call *call, PyObject *fallback) {
    void *value;
    uint64_t length;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get(call->pool, call->key.data, call->key.length, &value, &length));
    if (status != MCAS_OK) {
        return fall_back_or_raise(call, status, fallback);
    }
    PyObject *bytes = bytes_from(value, length);
    WITHOUT_GIL(mcas_free_memory(value));
    return bytes;
}

/* It is not inlined, which would make a small get save more registers. */
static __attribute__((noinline)) PyObject *get_large(const Call *call, uint64_t expected,
                                                     PyObject *fallback) {
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)expected);
    if (bytes == NULL) {
        return NULL;
    }
    char *room = PyBytes_AsString(bytes);
    uint64_t length = 0;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_into(call->pool, call->key.data, call->key.length, room, expected,
                                       &length));
    if (status == MCAS_OK && length == expected) {
        return bytes;
    }
    /* Another writer may have replaced the value since its length was read. */
    PyObject *result = status == MCAS_OK ? bytes_from(room, length) : NULL;
    Py_DECREF(bytes);
    if (status == MCAS_E_INSUFFICIENT_BUFFER) {
        return get_allocated(call, fallback);
    }
    return status == MCAS_OK ? result : fall_back_or_raise(call, status, fallback);
}

/* A miss returns the fallback, if there is one. */
static inline PyObject *get(const Call *call, PyObject *fallback) {
    char room[STACK_VALUE_BYTES];
    uint64_t length = 0;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_into(call->pool, call->key.data, call->key.length, room,
                                       sizeof room, &length));
    switch (status) {
    case MCAS_OK:
        return PyBytes_FromStringAndSize(room, (Py_ssize_t)length);
    case MCAS_E_INSUFFICIENT_BUFFER:
        return get_large(call, length, fallback);
    default:
        return fall_back_or_raise(call, status, fallback);
    }
}

FAST_METHOD(pool_get) {
    if (given != 1 && given != 2) {
        return PyErr_Format(PyExc_TypeError, "get() takes 1 or 2 positional arguments (%zd given)",
                            given);
    }
    Call call;
    PyObject *fallback = given == 2 ? args[1] : NULL;
    return call_end(&call, call_begin(&call, self, args[0]) ? get(&call, fallback) : NULL);
}

PyObject *pool_subscript(Pool *self, PyObject *key) { return pool_get(self, &key, 1); }

static PyObject *put(Pool *self, PyObject *const *args, uint64_t flags,
                     __typeof__(mcas_put) *store) {
    Call call;
    if (!call_begin_with(&call, self, args[0], args[1], SOURCE)) {
        return call_end(&call, NULL);
    }
    if (call.value.hold != NULL && span_is_on_device(&call.value)) {
        store = mcas_put_direct;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = store(call.pool, call.key.data, call.key.length, call.value.data,
                               call.value.length, flags));
    return call_end(&call, none_or_raise(status, &call.key));
}

WRITE_METHOD(pool_put) {
    uint64_t flags;
    if (!parse_put("put", args, given, keywords, 2, &flags)) {
        return NULL;
    }
    return put(self, args, flags, mcas_put);
}

WRITE_METHOD(pool_put_direct) {
    uint64_t flags;
    if (!parse_put("put_direct", args, given, keywords, 2, &flags)) {
        return NULL;
    }
    return put(self, args, flags, mcas_put_direct);
}

FAST_METHOD(pool_get_direct) {
    Call call = {0};
    if (!expect_arguments("get_direct", given, 2) ||
        !call_begin_with(&call, self, args[0], args[1], DESTINATION)) {
        return call_end(&call, NULL);
    }
    uint64_t length = 0;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_direct(call.pool, call.key.data, call.key.length, call.value.data,
                                         call.value.length, &length));
    return call_end(&call, length_or_raise(status, &call.key, length));
}

FAST_METHOD(pool_get_direct_offset) {
    Call call = {0};
    uint64_t offset;
    if (!expect_arguments("get_direct_offset", given, 3) ||
        !parse_count(args[1], "the offset", MCAS_E_OUT_OF_BOUNDS, &offset) ||
        !call_begin_with(&call, self, args[0], args[2], DESTINATION)) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_direct_offset(call.pool, call.key.data, call.key.length, offset,
                                                call.value.data, call.value.length));
    return call_end(&call, none_or_raise(status, &call.key));
}

FAST_METHOD(pool_put_direct_offset) {
    Call call = {0};
    uint64_t offset;
    if (!expect_arguments("put_direct_offset", given, 3) ||
        !parse_count(args[1], "the offset", MCAS_E_OUT_OF_BOUNDS, &offset) ||
        !call_begin_with(&call, self, args[0], args[2], SOURCE)) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_put_direct_offset(call.pool, call.key.data, call.key.length, offset,
                                                call.value.data, call.value.length));
    return call_end(&call, none_or_raise(status, &call.key));
}

FAST_METHOD(pool_erase) {
    Call call = {0};
    if (!expect_arguments("erase", given, 1) || !call_begin(&call, self, args[0])) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_erase(call.pool, call.key.data, call.key.length));
    return call_end(&call, none_or_raise(status, &call.key));
}

WRITE_METHOD(pool_rename) {
    Call call = {0};
    Span *new_key = &call.value;
    uint64_t flags;
    if (!parse_rename("rename", args, given, keywords, &flags) ||
        !call_begin(&call, self, args[0]) || !span_acquire(new_key, args[1], KEY, "the new key")) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_rename(call.pool, call.key.data, call.key.length, new_key->data,
                                     new_key->length, flags));
    return call_end(&call,
                    none_or_raise(status, status == MCAS_E_KEY_EXISTS ? new_key : &call.key));
}

int pool_assign(Pool *self, PyObject *key, PyObject *value) {
    PyObject *args[] = {key, value};
    PyObject *none = value == NULL ? pool_erase(self, args, 1) : put(self, args, 0, mcas_put);
    Py_XDECREF(none);
    return none == NULL ? -1 : 0;
}

int pool_contains(Pool *self, PyObject *key) {
    Call call;
    int32_t exists = -1;
    if (call_begin(&call, self, key)) {
        mcas_status_t status;
        WITHOUT_GIL(status = mcas_exists(call.pool, call.key.data, call.key.length, &exists));
        if (status != MCAS_OK) {
            raise_last(status, &call.key);
        }
    }
    call_end(&call, NULL);
    return exists;
}

/* Calls on many keys. A missing key is a result; any other failure of an item raises. */
#include "native.h"

PyObject *batch_end(Batch *batch, PyObject *result) {
    for (uint64_t i = 0; i < batch->count; i++) {
        span_release(&batch->keys[i]);
        span_release(&batch->values[i]);
    }
    PyMem_Free(batch->items);
    PyMem_Free(batch->keys);
    Py_XDECREF(batch->objects);
    return result;
}

bool batch_begin(Batch *batch, Pool *pool, PyObject *objects, const Use *value_use) {
    if ((batch->objects = objects) == NULL) {
        return false;
    }
    Py_ssize_t step = value_use == NULL ? 1 : 2, count = PyList_Size(objects) / step;
    batch->items = PyMem_Calloc((size_t)count, sizeof(mcas_item_t));
    batch->keys = PyMem_Calloc(2 * (size_t)count, sizeof(Span));
    if (batch->items == NULL || batch->keys == NULL) {
        return PyErr_NoMemory();
    }
    batch->values = batch->keys + count;
    batch->count = (uint64_t)count;
    for (Py_ssize_t i = 0; i < count; i++) {
        Span *key = &batch->keys[i], *value = &batch->values[i];
        if (!span_acquire(key, PyList_GetItem(objects, step * i), KEY, "a key") ||
            (value_use != NULL && !pool_acquire(pool, value, PyList_GetItem(objects, 2 * i + 1),
                                                *value_use, "a value's buffer"))) {
            return false;
        }
        batch->items[i] = (mcas_item_t){.key = key->data,
                                        .key_length = key->length,
                                        .value = value->data,
                                        .value_length = value->length};
    }
    return pool_handle(pool, &batch->pool);
}

static bool failed(const Batch *batch, const mcas_item_t *item) {
    return item->status != MCAS_OK && (batch->misses_fail || item->status != MCAS_E_KEY_NOT_FOUND);
}

static Failure item_failure(const Batch *batch, uint64_t index) {
    const mcas_item_t *item = &batch->items[index];
    return (Failure){.status = item->status,
                     .text = mcas_status_text(item->status),
                     .may_have_been_applied = item->may_have_been_applied != 0,
                     .key = &batch->keys[index],
                     .needed = item->value_length};
}

/* Returns a dict from the position of each failed item to its error. */
static PyObject *item_errors(const Batch *batch) {
    PyObject *errors = PyDict_New();
    for (uint64_t i = 0; errors != NULL && i < batch->count; i++) {
        if (!failed(batch, &batch->items[i])) {
            continue;
        }
        PyObject *position = PyLong_FromUnsignedLongLong(i);
        PyObject *error = position == NULL ? NULL : new_error(item_failure(batch, i));
        if (error == NULL || PyDict_SetItem(errors, position, error) < 0) {
            Py_CLEAR(errors);
        }
        Py_XDECREF(position);
        Py_XDECREF(error);
    }
    return errors;
}

/* Returns the call's own failure, or else the first of an item, or else one with MCAS_OK. */
static Failure leading_failure(const Batch *batch, mcas_status_t status) {
    Failure failure = status == MCAS_OK ? (Failure){0} : last_failure(status, NULL);
    bool after_miss = false; /* then the library's text is about that miss */
    for (uint64_t i = 0; i < batch->count; i++) {
        const mcas_item_t *item = &batch->items[i];
        if (failure.status == MCAS_OK && failed(batch, item)) {
            failure = item_failure(batch, i);
            failure.text = after_miss ? failure.text : mcas_last_error();
        }
        after_miss |= item->status == MCAS_E_KEY_NOT_FOUND;
        failure.may_have_been_applied |= item->may_have_been_applied != 0;
    }
    return failure;
}

PyObject *batch_error(const Batch *batch, mcas_status_t status) {
    Failure failure = leading_failure(batch, status);
    if (failure.status == MCAS_OK) {
        return Py_NewRef(Py_None);
    }
    PyObject *error = new_error(failure);
    PyObject *failures = error == NULL ? NULL : item_errors(batch);
    if (failures == NULL || PyObject_SetAttrString(error, "failures", failures) < 0) {
        Py_CLEAR(error);
    }
    Py_XDECREF(failures);
    return error;
}

static bool batch_check(const Batch *batch, mcas_status_t status) {
    PyObject *error = batch_error(batch, status);
    if (error != Py_None) {
        return raise_error(error);
    }
    Py_DECREF(error);
    return true;
}

PyObject *results_or_raise(PyObject *results, PyObject *error) {
    if (results != NULL && error != Py_None) {
        if (PyObject_SetAttrString(error, "results", results) == 0) {
            raise_error(Py_NewRef(error));
        }
        Py_CLEAR(results);
    }
    Py_XDECREF(error);
    return results;
}

static PyObject *batch_results(const Batch *batch, mcas_status_t status,
                               PyObject *(*result)(const mcas_item_t *), PyObject *missing) {
    PyObject *error = batch_error(batch, status);
    PyObject *list = error == NULL ? NULL : PyList_New((Py_ssize_t)batch->count);
    for (uint64_t i = 0; list != NULL && i < batch->count; i++) {
        const mcas_item_t *item = &batch->items[i];
        list_set(&list, i,
                 item->status == MCAS_OK ? result(item)
                                         : Py_NewRef(failed(batch, item) ? Py_None : missing));
    }
    return results_or_raise(list, error);
}

static PyObject *item_value(const mcas_item_t *item) {
    return bytes_from(item->value, item->value_length);
}

static PyObject *item_length(const mcas_item_t *item) {
    return PyLong_FromUnsignedLongLong(item->value_length);
}

static PyObject *item_found(UNUSED const mcas_item_t *item) { return Py_NewRef(Py_True); }

WRITE_METHOD(pool_put_many) {
    Batch batch = {0};
    uint64_t flags;
    if (!parse_put("put_many", args, given, keywords, 1, &flags) ||
        !batch_begin(&batch, self, collect_pairs(args[0]), &(Use){SOURCE})) {
        return batch_end(&batch, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_put_many(batch.pool, batch.items, batch.count, flags));
    return batch_end(&batch, batch_check(&batch, status) ? Py_NewRef(Py_None) : NULL);
}

FAST_METHOD(pool_get_many) {
    Batch batch = {0};
    if (!expect_arguments("get_many", given, 1) ||
        !batch_begin(&batch, self, collect_items(args[0], "keys"), NULL)) {
        return batch_end(&batch, NULL);
    }
    void *memory = NULL;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_many(batch.pool, batch.items, batch.count, &memory));
    PyObject *values = batch_results(&batch, status, item_value, Py_None);
    mcas_free_memory(memory);
    return batch_end(&batch, values);
}

FAST_METHOD(pool_get_direct_many) {
    Batch batch = {0};
    if (!expect_arguments("get_direct_many", given, 1) ||
        !batch_begin(&batch, self, collect_pairs(args[0]), &(Use){DESTINATION})) {
        return batch_end(&batch, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_direct_many(batch.pool, batch.items, batch.count));
    return batch_end(&batch, batch_results(&batch, status, item_length, Py_None));
}

static PyObject *which_found(Pool *self, PyObject *keys, __typeof__(mcas_exists_many) *call) {
    Batch batch = {0};
    if (!batch_begin(&batch, self, collect_items(keys, "keys"), NULL)) {
        return batch_end(&batch, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = call(batch.pool, batch.items, batch.count));
    return batch_end(&batch, batch_results(&batch, status, item_found, Py_False));
}

FAST_METHOD(pool_exists_many) {
    if (!expect_arguments("exists_many", given, 1)) {
        return NULL;
    }
    return which_found(self, args[0], mcas_exists_many);
}

FAST_METHOD(pool_erase_many) {
    if (!expect_arguments("erase_many", given, 1)) {
        return NULL;
    }
    return which_found(self, args[0], mcas_erase_many);
}

/* Returns the operation's batch as it ended. It owns nothing. */
static Batch ended(const Operation *operation, const mcas_result_t *result) {
    return (Batch){.count = result->count,
                   .items = (mcas_item_t *)result->items,
                   .keys = operation->batch.keys};
}

static PyObject *finish_stored(const Operation *operation, mcas_status_t status,
                               const mcas_result_t *result) {
    Batch batch = ended(operation, result);
    return batch_check(&batch, status) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *finish_values(const Operation *operation, mcas_status_t status,
                               const mcas_result_t *result) {
    Batch batch = ended(operation, result);
    return batch_results(&batch, status, item_value, Py_None);
}

static PyObject *finish_lengths(const Operation *operation, mcas_status_t status,
                                const mcas_result_t *result) {
    Batch batch = ended(operation, result);
    return batch_results(&batch, status, item_length, Py_None);
}

static PyObject *finish_found(const Operation *operation, mcas_status_t status,
                              const mcas_result_t *result) {
    Batch batch = ended(operation, result);
    return batch_results(&batch, status, item_found, Py_False);
}

WRITE_METHOD(pool_async_put_many) {
    Operation *op = NULL;
    uint64_t flags;
    if (!parse_put("async_put_many", args, given, keywords, 1, &flags) ||
        !(op = operation_keeping(self, NULL, finish_stored)) ||
        !batch_begin(&op->batch, self, collect_pairs(args[0]), &(Use){SOURCE})) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_put_many, op->batch.pool, op->batch.items, op->batch.count, flags);
}

FAST_METHOD(pool_async_get_direct_many) {
    Operation *op = NULL;
    if (!expect_arguments("async_get_direct_many", given, 1) ||
        !(op = operation_keeping(self, NULL, finish_lengths)) ||
        !batch_begin(&op->batch, self, collect_pairs(args[0]), &(Use){DESTINATION})) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get_direct_many, op->batch.pool, op->batch.items, op->batch.count);
}

static PyObject *start_on_keys(Pool *self, PyObject *keys, __typeof__(mcas_async_get_many) *call,
                               Finish *finish) {
    Operation *op = operation_keeping(self, NULL, finish);
    if (op == NULL || !batch_begin(&op->batch, self, collect_items(keys, "keys"), NULL)) {
        return operation_abandon(op);
    }
    return START(op, call, op->batch.pool, op->batch.items, op->batch.count);
}

FAST_METHOD(pool_async_get_many) {
    if (!expect_arguments("async_get_many", given, 1)) {
        return NULL;
    }
    return start_on_keys(self, args[0], mcas_async_get_many, finish_values);
}

FAST_METHOD(pool_async_exists_many) {
    if (!expect_arguments("async_exists_many", given, 1)) {
        return NULL;
    }
    return start_on_keys(self, args[0], mcas_async_exists_many, finish_found);
}

FAST_METHOD(pool_async_erase_many) {
    if (!expect_arguments("async_erase_many", given, 1)) {
        return NULL;
    }
    return start_on_keys(self, args[0], mcas_async_erase_many, finish_found);
}

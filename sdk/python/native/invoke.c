/* Calls to the plugins that run beside a pool, plain and asynchronous. */
#include "native.h"

static PyObject *response_class;

bool invoke_init(void) { return (response_class = import_name("mcas._info", "Response")); }

typedef struct {
    PyObject *key, *request, *value, *items; /* whichever the call has */
    uint64_t size;
    uint32_t flags;
} Arguments;

/* Either number may be null, for 0. */
static bool parse_numbers(Arguments *parsed, PyObject *size, const char *name, PyObject *flags) {
    uint64_t bits = 0;
    if ((size != NULL && !parse_count(size, name, MCAS_E_INVALID, &parsed->size)) ||
        (flags != NULL && !parse_count(flags, "flags", MCAS_E_INVALID, &bits))) {
        return false;
    }
    parsed->flags = (uint32_t)bits;
    return bits <= UINT32_MAX || raise_refusal(MCAS_E_INVALID, "unknown flags %S", flags);
}

static bool parse_invoke(Arguments *parsed, PyObject *args, PyObject *keywords) {
    static char *names[] = {"", "", "value_size", "flags", NULL};
    PyObject *size = NULL, *flags = NULL;
    return PyArg_ParseTupleAndKeywords(args, keywords, "OO|$OO:invoke_ado", names, &parsed->key,
                                       &parsed->request, &size, &flags) &&
           parse_numbers(parsed, size, "value_size", flags);
}

static bool parse_invoke_put(Arguments *parsed, PyObject *args, PyObject *keywords) {
    static char *names[] = {"", "", "", "root_len", "flags", NULL};
    PyObject *size = NULL, *flags = NULL;
    return PyArg_ParseTupleAndKeywords(args, keywords, "OOO|$OO:invoke_put_ado", names,
                                       &parsed->key, &parsed->request, &parsed->value, &size,
                                       &flags) &&
           parse_numbers(parsed, size, "root_len", flags);
}

static bool parse_invoke_many(Arguments *parsed, PyObject *args, PyObject *keywords) {
    static char *names[] = {"", "value_size", "flags", NULL};
    PyObject *size = NULL, *flags = NULL;
    return PyArg_ParseTupleAndKeywords(args, keywords, "O|$OO:invoke_ado_many", names,
                                       &parsed->items, &size, &flags) &&
           parse_numbers(parsed, size, "value_size", flags);
}

static PyObject *response_list(const mcas_response_t *responses, uint64_t count) {
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; list != NULL && i < count; i++) {
        PyObject *data = bytes_from(responses[i].data, responses[i].length);
        list_set(&list, i,
                 data == NULL
                     ? NULL
                     : PyObject_CallFunction(response_class, "IN", responses[i].layer, data));
    }
    return list;
}

static bool begin(Call *call, Span *request, Pool *pool, const Arguments *parsed) {
    if (!call_begin(call, pool, parsed->key) ||
        !span_acquire(request, parsed->request, KEY, "the request") ||
        (parsed->value != NULL &&
         !span_acquire(&call->value, parsed->value, SOURCE, "the value"))) {
        return false;
    }
    return !span_is_on_device(&call->value) ||
           raise_refusal(MCAS_E_NOT_SUPPORTED, "the value of an invocation cannot be on a GPU");
}

static PyObject *invoke(Pool *self, const Arguments *parsed) {
    Call call;
    Span request = {0};
    PyObject *list = NULL;
    if (begin(&call, &request, self, parsed)) {
        mcas_response_t *responses = NULL;
        uint64_t count = 0;
        mcas_status_t status;
        if (parsed->value == NULL) {
            WITHOUT_GIL(status = mcas_invoke_ado(ON_KEY(call), BYTES(request), parsed->size,
                                                 parsed->flags, &responses, &count));
        } else {
            WITHOUT_GIL(status =
                            mcas_invoke_put_ado(ON_KEY(call), BYTES(request), BYTES(call.value),
                                                parsed->size, parsed->flags, &responses, &count));
        }
        list = status == MCAS_OK ? response_list(responses, count) : raise_last(status, &call.key);
        mcas_free_memory(responses);
    }
    span_release(&request);
    return call_end(&call, list);
}

KEYWORD_METHOD(pool_invoke_ado) {
    Arguments parsed = {0};
    return parse_invoke(&parsed, args, keywords) ? invoke(self, &parsed) : NULL;
}

KEYWORD_METHOD(pool_invoke_put_ado) {
    Arguments parsed = {0};
    return parse_invoke_put(&parsed, args, keywords) ? invoke(self, &parsed) : NULL;
}

static PyObject *finish_one(const Operation *operation, mcas_status_t status,
                            const mcas_result_t *result) {
    return status == MCAS_OK ? response_list(result->responses, result->count)
                             : raise_last(status, &operation->call.key);
}

static PyObject *start(Pool *self, const Arguments *parsed) {
    PyObject *kept[] = {parsed->key, parsed->value}, *result;
    Operation *op = operation_new(self, kept, parsed->value == NULL ? 1 : 2, finish_one);
    Span request = {0};
    if (op == NULL || !begin(&op->call, &request, self, parsed)) {
        result = operation_abandon(op);
    } else if (parsed->value == NULL) {
        result = START(op, mcas_async_invoke_ado, ON_KEY(op->call), BYTES(request), parsed->size,
                       parsed->flags);
    } else {
        result = START(op, mcas_async_invoke_put_ado, ON_KEY(op->call), BYTES(request),
                       BYTES(op->call.value), parsed->size, parsed->flags);
    }
    span_release(&request);
    return result;
}

KEYWORD_METHOD(pool_async_invoke_ado) {
    Arguments parsed = {0};
    return parse_invoke(&parsed, args, keywords) ? start(self, &parsed) : NULL;
}

KEYWORD_METHOD(pool_async_invoke_put_ado) {
    Arguments parsed = {0};
    return parse_invoke_put(&parsed, args, keywords) ? start(self, &parsed) : NULL;
}

/* Sets each invocation's value_size, and makes a pair of each entry that has its own. */
static bool take_sizes(PyObject *entries, uint64_t usual_size, mcas_invocation_t *invocations) {
    for (Py_ssize_t i = 0; i < PyList_Size(entries); i++) {
        PyObject *entry = PyList_GetItem(entries, i), *pair;
        invocations[i].value_size = usual_size;
        if (PyTuple_Check(entry) && PyTuple_Size(entry) == 3 &&
            (!parse_count(PyTuple_GetItem(entry, 2), "value_size", MCAS_E_INVALID,
                          &invocations[i].value_size) ||
             (pair = PyTuple_GetSlice(entry, 0, 2)) == NULL ||
             PyList_SetItem(entries, i, pair) < 0)) {
            return false;
        }
    }
    return true;
}

/* Returns an array for PyMem_Free. The batch's values are the requests. */
static mcas_invocation_t *begin_many(Batch *batch, Pool *pool, const Arguments *parsed) {
    PyObject *entries = collect_entries(parsed->items);
    if (entries == NULL) {
        return NULL;
    }
    mcas_invocation_t *invocations =
        PyMem_Calloc((size_t)PyList_Size(entries), sizeof *invocations);
    bool begun = (invocations != NULL || PyErr_NoMemory()) &&
                 take_sizes(entries, parsed->size, invocations) &&
                 batch_begin(batch, pool, collect_pairs(entries), &(Use){KEY});
    Py_DECREF(entries);
    if (!begun) {
        PyMem_Free(invocations);
        return NULL;
    }
    for (uint64_t i = 0; i < batch->count; i++) {
        invocations[i].key = batch->keys[i].data;
        invocations[i].key_length = batch->keys[i].length;
        invocations[i].request = batch->values[i].data;
        invocations[i].request_length = batch->values[i].length;
    }
    return invocations;
}

/* Returns the error of the call or of its invocations, or None. */
static PyObject *error_of_many(Span *keys, mcas_status_t status,
                               const mcas_invocation_t *invocations, uint64_t count) {
    mcas_item_t *items = PyMem_Calloc(count, sizeof *items);
    if (items == NULL) {
        return PyErr_NoMemory();
    }
    for (uint64_t i = 0; i < count; i++) {
        items[i].status = invocations[i].status;
        items[i].may_have_been_applied = invocations[i].may_have_been_applied;
    }
    PyObject *error = batch_error(
        &(Batch){.count = count, .items = items, .keys = keys, .misses_fail = true}, status);
    PyMem_Free(items);
    return error;
}

static PyObject *results_of_many(Span *keys, mcas_status_t status,
                                 const mcas_invocation_t *invocations, uint64_t count) {
    PyObject *error = error_of_many(keys, status, invocations, count);
    PyObject *results = error == NULL ? NULL : PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; results != NULL && i < count; i++) {
        const mcas_invocation_t *one = &invocations[i];
        list_set(&results, i,
                 one->status == MCAS_OK ? response_list(one->responses, one->response_count)
                                        : Py_NewRef(Py_None));
    }
    return results_or_raise(results, error);
}

KEYWORD_METHOD(pool_invoke_ado_many) {
    Arguments parsed = {0};
    Batch batch = {0};
    mcas_invocation_t *invocations;
    if (!parse_invoke_many(&parsed, args, keywords) ||
        !(invocations = begin_many(&batch, self, &parsed))) {
        return batch_end(&batch, NULL);
    }
    void *memory = NULL;
    mcas_status_t status;
    WITHOUT_GIL(
        status = mcas_invoke_ado_many(batch.pool, invocations, batch.count, parsed.flags, &memory));
    PyObject *results = results_of_many(batch.keys, status, invocations, batch.count);
    mcas_free_memory(memory);
    PyMem_Free(invocations);
    return batch_end(&batch, results);
}

static PyObject *finish_many(const Operation *operation, mcas_status_t status,
                             const mcas_result_t *result) {
    return results_of_many(operation->batch.keys, status, result->invocations, result->count);
}

KEYWORD_METHOD(pool_async_invoke_ado_many) {
    Arguments parsed = {0};
    Operation *op = NULL;
    mcas_invocation_t *invocations;
    if (!parse_invoke_many(&parsed, args, keywords) ||
        !(op = operation_keeping(self, NULL, finish_many)) ||
        !(invocations = begin_many(&op->batch, self, &parsed))) {
        return operation_abandon(op);
    }
    PyObject *result = START(op, mcas_async_invoke_ado_many, op->batch.pool, invocations,
                             op->batch.count, parsed.flags);
    PyMem_Free(invocations);
    return result;
}

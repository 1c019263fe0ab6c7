/* Calls that describe or search for keys. mcas.Pool gives their results names. */
#include "native.h"

PyObject *pool_stat(Pool *self, PyObject *key) {
    Call call;
    if (!call_begin(&call, self, key)) {
        return call_end(&call, NULL);
    }
    mcas_key_info_t info = {.struct_size = sizeof info};
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_stat(call.pool, call.key.data, call.key.length, &info));
    if (status != MCAS_OK) {
        return call_end(&call, raise_last(status, &call.key));
    }
    PyObject *expires =
        info.expires_ns == 0 ? Py_NewRef(Py_None) : PyLong_FromLongLong(info.expires_ns);
    return call_end(&call, Py_BuildValue("KILNO", (unsigned long long)info.length, info.crc32,
                                         (long long)info.written_ns, expires,
                                         info.pinned ? Py_True : Py_False));
}

PyObject *pool_get_attribute(Pool *self, PyObject *args) {
    Call call = {0};
    unsigned int attribute;
    PyObject *key;
    if (!PyArg_ParseTuple(args, "IO", &attribute, &key) || !call_begin(&call, self, key)) {
        return call_end(&call, NULL);
    }
    uint64_t value;
    mcas_status_t status;
    WITHOUT_GIL(
        status = mcas_get_attributes(call.pool, attribute, call.key.data, call.key.length, &value));
    return call_end(&call, status == MCAS_OK ? PyLong_FromUnsignedLongLong(value)
                                             : raise_last(status, &call.key));
}

PyObject *pool_find(Pool *self, PyObject *args) {
    const char *expression;
    Py_ssize_t expression_length;
    PyObject *start;
    uint64_t position;
    mcas_pool_t pool;
    if (!PyArg_ParseTuple(args, "y#O", &expression, &expression_length, &start) ||
        !parse_count(start, "position", MCAS_E_INVALID, &position) || !pool_handle(self, &pool)) {
        return NULL;
    }
    void *key;
    uint64_t key_length, key_position;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_find(pool, expression, (uint64_t)expression_length, position, &key,
                                   &key_length, &key_position));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *match =
        Py_BuildValue("NK", bytes_from(key, key_length), (unsigned long long)key_position);
    mcas_free_memory(key);
    return match;
}

/* Returns the keys, and the start of the next page or None. */
static PyObject *page_fields(const mcas_page_t *page) {
    PyObject *keys = PyList_New((Py_ssize_t)page->count);
    for (uint64_t i = 0; keys != NULL && i < page->count; i++) {
        list_set(&keys, i, bytes_from(page->keys[i].data, page->keys[i].length));
    }
    if (keys == NULL) {
        return NULL;
    }
    return Py_BuildValue("NN", keys,
                         page->more ? bytes_from(page->next.data, page->next.length)
                                    : Py_NewRef(Py_None));
}

PyObject *pool_scan(Pool *self, PyObject *args) {
    const char *expression, *from;
    Py_ssize_t expression_length, from_length;
    unsigned int limit;
    mcas_pool_t pool;
    if (!PyArg_ParseTuple(args, "y#y#I", &expression, &expression_length, &from, &from_length,
                          &limit) ||
        !pool_handle(self, &pool)) {
        return NULL;
    }
    mcas_page_t *page;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_scan(pool, expression, (uint64_t)expression_length, from,
                                   (uint64_t)from_length, limit, &page));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *fields = page_fields(page);
    mcas_free_memory(page);
    return fields;
}

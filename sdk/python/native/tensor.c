/* Tensors as a type's name, a shape and a buffer. mcas._tensors gets these from an array. */
#include "native.h"

typedef struct {
    const char *dtype;
    uint64_t rank;
    int64_t shape[MCAS_MAX_TENSOR_RANK];
} Layout;

/* A converter for PyArg_ParseTuple. */
static int parse_shape(PyObject *tuple, Layout *layout) {
    Py_ssize_t rank = PyTuple_Size(tuple);
    if (rank > MCAS_MAX_TENSOR_RANK) {
        raise_refusal(MCAS_E_TOO_LARGE, "%zd dimensions are over the limit of %d", rank,
                      MCAS_MAX_TENSOR_RANK);
    }
    for (Py_ssize_t i = 0; i < rank && !PyErr_Occurred(); i++) {
        layout->shape[i] = PyLong_AsLongLong(PyTuple_GetItem(tuple, i));
    }
    layout->rank = (uint64_t)rank;
    return !PyErr_Occurred();
}

PyObject *pool_put_tensor(Pool *self, PyObject *args) {
    Call call = {0};
    PyObject *key, *elements, *overwrite, *ttl;
    Layout layout;
    uint64_t flags;
    if (!PyArg_ParseTuple(args, "OsO&OOO", &key, &layout.dtype, parse_shape, &layout, &elements,
                          &overwrite, &ttl) ||
        !put_flags(overwrite, ttl, &flags) ||
        !call_begin_with(&call, self, key, elements, SOURCE)) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_put_tensor(call.pool, call.key.data, call.key.length, layout.dtype,
                                         layout.shape, layout.rank, call.value.data,
                                         call.value.length, flags));
    return call_end(&call, none_or_raise(status, &call.key));
}

PyObject *pool_get_tensor(Pool *self, PyObject *args) {
    Call call = {0};
    PyObject *key, *elements;
    Layout layout;
    if (!PyArg_ParseTuple(args, "OsO&O", &key, &layout.dtype, parse_shape, &layout, &elements) ||
        !call_begin(&call, self, key) ||
        !pool_acquire(self, &call.value, elements, DESTINATION, "out")) {
        return call_end(&call, NULL);
    }
    mcas_status_t status;
    WITHOUT_GIL(status =
                    mcas_get_tensor(call.pool, call.key.data, call.key.length, layout.dtype,
                                    layout.shape, layout.rank, call.value.data, call.value.length));
    return call_end(&call, none_or_raise(status, &call.key));
}

PyObject *pool_async_put_tensor(Pool *self, PyObject *args) {
    Operation *op = NULL;
    PyObject *key, *elements, *overwrite, *ttl;
    Layout layout;
    uint64_t flags;
    if (!PyArg_ParseTuple(args, "OsO&OOO", &key, &layout.dtype, parse_shape, &layout, &elements,
                          &overwrite, &ttl) ||
        !put_flags(overwrite, ttl, &flags) ||
        !(op = operation_keeping(self, args, finish_with_none)) ||
        !call_begin_with(&op->call, self, key, elements, SOURCE)) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_put_tensor, ON_KEY(op->call), layout.dtype, layout.shape,
                 layout.rank, BYTES(op->call.value), flags);
}

/* The operation's result is its first argument. */
static PyObject *finish_with_out(const Operation *operation, mcas_status_t status,
                                 UNUSED const mcas_result_t *result) {
    return status == MCAS_OK ? PySequence_GetItem(operation->arguments, 0)
                             : raise_last(status, &operation->call.key);
}

PyObject *pool_async_get_tensor(Pool *self, PyObject *args) {
    Operation *op = NULL;
    PyObject *out, *key, *elements;
    Layout layout;
    if (!PyArg_ParseTuple(args, "OOsO&O", &out, &key, &layout.dtype, parse_shape, &layout,
                          &elements) ||
        !(op = operation_keeping(self, args, finish_with_out)) ||
        !call_begin(&op->call, self, key) ||
        !pool_acquire(self, &op->call.value, elements, DESTINATION, "out")) {
        return operation_abandon(op);
    }
    return START(op, mcas_async_get_tensor, ON_KEY(op->call), layout.dtype, layout.shape,
                 layout.rank, BYTES(op->call.value));
}

static PyObject *tensor_info_fields(const mcas_tensor_info_t *info) {
    PyObject *shape = PyList_New((Py_ssize_t)info->rank);
    for (uint64_t i = 0; shape != NULL && i < info->rank; i++) {
        list_set(&shape, i, PyLong_FromLongLong(info->shape[i]));
    }
    return Py_BuildValue("sNK", info->dtype, shape, (unsigned long long)info->length);
}

PyObject *pool_stat_tensor(Pool *self, PyObject *key) {
    Call call;
    if (!call_begin(&call, self, key)) {
        return call_end(&call, NULL);
    }
    mcas_tensor_info_t info = {.struct_size = sizeof info};
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_stat_tensor(call.pool, call.key.data, call.key.length, &info));
    return call_end(&call,
                    status == MCAS_OK ? tensor_info_fields(&info) : raise_last(status, &call.key));
}

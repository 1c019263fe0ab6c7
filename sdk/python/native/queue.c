/* A completion queue, which mcas.aio polls. */
#include "native.h"

enum { COMPLETIONS_AT_ONCE = 128 };

typedef struct {
    PyObject ob_base;
    Handle handle;
    int32_t descriptor;
} Queue;

static PyObject *queue_new(PyTypeObject *type, UNUSED PyObject *args, UNUSED PyObject *keywords) {
    Queue *self = (Queue *)PyType_GenericAlloc(type, 0);
    if (self == NULL) {
        return NULL;
    }
    mcas_queue_t number;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_open_queue(&number, &self->descriptor));
    if (status != MCAS_OK) {
        Py_DECREF((PyObject *)self);
        return raise_last(status, NULL);
    }
    handle_adopt(&self->handle, number, mcas_close_queue);
    return (PyObject *)self;
}

static void queue_dealloc(Queue *self) {
    handle_close(&self->handle, mcas_close_queue);
    free_object((PyObject *)self);
}

static PyObject *queue_fileno(Queue *self, UNUSED PyObject *none) {
    return PyLong_FromLong(self->descriptor);
}

static PyObject *queue_watch(Queue *self, PyObject *args) {
    Operation *operation;
    unsigned long long tag;
    if (!PyArg_ParseTuple(args, "O!K", operation_type, &operation, &tag)) {
        return NULL;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_watch_operation(self->handle.number, operation->handle.number, tag));
    return none_or_raise(status, NULL);
}

/* Returns the tags of some operations that are done, without waiting. */
static PyObject *queue_take(Queue *self, UNUSED PyObject *none) {
    mcas_completion_t completions[COMPLETIONS_AT_ONCE];
    uint64_t count;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_take_completions(self->handle.number, completions,
                                               COMPLETIONS_AT_ONCE, 0, &count));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *tags = PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; tags != NULL && i < count; i++) {
        list_set(&tags, i, PyLong_FromUnsignedLongLong(completions[i].tag));
    }
    return tags;
}

static PyMethodDef methods[] = {
    {"fileno", METHOD(queue_fileno), METH_NOARGS, NULL},
    {"watch", METHOD(queue_watch), METH_VARARGS, NULL},
    {"take", METHOD(queue_take), METH_NOARGS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_new, queue_new},
    {Py_tp_dealloc, queue_dealloc},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec queue_spec = {
    .name = "mcas._native.Queue",
    .basicsize = sizeof(Queue),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};

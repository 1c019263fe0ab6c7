/* A View owns the library's memory, and keeps it mapped. A ViewBytes lends it out, and keeps the
 * value in it from changing. Counting exported buffers would not do: numpy.ndarray(buffer=...)
 * releases the buffer at once, and keeps only its address and the object that exported it. */
#include "native.h"

typedef struct {
    PyObject ob_base;
    Handle handle;
    Pool *pool; /* keeps the connection, and so the value, from being dropped; null once released */
    const void *data;
    uint64_t length;
    Py_ssize_t lenders;
    bool block_ended; /* so the last lender releases it */
} View;

typedef struct {
    PyObject ob_base;
    View *view;
} ViewBytes;

PyObject *pool_open_view(Pool *self, PyObject *key) {
    Call call;
    View *view = call_begin(&call, self, key) ? (View *)PyType_GenericAlloc(view_type, 0) : NULL;
    if (view == NULL) {
        return call_end(&call, NULL);
    }
    view->pool = (Pool *)Py_NewRef((PyObject *)self);
    mcas_view_t number;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_open_view(call.pool, call.key.data, call.key.length, &number,
                                        &view->data, &view->length));
    if (status != MCAS_OK) {
        Py_DECREF((PyObject *)view);
        return call_end(&call, raise_last(status, &call.key));
    }
    handle_adopt(&view->handle, number, mcas_close_view);
    return call_end(&call, (PyObject *)view);
}

static void view_dealloc(View *self) {
    handle_close(&self->handle, mcas_close_view);
    Py_XDECREF((PyObject *)self->pool);
    free_object((PyObject *)self);
}

static PyObject *view_memory(View *self, UNUSED PyObject *none) {
    if (!handle_is_live(&self->handle)) {
        return raise_refusal(MCAS_E_INVALID, "the view is closed");
    }
    ViewBytes *bytes = (ViewBytes *)PyType_GenericAlloc(view_bytes_type, 0);
    if (bytes == NULL) {
        return NULL;
    }
    bytes->view = (View *)Py_NewRef((PyObject *)self);
    self->lenders++;
    PyObject *memory = PyMemoryView_FromObject((PyObject *)bytes);
    Py_DECREF((PyObject *)bytes);
    return memory;
}

/* Returns the pool, for the caller to drop once it has read the status's text. */
static Pool *release_if_unused(View *self, mcas_status_t *status) {
    Pool *pool = self->pool;
    if (!self->block_ended || self->lenders > 0 || pool == NULL) {
        return NULL;
    }
    self->pool = NULL;
    if (handle_is_live(&self->handle)) {
        WITHOUT_GIL(*status = mcas_release_view(self->handle.number));
    }
    return pool;
}

static PyObject *view_release_if_unused(View *self, UNUSED PyObject *none) {
    self->block_ended = true;
    mcas_status_t status = MCAS_OK;
    Pool *pool = release_if_unused(self, &status);
    PyObject *result = none_or_raise(status, NULL);
    Py_XDECREF((PyObject *)pool);
    return result;
}

static int view_bytes_export(ViewBytes *self, Py_buffer *buffer, int flags) {
    const View *view = self->view;
    const void *data = view->length == 0 ? "" : view->data;
    return PyBuffer_FillInfo(buffer, (PyObject *)self, (void *)data, (Py_ssize_t)view->length, 1,
                             flags);
}

static void view_bytes_dealloc(ViewBytes *self) {
    self->view->lenders--;
    mcas_status_t unreported;
    Py_XDECREF((PyObject *)release_if_unused(self->view, &unreported));
    Py_DECREF((PyObject *)self->view);
    free_object((PyObject *)self);
}

static PyMethodDef view_methods[] = {
    {"memory", METHOD(view_memory), METH_NOARGS, NULL},
    {"release_if_unused", METHOD(view_release_if_unused), METH_NOARGS, NULL},
    {0},
};

static PyType_Slot view_slots[] = {
    {Py_tp_dealloc, view_dealloc},
    {Py_tp_methods, view_methods},
    {0},
};

static PyType_Slot view_bytes_slots[] = {
    {Py_tp_dealloc, view_bytes_dealloc},
    {Py_bf_getbuffer, view_bytes_export},
    {0},
};

PyType_Spec view_spec = {
    .name = "mcas._native.View",
    .basicsize = sizeof(View),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = view_slots,
};

PyType_Spec view_bytes_spec = {
    .name = "mcas._native.ViewBytes",
    .basicsize = sizeof(ViewBytes),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = view_bytes_slots,
};

/* A View owns the library's memory, and a ViewBytes lends it out. The memory stays until the last
 * ViewBytes is gone. Counting exported buffers would not do: numpy.ndarray(buffer=...) releases the
 * buffer at once, and keeps only its address and the object that exported it. */
#include "native.h"

typedef struct {
    PyObject ob_base;
    Handle handle;
    Pool *pool; /* keeps the connection, and so the value, from being dropped */
    const void *data;
    uint64_t length;
    Py_ssize_t lenders;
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
    Py_DECREF((PyObject *)self->pool);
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

static PyObject *view_close_if_unused(View *self, UNUSED PyObject *none) {
    if (self->lenders > 0) {
        return Py_NewRef(Py_None);
    }
    return none_or_raise(handle_close(&self->handle, mcas_close_view), NULL);
}

static int view_bytes_export(ViewBytes *self, Py_buffer *buffer, int flags) {
    const View *view = self->view;
    const void *data = view->length == 0 ? "" : view->data;
    return PyBuffer_FillInfo(buffer, (PyObject *)self, (void *)data, (Py_ssize_t)view->length, 1,
                             flags);
}

static void view_bytes_dealloc(ViewBytes *self) {
    self->view->lenders--;
    Py_DECREF((PyObject *)self->view);
    free_object((PyObject *)self);
}

static PyMethodDef view_methods[] = {
    {"memory", METHOD(view_memory), METH_NOARGS, NULL},
    {"close_if_unused", METHOD(view_close_if_unused), METH_NOARGS, NULL},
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

/* The life of a handle. The GIL is its only lock, so a fork can never find it locked. */
#include "native.h"

void handle_adopt(Handle *handle, uint64_t number, Closer close) {
    if (handle->closed || handle_is_live(handle)) {
        WITHOUT_GIL(close(number));
        return;
    }
    handle->number = number;
    handle->generation = mcas_fork_generation();
}

mcas_status_t handle_close(Handle *handle, Closer close) {
    uint64_t number = handle_is_live(handle) ? handle->number : 0;
    *handle = (Handle){.closed = true};
    mcas_status_t status = MCAS_OK;
    if (number != 0) {
        WITHOUT_GIL(status = close(number));
    }
    return status;
}

void free_object(PyObject *object) {
    PyTypeObject *type = Py_TYPE(object);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(object);
    Py_DECREF((PyObject *)type);
}

/* Turns Python objects into memory and back. Every key, value and buffer comes through here. */
#include "native.h"

/* A shorter copy is over sooner than another thread could take the GIL and give it back. */
enum { LONG_COPY_BYTES = 256 << 10 };

struct Hold {
    Py_buffer view;
    char *copy;
    Foreign *foreign; /* or null for a buffer */
};

static bool format_has_objects(const char *format) {
    bool in_field_name = false;
    for (; format != NULL && *format != '\0'; format++) {
        if (*format == ':') {
            in_field_name = !in_field_name;
        } else if (*format == 'O' && !in_field_name) {
            return true;
        }
    }
    return false;
}

/* Clears a failure that only means "no". Ctrl-C and the like stand, and then it returns false. */
static bool clear_refusal(void) {
    if (!PyErr_ExceptionMatches(PyExc_Exception)) {
        return false;
    }
    PyErr_Clear();
    return true;
}

/* Returns 1 or 0, or -1 with an exception set. */
static int dtype_has_objects(PyObject *array) {
    PyObject *dtype = PyObject_GetAttrString(array, "dtype");
    PyObject *answer = dtype == NULL ? NULL : PyObject_GetAttrString(dtype, "hasobject");
    int has_objects = answer == NULL && !clear_refusal() ? -1 : answer == Py_True;
    Py_XDECREF(answer);
    Py_XDECREF(dtype);
    return has_objects;
}

/* Refuses memory that holds references: they mean nothing when stored, and crash when replaced. */
static bool export_plain_memory(PyObject *object, Py_buffer *view, const char *name) {
    int has_objects;
    if (PyObject_GetBuffer(object, view, PyBUF_RECORDS_RO) == 0) {
        has_objects = format_has_objects(view->format);
    } else {
        /* NumPy has no format for bfloat16 or dates, but exports their bytes if none is asked. */
        if (!clear_refusal() || PyObject_GetBuffer(object, view, PyBUF_STRIDED_RO) < 0) {
            return false;
        }
        has_objects = dtype_has_objects(object);
    }
    if (has_objects != 0) {
        PyBuffer_Release(view);
    }
    if (has_objects > 0) {
        raise_refusal(MCAS_E_INVALID, "%s holds references to objects, not data", name);
    }
    return has_objects == 0;
}

static char *pack_axis(char *to, const char *from, const Py_buffer *view, int axis) {
    Py_ssize_t extent = view->shape[axis], stride = view->strides[axis];
    bool innermost = axis == view->ndim - 1;
    if (innermost && stride == view->itemsize) {
        return mempcpy(to, from, (size_t)(extent * stride));
    }
    for (Py_ssize_t i = 0; i < extent; i++) {
        to = innermost ? mempcpy(to, from + i * stride, (size_t)view->itemsize)
                       : pack_axis(to, from + i * stride, view, axis + 1);
    }
    return to;
}

/* PyBuffer_ToContiguous would do, but it keeps the GIL. */
static bool pack(Span *span) {
    struct Hold *hold = span->hold;
    span->data = hold->copy = PyMem_Malloc(span->length);
    if (hold->copy == NULL) {
        return PyErr_NoMemory();
    }
    WITHOUT_GIL(pack_axis(hold->copy, hold->view.buf, &hold->view, 0));
    return true;
}

static bool make_usable(Span *span, Use use, const char *name) {
    const Py_buffer *view = &span->hold->view;
    if (use == DESTINATION && view->readonly) {
        return raise_refusal(MCAS_E_INVALID, "%s is read-only, so it cannot be filled", name);
    }
    if (PyBuffer_IsContiguous(view, 'C')) {
        return true;
    }
    if (use <= SOURCE && !span_is_on_device(span)) {
        return pack(span);
    }
    return raise_refusal(MCAS_E_INVALID,
                         "%s is not contiguous in row-major order, so it cannot be used in place",
                         name);
}

/* The library would take a device pointer that CUDA does not know for host memory. */
static bool check_device(const Span *span) {
    if (span->hold->foreign->client != NULL) { /* a dma-buf, which is not CUDA's */
        return true;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_check_device_memory(span->data, span->length));
    return status == MCAS_OK || raise_last(status, NULL);
}

/* Some arrays have the buffer protocol, but refuse it while they are on a GPU. For those it clears
 * that refusal. A ValueError is about the elements, and stands. */
static bool lends_instead(PyObject *object) {
    if (PyErr_ExceptionMatches(PyExc_ValueError) || !PyErr_ExceptionMatches(PyExc_Exception)) {
        return false;
    }
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    int foreign = is_foreign(object);
    if (foreign == 0) {
        PyErr_Restore(type, error, traceback);
        return false;
    }
    Py_XDECREF(type);
    Py_XDECREF(error);
    Py_XDECREF(traceback);
    return foreign > 0;
}

static bool require_foreign(PyObject *object, Use use, const char *name) {
    int foreign = use == KEY ? 0 : is_foreign(object);
    if (foreign == 0) {
        raise_wrong_type(
            name, use <= SOURCE ? "a str or a bytes-like object" : "a bytes-like object", object);
    }
    return foreign > 0;
}

static bool fill_hold(struct Hold *hold, PyObject *object, Use use, const char *name) {
    if (!PyObject_CheckBuffer(object)) {
        if (!require_foreign(object, use, name)) {
            return false;
        }
    } else if (export_plain_memory(object, &hold->view, name)) {
        return true;
    } else if (use == KEY || !lends_instead(object)) {
        return false;
    }
    return (hold->foreign = foreign_borrow(object, &hold->view, use, name)) != NULL;
}

bool span_acquire_buffer(Span *span, PyObject *object, Use use, const char *name) {
    struct Hold *hold = PyMem_Malloc(sizeof *hold);
    if (hold == NULL) {
        return PyErr_NoMemory();
    }
    hold->copy = NULL;
    hold->foreign = NULL;
    if (!fill_hold(hold, object, use, name)) {
        PyMem_Free(hold);
        return false;
    }
    *span = (Span){hold->view.buf, (uint64_t)hold->view.len, hold};
    if (!make_usable(span, use, name) || (span_is_on_device(span) && !check_device(span))) {
        span_release(span);
        return false;
    }
    return true;
}

void span_release_buffer(Span *span) {
    struct Hold *hold = span->hold;
    span->hold = NULL;
    PyBuffer_Release(&hold->view);
    if (hold->foreign != NULL) {
        foreign_release(hold->foreign);
    }
    if (hold->copy != NULL) {
        PyMem_Free(hold->copy);
    }
    PyMem_Free(hold);
}

bool span_detach(Span *span) {
    struct Hold *hold = span->hold;
    if (hold == NULL) {
        return true;
    }
    if (hold->copy == NULL) {
        if ((hold->copy = PyMem_Malloc(span->length)) == NULL) {
            return PyErr_NoMemory();
        }
        span->data = memcpy(hold->copy, span->data, span->length);
    }
    PyBuffer_Release(&hold->view);
    return true;
}

bool span_is_on_device(const Span *span) {
    return span->hold != NULL && span->hold->foreign != NULL && span->hold->foreign->on_device;
}

bool span_suits(const Span *span, const void *client, const char *name) {
    const PyObject *own = span_is_on_device(span) ? span->hold->foreign->client : NULL;
    return own == NULL || own == client ||
           raise_refusal(
               MCAS_E_INVALID,
               "%s is a dma-buf, which serves only the pools of the client that registered it",
               name);
}

PyObject *bytes_from(const void *data, uint64_t length) {
    if (length < LONG_COPY_BYTES) {
        return PyBytes_FromStringAndSize(data, (Py_ssize_t)length);
    }
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)length);
    if (bytes != NULL) {
        char *to = PyBytes_AsString(bytes);
        WITHOUT_GIL(memcpy(to, data, length));
    }
    return bytes;
}

PyObject *text_from(const char *text) {
    return PyUnicode_DecodeUTF8(text, (Py_ssize_t)strlen(text), "replace");
}

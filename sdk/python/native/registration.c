/* mcas.Registration: a buffer that cannot be freed or resized while the library knows of it. */
#include "native.h"

typedef struct {
    PyObject ob_base;
    Handle handle;
    Span memory;
} Registration;

PyObject *client_register_direct_memory(Client *self, PyObject *args, PyObject *keywords) {
    static char *names[] = {"", "require_direct", NULL};
    PyObject *buffer;
    int require_direct = 0;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "O|$p:register_direct_memory", names, &buffer,
                                     &require_direct)) {
        return NULL;
    }
    Registration *registration = (Registration *)PyType_GenericAlloc(registration_type, 0);
    if (registration == NULL) {
        return NULL;
    }
    Span *memory = &registration->memory;
    mcas_client_t client;
    if (span_acquire(memory, buffer, IN_PLACE, "the buffer") &&
        span_suits(memory, NULL, "the buffer") && client_handle(self, &client)) {
        mcas_registration_t number;
        mcas_status_t status;
        WITHOUT_GIL(status = mcas_register_direct_memory(client, memory->data, memory->length,
                                                         require_direct ? MCAS_REQUIRE_DIRECT : 0,
                                                         &number));
        if (status == MCAS_OK) {
            handle_adopt(&registration->handle, number, mcas_unregister_direct_memory);
            return (PyObject *)registration;
        }
        raise_last(status, NULL);
    }
    Py_DECREF((PyObject *)registration);
    return NULL;
}

/* Returns the registration, and the address and length by which calls name the range. */
PyObject *client_register_dma_buf(Client *self, PyObject *args) {
    PyObject *file, *given_offset, *given_length;
    int fd, require_direct;
    uint64_t offset, length;
    mcas_client_t client;
    if (!PyArg_ParseTuple(args, "OOOp", &file, &given_offset, &given_length, &require_direct) ||
        (fd = PyObject_AsFileDescriptor(file)) < 0 ||
        !parse_count(given_offset, "the offset", MCAS_E_OUT_OF_BOUNDS, &offset) ||
        !parse_count(given_length, "the length", MCAS_E_OUT_OF_BOUNDS, &length) ||
        !client_handle(self, &client)) {
        return NULL;
    }
    Registration *registration = (Registration *)PyType_GenericAlloc(registration_type, 0);
    if (registration == NULL) {
        return NULL;
    }
    mcas_registration_t number;
    void *memory;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_register_dma_buf(client, fd, offset, length,
                                               require_direct ? MCAS_REQUIRE_DIRECT : 0, &number,
                                               &memory));
    if (status != MCAS_OK) {
        raise_last(status, NULL);
        Py_DECREF((PyObject *)registration);
        return NULL;
    }
    handle_adopt(&registration->handle, number, mcas_unregister_direct_memory);
    return Py_BuildValue("NNK", registration, PyLong_FromVoidPtr(memory),
                         (unsigned long long)length);
}

static PyObject *registration_close(Registration *self, UNUSED PyObject *args) {
    if (self->handle.closed) { /* Another thread may still be unregistering the memory. */
        return Py_NewRef(Py_None);
    }
    PyObject *result =
        none_or_raise(handle_close(&self->handle, mcas_unregister_direct_memory), NULL);
    span_release(&self->memory);
    return result;
}

static PyObject *registration_route(Registration *self, UNUSED void *closure) {
    if (self->handle.closed) {
        return raise_refusal(MCAS_E_INVALID, "the registration is closed");
    }
    mcas_registration_t number = self->handle.number;
    const char *route;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_route(number, &route));
    return status == MCAS_OK ? PyUnicode_FromString(route) : raise_last(status, NULL);
}

static PyObject *registration_enter(PyObject *self, UNUSED PyObject *none) {
    return Py_NewRef(self);
}

static void registration_dealloc(Registration *self) {
    handle_close(&self->handle, mcas_unregister_direct_memory);
    span_release(&self->memory);
    free_object((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"close", METHOD(registration_close), METH_NOARGS,
     "close($self, /)\n--\n\n"
     "End the registration, and let go of the buffer."},
    {"__enter__", METHOD(registration_enter), METH_NOARGS, NULL},
    {"__exit__", METHOD(registration_close), METH_VARARGS, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {"route", (getter)registration_route, NULL,
     "How bytes reach the buffer: 'host' or 'pinned', or on a GPU 'dma-buf', 'peermem' or 'copy'.",
     NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_doc, "A buffer that is prepared for direct calls. Use it in a with statement."},
    {Py_tp_dealloc, registration_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_getset, properties},
    {0},
};

PyType_Spec registration_spec = {
    .name = "mcas.Registration",
    .basicsize = sizeof(Registration),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};

/* mcas.Operation: an asynchronous call, and the buffers that must outlast it. */
#include "native.h"

PyObject *finish_with_none(const Operation *operation, mcas_status_t status,
                           UNUSED const mcas_result_t *result) {
    return none_or_raise(status, &operation->call.key);
}

PyObject *finish_with_length(const Operation *operation, mcas_status_t status,
                             const mcas_result_t *result) {
    return length_or_raise(status, &operation->call.key, result->length);
}

Operation *operation_keeping(Pool *pool, PyObject *arguments, Finish *finish) {
    Operation *self = (Operation *)PyType_GenericAlloc(operation_type, 0);
    if (self != NULL) {
        self->pool = (Pool *)Py_NewRef((PyObject *)pool);
        self->arguments = Py_XNewRef(arguments);
        self->finish = finish;
        self->interruptions = interruptions;
    }
    return self;
}

Operation *operation_new(Pool *pool, PyObject *const *args, Py_ssize_t given, Finish *finish) {
    PyObject *arguments = PyTuple_New(given);
    for (Py_ssize_t i = 0; arguments != NULL && i < given; i++) {
        PyTuple_SetItem(arguments, i, Py_NewRef(args[i]));
    }
    Operation *self = arguments == NULL ? NULL : operation_keeping(pool, arguments, finish);
    Py_XDECREF(arguments);
    return self;
}

PyObject *operation_abandon(Operation *operation) {
    Py_XDECREF((PyObject *)operation);
    return NULL;
}

PyObject *operation_adopt(Operation *self, mcas_status_t status, mcas_operation_t number) {
    if (status != MCAS_OK) {
        raise_last(status, self->batch.objects == NULL ? &self->call.key : NULL);
        return operation_abandon(self);
    }
    handle_adopt(&self->handle, number, mcas_close_operation);
    bool detached = span_detach(&self->call.key) && span_detach(&self->new_key);
    for (uint64_t i = 0; detached && i < self->batch.count; i++) {
        detached = span_detach(&self->batch.keys[i]);
    }
    return detached ? (PyObject *)self : operation_abandon(self);
}

/* Several threads may be here at once, which span_release allows. */
static void release_values(Operation *self) {
    span_release(&self->call.value);
    for (uint64_t i = 0; i < self->batch.count; i++) {
        span_release(&self->batch.values[i]);
    }
    for (uint64_t i = 0; i < self->parts.count; i++) {
        span_release(&self->parts.spans[i]);
    }
}

/* Returns the operation's status, or MCAS_E_BUSY if the time ran out or a signal came. */
static mcas_status_t await_status(const Operation *self, uint64_t timeout_ms) {
    mcas_status_t status;
    WITHOUT_GIL(status = timeout_ms == 0 ? mcas_check_async_completion(self->handle.number)
                                         : mcas_wait_operation(self->handle.number, timeout_ms));
    return status;
}

static bool require_live(const Operation *self) {
    return handle_is_live(&self->handle) ||
           raise_refusal(MCAS_E_FORKED, "the operation belongs to the process that started it");
}

/* Returns the result of an operation that is done, or raises its error. */
static PyObject *outcome(Operation *self) {
    mcas_result_t result = {.struct_size = sizeof result};
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_result(self->handle.number, &result));
    self->heeded = true;
    PyObject *returned = self->finish(self, status, &result);
    mcas_free_memory(result.memory);
    release_values(self);
    return returned;
}

static bool parse_timeout(PyObject *timeout, uint64_t *timeout_ms) {
    *timeout_ms = MCAS_WAIT_FOREVER;
    if (timeout == Py_None) {
        return true;
    }
    double ms = PyFloat_AsDouble(timeout) * 1000;
    if (PyErr_Occurred()) {
        return false;
    }
    if (!(ms >= 0)) {
        return raise_refusal(MCAS_E_INVALID, "the timeout must be 0 or more, not %S", timeout);
    }
    if (ms < UINT32_MAX) { /* No client's timeout is longer. */
        *timeout_ms = (uint64_t)ms + (ms > (double)(uint64_t)ms);
    }
    return true;
}

static PyObject *operation_wait(Operation *self, PyObject *args, PyObject *keywords) {
    static char *names[] = {"timeout", NULL};
    PyObject *timeout = Py_None;
    uint64_t timeout_ms;
    if (!PyArg_ParseTupleAndKeywords(args, keywords, "|O:wait", names, &timeout) ||
        !parse_timeout(timeout, &timeout_ms) || !require_live(self)) {
        return NULL;
    }
    return await_status(self, timeout_ms) == MCAS_E_BUSY ? raise_last(MCAS_E_BUSY, NULL)
                                                         : outcome(self);
}

static PyObject *operation_done(Operation *self, UNUSED PyObject *none) {
    if (!require_live(self)) {
        return NULL;
    }
    if (await_status(self, 0) == MCAS_E_BUSY) {
        return Py_NewRef(Py_False);
    }
    release_values(self);
    return Py_NewRef(Py_True);
}

/* Returns whether an operation that is done went well, and otherwise raises. */
static bool check_outcome(Operation *self, mcas_status_t status) {
    if (status == MCAS_OK && self->batch.count == 0) { /* This spares the copy of a value. */
        self->heeded = true;
        release_values(self);
        return true;
    }
    PyObject *result = outcome(self);
    Py_XDECREF(result);
    return result != NULL;
}

static PyObject *operation_check(Operation *self, UNUSED PyObject *none) {
    if (!require_live(self)) {
        return NULL;
    }
    mcas_status_t status = await_status(self, 0);
    if (status == MCAS_E_BUSY) {
        return Py_NewRef(Py_False);
    }
    return check_outcome(self, status) ? Py_NewRef(Py_True) : NULL;
}

static PyObject *operation_request_cancel(Operation *self, UNUSED PyObject *none) {
    self->heeded = true;
    if (handle_is_live(&self->handle)) {
        WITHOUT_GIL(mcas_cancel_operation(self->handle.number));
    }
    return Py_NewRef(Py_None);
}

/* In a forked child there is nothing to cancel, and nothing touches the child's buffers. */
static PyObject *operation_cancel(Operation *self, PyObject *none) {
    Py_DECREF(operation_request_cancel(self, none));
    if (handle_is_live(&self->handle) && await_status(self, MCAS_WAIT_FOREVER) == MCAS_E_BUSY) {
        return raise_last(MCAS_E_BUSY, NULL);
    }
    release_values(self);
    return Py_NewRef(Py_None);
}

/* To drop an operation must neither lose its write nor hide its failure. */
static void see_through(Operation *self) {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    mcas_status_t status = await_status(self, MCAS_WAIT_FOREVER);
    bool given_up = status == MCAS_E_BUSY || status == MCAS_E_CANCELED;
    if (!given_up && !check_outcome(self, status)) {
        PyErr_WriteUnraisable((PyObject *)operation_type);
    }
    PyErr_Restore(type, error, traceback);
}

static void operation_dealloc(Operation *self) {
    /* A program that Ctrl-C has freed from one call does not want to wait for the others. */
    if (!self->heeded && self->interruptions == interruptions && handle_is_live(&self->handle)) {
        see_through(self);
    }
    handle_close(&self->handle, mcas_close_operation);
    span_release(&self->new_key);
    parts_release(&self->parts);
    batch_end(&self->batch, call_end(&self->call, NULL));
    Py_XDECREF(self->arguments);
    Py_DECREF((PyObject *)self->pool);
    free_object((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"check_async_completion", METHOD(operation_check), METH_NOARGS,
     "check_async_completion($self, /)\n--\n\n"
     "Return False while it runs. Then return True, or raise its error."},
    {"done", METHOD(operation_done), METH_NOARGS,
     "done($self, /)\n--\n\n"
     "Return whether it has ended, well or badly."},
    {"wait", METHOD(operation_wait), METH_VARARGS | METH_KEYWORDS,
     "wait($self, /, timeout=None)\n--\n\n"
     "Return what the plain call would, or raise its error. It can be repeated.\n\n"
     "After timeout seconds it raises Busy, and the operation goes on."},
    {"cancel", METHOD(operation_cancel), METH_NOARGS,
     "cancel($self, /)\n--\n\n"
     "End it, and wait until its buffers are free. wait() tells whether it finished first."},
    {"_request_cancel", METHOD(operation_request_cancel), METH_NOARGS, NULL},
    {"__class_getitem__", Py_GenericAlias, METH_O | METH_CLASS, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_doc, "An asynchronous call. It holds its buffers until it is seen to be done.\n\n"
                "To drop one waits for it, and reports a failure to sys.unraisablehook."},
    {Py_tp_dealloc, operation_dealloc},
    {Py_tp_methods, methods},
    {0},
};

PyType_Spec operation_spec = {
    .name = "mcas.Operation",
    .basicsize = sizeof(Operation),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION | Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};

/* Raises the exceptions that mcas._errors defines. */
#include "native.h"

static PyObject *from_status;

PyObject *import_name(const char *module, const char *name) {
    PyObject *imported = PyImport_ImportModule(module);
    PyObject *found = imported == NULL ? NULL : PyObject_GetAttrString(imported, name);
    Py_XDECREF(imported);
    return found;
}

bool errors_init(void) { return (from_status = import_name("mcas._errors", "from_status")); }

Failure last_failure(mcas_status_t status, const Span *key) {
    return (Failure){
        .status = status,
        .text = mcas_last_error(),
        .may_have_been_applied = mcas_last_error_may_have_been_applied() != 0,
        .key = key,
    };
}

PyObject *new_error(Failure failure) {
    if (raise_interruption()) {
        return NULL;
    }
    PyObject *text = text_from(failure.text);
    if (text == NULL) {
        return NULL;
    }
    const Span *key = failure.key;
    bool has_key = key != NULL && key->length <= MCAS_MAX_KEY_LENGTH;
    return PyObject_CallFunction(from_status, "iNOy#K", failure.status, text,
                                 failure.may_have_been_applied ? Py_True : Py_False,
                                 has_key ? key->data : NULL, has_key ? (Py_ssize_t)key->length : 0,
                                 (unsigned long long)failure.needed);
}

PyObject *raise_error(PyObject *error) {
    if (error != NULL) {
        PyErr_SetObject((PyObject *)Py_TYPE(error), error);
        Py_DECREF(error);
    }
    return NULL;
}

PyObject *raise_last(mcas_status_t status, const Span *key) {
    return raise_error(new_error(last_failure(status, key)));
}

PyObject *raise_refusal(mcas_status_t status, const char *format, ...) {
    va_list values;
    va_start(values, format);
    PyObject *text = PyUnicode_FromFormatV(format, values);
    va_end(values);
    return raise_error(text == NULL ? NULL
                                    : PyObject_CallFunction(from_status, "iN", status, text));
}

PyObject *raise_wrong_type(const char *name, const char *expected, PyObject *found) {
    PyObject *type = PyType_GetName(Py_TYPE(found));
    if (type != NULL) {
        PyErr_Format(PyExc_TypeError, "%s must be %s, not %U", name, expected, type);
        Py_DECREF(type);
    }
    return NULL;
}

PyObject *none_or_raise(mcas_status_t status, const Span *key) {
    return status == MCAS_OK ? Py_NewRef(Py_None) : raise_last(status, key);
}

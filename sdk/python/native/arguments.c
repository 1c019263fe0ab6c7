/* Checks and converts arguments, other than bytes. */
#include "native.h"

bool expect_arguments(const char *method, Py_ssize_t given, Py_ssize_t expected) {
    if (given != expected) {
        return PyErr_Format(PyExc_TypeError, "%s() takes %zd positional argument%s (%zd given)",
                            method, expected, expected == 1 ? "" : "s", given);
    }
    return true;
}

bool parse_write(const char *method, PyObject *const *args, Py_ssize_t given, PyObject *keywords,
                 Py_ssize_t expected, uint32_t *flags) {
    *flags = 0;
    for (Py_ssize_t i = 0; keywords != NULL && i < PyTuple_Size(keywords); i++) {
        PyObject *keyword = PyTuple_GetItem(keywords, i);
        if (PyUnicode_CompareWithASCIIString(keyword, "overwrite") != 0) {
            return PyErr_Format(PyExc_TypeError, "%s() takes no keyword but 'overwrite' (%R given)",
                                method, keyword);
        }
        int overwrite = PyObject_IsTrue(args[given + i]);
        if (overwrite < 0) {
            return false;
        }
        *flags = overwrite ? 0 : MCAS_DONT_STOMP;
    }
    return expect_arguments(method, given, expected);
}

bool parse_count(PyObject *object, const char *name, mcas_status_t refusal, uint64_t *count) {
    if (!PyIndex_Check(object)) {
        return raise_wrong_type(name, "an integer", object);
    }
    int overflow;
    long long value = PyLong_AsLongLongAndOverflow(object, &overflow);
    if (value == -1 && PyErr_Occurred()) {
        return false;
    }
    if (value < 0) {
        return raise_refusal(refusal, "%s must be from 0 to 2**63 - 1, not %S", name, object);
    }
    *count = (uint64_t)value;
    return true;
}

static bool append_pair(PyObject *list, PyObject *pair) {
    if (!(PyTuple_Check(pair) || PyList_Check(pair)) || PySequence_Size(pair) != 2) {
        return raise_wrong_type("an item", "a (key, value) pair", pair);
    }
    bool appended = true;
    for (Py_ssize_t i = 0; i < 2 && appended; i++) {
        PyObject *member = PySequence_GetItem(pair, i);
        appended = member != NULL && PyList_Append(list, member) == 0;
        Py_XDECREF(member);
    }
    return appended;
}

static bool append_item(PyObject *list, PyObject *item) { return PyList_Append(list, item) == 0; }

/* It stops at the library's limit, so that an endless iterator is refused too. */
static PyObject *collect(PyObject *iterable, bool (*append)(PyObject *, PyObject *)) {
    PyObject *iterator = PyObject_GetIter(iterable);
    PyObject *list = iterator == NULL ? NULL : PyList_New(0);
    PyObject *item;
    for (int count = 0; list != NULL && (item = PyIter_Next(iterator)) != NULL; count++) {
        if (count == MCAS_MAX_BATCH_ITEMS) {
            raise_refusal(MCAS_E_TOO_LARGE, "one call takes at most %d items", count);
            Py_CLEAR(list);
        } else if (!append(list, item)) {
            Py_CLEAR(list);
        }
        Py_DECREF(item);
    }
    if (PyErr_Occurred()) {
        Py_CLEAR(list);
    }
    Py_XDECREF(iterator);
    return list;
}

PyObject *collect_items(PyObject *iterable, const char *name) {
    if (PyUnicode_Check(iterable) || PyBytes_Check(iterable) || PyByteArray_Check(iterable)) {
        return raise_wrong_type(name, "a list or another iterable of them", iterable);
    }
    return collect(iterable, append_item);
}

static PyObject *collect_mapping(PyObject *mapping_or_pairs,
                                 bool (*append)(PyObject *, PyObject *)) {
    if (PyList_Check(mapping_or_pairs) || !PyObject_HasAttrString(mapping_or_pairs, "items")) {
        return collect(mapping_or_pairs, append);
    }
    PyObject *pairs = PyObject_CallMethod(mapping_or_pairs, "items", NULL);
    PyObject *list = pairs == NULL ? NULL : collect(pairs, append);
    Py_XDECREF(pairs);
    return list;
}

PyObject *collect_pairs(PyObject *mapping_or_pairs) {
    return collect_mapping(mapping_or_pairs, append_pair);
}

PyObject *collect_entries(PyObject *mapping_or_entries) {
    return collect_mapping(mapping_or_entries, append_item);
}

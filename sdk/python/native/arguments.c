/* Checks and converts arguments, other than bytes. */
#include "native.h"

bool expect_arguments(const char *method, Py_ssize_t given, Py_ssize_t expected) {
    if (given != expected) {
        return PyErr_Format(PyExc_TypeError, "%s() takes %zd positional argument%s (%zd given)",
                            method, expected, expected == 1 ? "" : "s", given);
    }
    return true;
}

bool parse_ttl(PyObject *seconds, uint64_t *ttl_ms) {
    *ttl_ms = 0;
    if (seconds == Py_None) {
        return true;
    }
    if (!PyNumber_Check(seconds) || PyBool_Check(seconds)) {
        return raise_wrong_type("ttl", "a number of seconds or None", seconds);
    }
    double ms = PyFloat_AsDouble(seconds) * 1000;
    if (PyErr_Occurred()) {
        if (!PyErr_ExceptionMatches(PyExc_OverflowError)) {
            return false;
        }
        PyErr_Clear(); /* ms is negative, and so it is refused below. */
    }
    if (!(ms > 0 && ms <= (double)MCAS_MAX_TTL_MS)) {
        return raise_refusal(MCAS_E_INVALID,
                             "ttl must be above 0 and at most %llu seconds, or None for no expiry",
                             (unsigned long long)MCAS_MAX_TTL_MS / 1000);
    }
    *ttl_ms = (uint64_t)ms + (ms > (double)(uint64_t)ms);
    return true;
}

bool put_flags(PyObject *overwrite, PyObject *ttl, uint64_t *flags) {
    uint64_t ttl_ms;
    int may_overwrite = PyObject_IsTrue(overwrite);
    if (may_overwrite < 0 || !parse_ttl(ttl, &ttl_ms)) {
        return false;
    }
    *flags = (may_overwrite ? 0 : MCAS_DONT_STOMP) | MCAS_TTL_MS(ttl_ms);
    return true;
}

static bool parse_keywords(const char *method, PyObject *const *values, PyObject *keywords,
                           bool takes_ttl, uint64_t *flags) {
    PyObject *overwrite = Py_True, *ttl = Py_None;
    for (Py_ssize_t i = 0; i < PyTuple_Size(keywords); i++) {
        PyObject *keyword = PyTuple_GetItem(keywords, i);
        if (PyUnicode_CompareWithASCIIString(keyword, "overwrite") == 0) {
            overwrite = values[i];
        } else if (takes_ttl && PyUnicode_CompareWithASCIIString(keyword, "ttl") == 0) {
            ttl = values[i];
        } else {
            return PyErr_Format(PyExc_TypeError,
                                "%s() takes no keyword but 'overwrite'%s (%R given)", method,
                                takes_ttl ? " and 'ttl'" : "", keyword);
        }
    }
    return put_flags(overwrite, ttl, flags);
}

bool parse_put(const char *method, PyObject *const *args, Py_ssize_t given, PyObject *keywords,
               Py_ssize_t expected, uint64_t *flags) {
    *flags = 0;
    return (keywords == NULL || parse_keywords(method, args + given, keywords, true, flags)) &&
           expect_arguments(method, given, expected);
}

bool parse_rename(const char *method, PyObject *const *args, Py_ssize_t given, PyObject *keywords,
                  uint64_t *flags) {
    *flags = 0;
    return (keywords == NULL || parse_keywords(method, args + given, keywords, false, flags)) &&
           expect_arguments(method, given, 2);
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
    if (PyTuple_CheckExact(pair) && Py_SIZE(pair) == 2) {
        return PyList_Append(list, PyTuple_GetItem(pair, 0)) == 0 &&
               PyList_Append(list, PyTuple_GetItem(pair, 1)) == 0;
    }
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
    if (PyList_Check(mapping_or_pairs) || PyIter_Check(mapping_or_pairs)) {
        return collect(mapping_or_pairs, append);
    }
    PyObject *items = PyObject_GetAttrString(mapping_or_pairs, "items");
    if (items == NULL && PyErr_ExceptionMatches(PyExc_AttributeError)) {
        PyErr_Clear();
        return collect(mapping_or_pairs, append);
    }
    PyObject *pairs = items == NULL ? NULL : PyObject_CallNoArgs(items);
    Py_XDECREF(items);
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

/* Other libraries' tensors. mcas._foreign speaks their protocols; this is the part that needs C. */
#include "native.h"

/* The layouts of DLPack's ABI, in version 1 and before there were versions. */
typedef struct {
    void *data;
    int32_t device_type, device_id, rank;
    uint8_t type_code, type_bits;
    uint16_t type_lanes;
    int64_t *shape, *strides;
    uint64_t byte_offset;
} DlTensor;

typedef struct {
    uint32_t major, minor;
    void *manager, *deleter;
    uint64_t flags;
    DlTensor tensor;
} DlVersioned;

static PyObject *list_of(const int64_t *numbers, int32_t count) {
    PyObject *list = PyList_New(count);
    for (int32_t i = 0; list != NULL && i < count; i++) {
        list_set(&list, (uint64_t)i, PyLong_FromLongLong(numbers[i]));
    }
    return list;
}

/* The capsule is not consumed, so its own destructor ends the loan. */
PyObject *read_dlpack(UNUSED PyObject *module, PyObject *capsule) {
    const DlVersioned *versioned = NULL;
    if (PyCapsule_IsValid(capsule, "dltensor_versioned")) {
        versioned = PyCapsule_GetPointer(capsule, "dltensor_versioned");
        if (versioned->major != 1) {
            return raise_refusal(MCAS_E_NOT_SUPPORTED, "the tensor has DLPack version %u, not 1",
                                 versioned->major);
        }
    } else if (!PyCapsule_IsValid(capsule, "dltensor")) {
        return raise_wrong_type("the result of __dlpack__", "an unused DLPack capsule", capsule);
    }
    const DlTensor *t = versioned ? &versioned->tensor : PyCapsule_GetPointer(capsule, "dltensor");
    if (t->rank < 0 || t->rank > MCAS_MAX_TENSOR_RANK) {
        return raise_refusal(MCAS_E_TOO_LARGE, "%d dimensions are over the limit of %d", t->rank,
                             MCAS_MAX_TENSOR_RANK);
    }
    return Py_BuildValue(
        "Ki(iii)NNN", (unsigned long long)((uintptr_t)t->data + t->byte_offset), t->device_type,
        t->type_code, t->type_bits, t->type_lanes, list_of(t->shape, t->rank),
        t->strides ? list_of(t->strides, t->rank) : Py_NewRef(Py_None),
        versioned ? PyLong_FromUnsignedLongLong(versioned->flags) : Py_NewRef(Py_None));
}

/* mcas._foreign imports this module, so it cannot be looked up at the start. */
static PyObject *protocols(void) {
    static PyObject *module;
    return module != NULL ? module : (module = PyImport_ImportModule("mcas._foreign"));
}

int is_foreign(PyObject *object) {
    PyObject *answer =
        protocols() ? PyObject_CallMethod(protocols(), "is_foreign", "(O)", object) : NULL;
    int foreign = answer == NULL ? -1 : answer == Py_True;
    Py_XDECREF(answer);
    return foreign;
}

static bool describe(Foreign *foreign, Py_buffer *view) {
    unsigned long long address;
    PyObject *shape, *strides, *dtype, *owner, *client;
    int on_device;
    *view = (Py_buffer){.shape = foreign->shape, .strides = foreign->strides};
    if (!PyArg_ParseTuple(foreign->loan, "KnnO!O!ppOOO", &address, &view->len, &view->itemsize,
                          &PyTuple_Type, &shape, &PyTuple_Type, &strides, &view->readonly,
                          &on_device, &dtype, &owner, &client)) {
        return false;
    }
    view->buf = (void *)(uintptr_t)address;
    foreign->on_device = on_device;
    foreign->client = client == Py_None ? NULL : client;
    if (PyTuple_Size(shape) > MCAS_MAX_TENSOR_RANK) {
        return raise_refusal(MCAS_E_TOO_LARGE, "%zd dimensions are over the limit of %d",
                             PyTuple_Size(shape), MCAS_MAX_TENSOR_RANK);
    }
    view->ndim = (int)PyTuple_Size(shape);
    for (int i = 0; i < view->ndim && !PyErr_Occurred(); i++) {
        foreign->shape[i] = PyLong_AsSsize_t(PyTuple_GetItem(shape, i));
        foreign->strides[i] = PyLong_AsSsize_t(PyTuple_GetItem(strides, i));
    }
    return !PyErr_Occurred();
}

Foreign *foreign_borrow(PyObject *object, Py_buffer *view, Use use, const char *name) {
    Foreign *foreign = PyMem_Malloc(sizeof *foreign);
    if (foreign == NULL) {
        return (Foreign *)PyErr_NoMemory();
    }
    foreign->loan = PyObject_CallMethod(protocols(), "borrow", "OsO", object, name,
                                        use == SOURCE ? Py_True : Py_False);
    if (foreign->loan == NULL || !describe(foreign, view)) {
        foreign_release(foreign);
        return NULL;
    }
    return foreign;
}

void foreign_release(Foreign *foreign) {
    /* The lender's destructor may be Python code, which must not find an exception set. */
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    Py_XDECREF(foreign->loan);
    PyErr_Restore(type, error, traceback);
    PyMem_Free(foreign);
}

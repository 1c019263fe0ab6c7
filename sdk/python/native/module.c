/* mcas._native binds libmcasclient on CPython's stable ABI. */
#include "native.h"

PyTypeObject *client_type, *pool_type, *view_type, *view_bytes_type, *registration_type,
    *operation_type;
static PyTypeObject *queue_type;

static bool add_type(PyObject *module, PyType_Spec *spec, PyTypeObject **type) {
    *type = (PyTypeObject *)PyType_FromSpec(spec);
    return *type != NULL && PyModule_AddType(module, *type) == 0;
}

#define ADD_LIMIT(name) (PyModule_AddIntConstant(module, #name, MCAS_##name) == 0)

static bool add_limits(PyObject *module) {
    return ADD_LIMIT(MAX_ADO_REQUEST_LENGTH) && ADD_LIMIT(MAX_ADO_RESPONSE_LENGTH) &&
           ADD_LIMIT(MAX_BATCH_ITEMS) && ADD_LIMIT(MAX_KEY_LENGTH) && ADD_LIMIT(MAX_OPERATIONS) &&
           ADD_LIMIT(MAX_PARTITIONS) && ADD_LIMIT(MAX_POOL_NAME_LENGTH) &&
           ADD_LIMIT(MAX_REPLICAS) && ADD_LIMIT(MAX_TENSOR_RANK) &&
           PyModule_AddIntConstant(module, "MAX_TTL", MCAS_MAX_TTL_MS / 1000) == 0;
}

static PyMethodDef functions[] = {
    {"read_dlpack", read_dlpack, METH_O, NULL},
    {"credentials_from_environment", METHOD(credentials_from_environment), METH_NOARGS, NULL},
    {"adopt_main_thread", adopt_main_thread, METH_NOARGS, NULL},
    {"adopt_pool_methods", adopt_pool_methods, METH_O, NULL},
    {"call_until", call_until, METH_VARARGS, NULL},
    {0},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "mcas._native", .m_doc = "The binding of libmcasclient.",
    .m_size = -1,          .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void) {
    uint32_t loaded = mcas_abi_version();
    if (loaded < MCAS_ABI_VERSION) {
        return PyErr_Format(PyExc_ImportError,
                            "mcas needs ABI %d.%d of libmcasclient, but the one loaded has %u.%u",
                            MCAS_ABI_MAJOR, MCAS_ABI_MINOR, loaded >> 16, loaded & 0xffff);
    }
    PyObject *module = PyModule_Create(&definition);
    if (module != NULL && errors_init() && invoke_init() && interrupts_init() &&
        add_type(module, &client_spec, &client_type) && add_type(module, &pool_spec, &pool_type) &&
        add_type(module, &view_spec, &view_type) &&
        add_type(module, &view_bytes_spec, &view_bytes_type) &&
        add_type(module, &registration_spec, &registration_type) &&
        add_type(module, &operation_spec, &operation_type) &&
        add_type(module, &queue_spec, &queue_type) && add_limits(module) &&
        PyModule_AddStringConstant(module, "VERSION", mcas_version()) == 0) {
        return module;
    }
    Py_XDECREF(module);
    return NULL;
}

/* The base class of mcas.Client. */
#include "native.h"

#include <structmember.h>

static PyObject *client_new(PyTypeObject *type, PyObject *args) {
    PyObject *address, *credentials;
    unsigned long long timeout_ms;
    if (!PyArg_ParseTuple(args, "UKO", &address, &timeout_ms, &credentials)) {
        return NULL;
    }
    Client *self = (Client *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->address = Py_NewRef(address);
        self->timeout_ms = timeout_ms;
        self->credentials = Py_NewRef(credentials);
    }
    return (PyObject *)self;
}

static void client_dealloc(Client *self) {
    handle_close(&self->handle, mcas_disconnect);
    Py_DECREF(self->address);
    Py_DECREF(self->credentials);
    free_object((PyObject *)self);
}

/* It keeps the GIL, so that no Python thread changes the environment meanwhile. */
PyObject *credentials_from_environment(UNUSED PyObject *module, UNUSED PyObject *none) {
    mcas_credentials_t *c;
    mcas_status_t status = mcas_credentials_from_environment(&c);
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *fields = Py_BuildValue("(yyyyyy)O", c->token, c->token_file, c->ca_file, c->cert_file,
                                     c->key_file, c->server_name, c->tls ? Py_True : Py_False);
    mcas_free_memory(c);
    return fields;
}

/* Returns the object that owns the texts, or null after raising. */
static PyObject *encode_credentials(PyObject *credentials, mcas_credentials_t *c) {
    PyObject *fields = PyObject_CallMethod(credentials, "_encoded", NULL);
    int tls;
    if (fields == NULL ||
        !PyArg_ParseTuple(fields, "(yyyyyy)p", &c->token, &c->token_file, &c->ca_file,
                          &c->cert_file, &c->key_file, &c->server_name, &tls)) {
        Py_XDECREF(fields);
        return NULL;
    }
    c->struct_size = sizeof *c;
    c->tls = (uint64_t)tls;
    return fields;
}

static bool connect_here(Client *self) {
    const char *address;
    if (!PyArg_Parse(self->address, "s", &address)) {
        return false;
    }
    mcas_credentials_t credentials = {0};
    PyObject *texts = encode_credentials(self->credentials, &credentials);
    if (texts == NULL) {
        return false;
    }
    mcas_connect_options_t options = {
        .struct_size = sizeof options, .timeout_ms = self->timeout_ms, .credentials = &credentials};
    mcas_client_t number;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_connect(address, &options, &number));
    Py_DECREF(texts);
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    handle_adopt(&self->handle, number, mcas_disconnect);
    return true;
}

bool client_handle(Client *client, mcas_client_t *handle) {
    if (!client->handle.closed && !handle_is_live(&client->handle) && !connect_here(client)) {
        return false;
    }
    if (client->handle.closed) {
        raise_refusal(MCAS_E_INVALID, "the client is closed");
        return false;
    }
    *handle = client->handle.number;
    return true;
}

static PyObject *client_connect(Client *self, UNUSED PyObject *none) {
    mcas_client_t client;
    return client_handle(self, &client) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *client_close(Client *self, UNUSED PyObject *none) {
    return none_or_raise(handle_close(&self->handle, mcas_disconnect), NULL);
}

static PyObject *client_delete_pool(Client *self, PyObject *args) {
    const char *name;
    Py_ssize_t length;
    mcas_client_t client;
    if (!PyArg_ParseTuple(args, "y#", &name, &length) || !client_handle(self, &client)) {
        return NULL;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_delete_pool(client, name, (uint64_t)length));
    return none_or_raise(status, NULL);
}

static PyObject *client_list_pools(Client *self, UNUSED PyObject *none) {
    mcas_client_t client;
    if (!client_handle(self, &client)) {
        return NULL;
    }
    mcas_pool_info_t **pools;
    uint64_t count;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_list_pools(client, &pools, &count));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; list != NULL && i < count; i++) {
        list_set(&list, i, pool_info_fields(pools[i]));
    }
    mcas_free_memory(pools);
    return list;
}

static PyObject *client_statistics(Client *self, UNUSED PyObject *none) {
    mcas_client_t client;
    if (!client_handle(self, &client)) {
        return NULL;
    }
    mcas_counter_t *counters;
    uint64_t count;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_statistics(client, &counters, &count));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *list = PyList_New((Py_ssize_t)count);
    for (uint64_t i = 0; list != NULL && i < count; i++) {
        unsigned long long value = counters[i].value;
        list_set(&list, i, Py_BuildValue("sK", counters[i].name, value));
    }
    mcas_free_memory(counters);
    return list;
}

static PyObject *client_transport(Client *self, UNUSED void *closure) {
    mcas_client_t client;
    if (!client_handle(self, &client)) {
        return NULL;
    }
    const char *transport;
    mcas_status_t status = mcas_get_transport(client, &transport);
    return status == MCAS_OK ? PyUnicode_FromString(transport) : raise_last(status, NULL);
}

static PyMethodDef methods[] = {
    {"close", METHOD(client_close), METH_NOARGS,
     "close($self, /)\n--\n\n"
     "End the connection, and with it the client's pools. Calls in progress raise Canceled."},
    {"register_direct_memory", METHOD(client_register_direct_memory), METH_VARARGS | METH_KEYWORDS,
     "register_direct_memory($self, buffer, /, *, require_direct=False)\n--\n\n"
     "Prepare a buffer for direct calls, until the returned Registration is closed or dropped.\n\n"
     "This is optional: it makes the first transfer as fast as the later ones. With\n"
     "require_direct, GPU memory that RDMA cannot reach raises NotSupported, which says why."},
    {"_new", METHOD(client_new), METH_VARARGS | METH_CLASS, NULL},
    {"_connect", METHOD(client_connect), METH_NOARGS, NULL},
    {"_delete_pool", METHOD(client_delete_pool), METH_VARARGS, NULL},
    {"_list_pools", METHOD(client_list_pools), METH_NOARGS, NULL},
    {"_cluster_info", METHOD(client_cluster_info), METH_NOARGS, NULL},
    {"_register_dma_buf", METHOD(client_register_dma_buf), METH_VARARGS, NULL},
    {"_statistics", METHOD(client_statistics), METH_NOARGS, NULL},
    {0},
};

static PyMemberDef members[] = {
    {"address", T_OBJECT_EX, offsetof(Client, address), READONLY,
     "The address as it was given, or several with commas between them."},
    {"closed", T_BOOL, offsetof(Client, handle.closed), READONLY, "Whether close() was called."},
    {"_timeout_ms", T_ULONGLONG, offsetof(Client, timeout_ms), READONLY, NULL},
    {"_credentials", T_OBJECT_EX, offsetof(Client, credentials), READONLY, NULL},
    {0},
};

static PyGetSetDef properties[] = {
    {"transport", (getter)client_transport, NULL, "The transport in use: 'shm', 'rdma' or 'tcp'.",
     NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_dealloc, client_dealloc},
    {Py_tp_methods, methods},
    {Py_tp_members, members},
    {Py_tp_getset, properties},
    {0},
};

PyType_Spec client_spec = {
    .name = "mcas._native.Client",
    .basicsize = sizeof(Client),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION |
             Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};

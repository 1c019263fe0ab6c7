/* The base class of mcas.Pool: its life, its administration and its table of methods. */
#include "native.h"

#include <structmember.h>

static PyObject *pool_new(PyTypeObject *type, PyObject *args) {
    PyObject *client, *name;
    int read_only, verify = 0; /* A pickle of the first release lacks verify. */
    if (!PyArg_ParseTuple(args, "O!Sp|p", client_type, &client, &name, &read_only, &verify)) {
        return NULL;
    }
    Pool *self = (Pool *)PyType_GenericAlloc(type, 0);
    if (self != NULL) {
        self->client = (Client *)Py_NewRef(client);
        self->name = Py_NewRef(name);
        self->read_only = (char)read_only;
        self->verify = (char)verify;
    }
    return (PyObject *)self;
}

static void pool_dealloc(Pool *self) {
    handle_close(&self->handle, mcas_close_pool);
    Py_DECREF((PyObject *)self->client);
    Py_DECREF(self->name);
    free_object((PyObject *)self);
}

typedef struct {
    uint64_t size, expected_count;
    uint32_t flags;
    mcas_pool_options_t options;
} Creation;

/* With no creation, the pool must exist. */
static bool open_here(Pool *self, const Creation *creation) {
    mcas_client_t client;
    if (!client_handle(self->client, &client)) {
        return false;
    }
    const char *name = PyBytes_AsString(self->name);
    uint64_t length = (uint64_t)PyBytes_Size(self->name);
    uint32_t flags = (self->read_only ? MCAS_READ_ONLY : 0) | (self->verify ? MCAS_VERIFY : 0);
    mcas_pool_t number;
    mcas_status_t status;
    if (creation == NULL) {
        WITHOUT_GIL(status = mcas_open_pool(client, name, length, flags, &number));
    } else {
        WITHOUT_GIL(status = mcas_create_pool_with(
                        client, name, length, creation->size, creation->expected_count,
                        flags | creation->flags, &creation->options, &number));
    }
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    handle_adopt(&self->handle, number, mcas_close_pool);
    return true;
}

bool pool_reopen(Pool *pool) {
    if (!pool->handle.closed && !open_here(pool, NULL)) {
        return false;
    }
    /* Another thread may have closed it meanwhile. */
    return !pool->handle.closed || raise_refusal(MCAS_E_INVALID, "the pool is closed");
}

static PyObject *pool_open(Pool *self, UNUSED PyObject *none) {
    return open_here(self, NULL) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *pool_create(Pool *self, PyObject *args) {
    PyObject *size, *expected_count, *partitions, *replicas, *min_replicas;
    int create_only, evict;
    Creation creation = {.options.struct_size = sizeof creation.options};
    if (!PyArg_ParseTuple(args, "OOppOOO", &size, &expected_count, &create_only, &evict,
                          &partitions, &replicas, &min_replicas) ||
        !parse_count(size, "size", MCAS_E_INVALID, &creation.size) ||
        !parse_count(expected_count, "expected_count", MCAS_E_INVALID, &creation.expected_count) ||
        !parse_count(partitions, "partitions", MCAS_E_INVALID, &creation.options.partitions) ||
        !parse_count(replicas, "replicas", MCAS_E_INVALID, &creation.options.replicas) ||
        !parse_count(min_replicas, "min_replicas", MCAS_E_INVALID,
                     &creation.options.min_replicas)) {
        return NULL;
    }
    creation.flags = (create_only ? MCAS_CREATE_ONLY : 0) | (evict ? MCAS_EVICT : 0);
    return open_here(self, &creation) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *pool_close(Pool *self, UNUSED PyObject *none) {
    return none_or_raise(handle_close(&self->handle, mcas_close_pool), NULL);
}

static PyObject *pool_grow(Pool *self, PyObject *argument) {
    uint64_t size;
    mcas_pool_t pool;
    if (!parse_count(argument, "size", MCAS_E_INVALID, &size) || !pool_handle(self, &pool)) {
        return NULL;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_grow_pool(pool, size));
    return none_or_raise(status, NULL);
}

static PyObject *pool_configure(Pool *self, PyObject *args) {
    const char *setting;
    mcas_pool_t pool;
    if (!PyArg_ParseTuple(args, "s:configure", &setting) || !pool_handle(self, &pool)) {
        return NULL;
    }
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_configure_pool(pool, setting));
    return none_or_raise(status, NULL);
}

PyObject *pool_info_fields(const mcas_pool_info_t *info) {
    return Py_BuildValue("NKKKsssNOKKKNK", bytes_from(info->name.data, info->name.length),
                         (unsigned long long)info->size, (unsigned long long)info->used,
                         (unsigned long long)info->count, info->backend, info->medium,
                         info->survives, text_from(info->fault), info->evict ? Py_True : Py_False,
                         (unsigned long long)info->partitions, (unsigned long long)info->replicas,
                         (unsigned long long)info->min_replicas, text_from(info->degraded),
                         (unsigned long long)info->damaged);
}

static PyObject *pool_info(Pool *self, UNUSED PyObject *none) {
    mcas_pool_t pool;
    if (!pool_handle(self, &pool)) {
        return NULL;
    }
    mcas_pool_info_t *info;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_get_pool_info(pool, &info));
    if (status != MCAS_OK) {
        return raise_last(status, NULL);
    }
    PyObject *fields = pool_info_fields(info);
    mcas_free_memory(info);
    return fields;
}

static Py_ssize_t pool_length(Pool *self) {
    mcas_pool_t pool;
    if (!pool_handle(self, &pool)) {
        return -1;
    }
    uint64_t count;
    mcas_status_t status;
    WITHOUT_GIL(status = mcas_count(pool, &count));
    if (status != MCAS_OK) {
        raise_last(status, NULL);
        return -1;
    }
    return (Py_ssize_t)count;
}

#define METH_WRITE (METH_FASTCALL | METH_KEYWORDS)
#define METH_NAMED (METH_VARARGS | METH_KEYWORDS)

#define ASYNC(name, convention, parameters)                                                        \
    {"async_" #name, METHOD(pool_async_##name), convention,                                        \
     "async_" #name "($self, " parameters ")\n--\n\nStart " #name ", and return its Operation."}

static PyMethodDef methods[] = {
    {"get", METHOD(pool_get), METH_FASTCALL,
     "get(key[, default])\n\n"
     "Return the value of key as bytes. A miss returns default, or without one raises "
     "KeyNotFound."},
    {"put", METHOD(pool_put), METH_WRITE,
     "put($self, key, value, /, *, overwrite=True, ttl=None)\n--\n\n"
     "Store a value durably. With overwrite=False, an existing key raises KeyExists.\n\n"
     "In a cache pool, the key expires after ttl seconds, or with None does not expire."},
    {"erase", METHOD(pool_erase), METH_FASTCALL,
     "erase($self, key, /)\n--\n\n"
     "Remove key, or raise KeyNotFound. It works in a full pool."},
    {"rename", METHOD(pool_rename), METH_WRITE,
     "rename($self, key, new_key, /, *, overwrite=True)\n--\n\n"
     "Move a value to another key in one step."},
    {"get_direct", METHOD(pool_get_direct), METH_FASTCALL,
     "get_direct($self, key, buffer, /)\n--\n\n"
     "Move the value to the start of buffer, and return its length.\n\n"
     "A short buffer is left as it is, and raises InsufficientBuffer."},
    {"put_direct", METHOD(pool_put_direct), METH_WRITE,
     "put_direct($self, key, buffer, /, *, overwrite=True, ttl=None)\n--\n\n"
     "Store a value straight from buffer."},
    {"get_direct_offset", METHOD(pool_get_direct_offset), METH_FASTCALL,
     "get_direct_offset($self, key, offset, buffer, /)\n--\n\n"
     "Fill buffer with the value's bytes from offset on, or raise OutOfBounds."},
    {"put_direct_offset", METHOD(pool_put_direct_offset), METH_FASTCALL,
     "put_direct_offset($self, key, offset, buffer, /)\n--\n\n"
     "Replace the value's bytes from offset on, all or none, or raise OutOfBounds.\n\n"
     "It waits for views of the value to close."},
    {"get_scatter", METHOD(pool_get_scatter), METH_FASTCALL,
     "get_scatter($self, key, buffers, /)\n--\n\n"
     "Like get_direct, filling each buffer before the next."},
    {"put_gather", METHOD(pool_put_gather), METH_WRITE,
     "put_gather($self, key, buffers, /, *, overwrite=True, ttl=None)\n--\n\n"
     "Like put_direct of the buffers joined in order."},
    {"get_many", METHOD(pool_get_many), METH_FASTCALL,
     "get_many($self, keys, /)\n--\n\n"
     "Return each key's value, or None where it is missing."},
    {"put_many", METHOD(pool_put_many), METH_WRITE,
     "put_many($self, items, /, *, overwrite=True, ttl=None)\n--\n\n"
     "Store a mapping, or (key, value) pairs, in order.\n\n"
     "It is no transaction: Error.failures lists the items that failed, and the rest are stored."},
    {"get_direct_many", METHOD(pool_get_direct_many), METH_FASTCALL,
     "get_direct_many($self, items, /)\n--\n\n"
     "Fill each key's buffer. Return each value's length, or None where it is missing."},
    {"exists_many", METHOD(pool_exists_many), METH_FASTCALL,
     "exists_many($self, keys, /)\n--\n\n"
     "Return whether each key has a value."},
    {"erase_many", METHOD(pool_erase_many), METH_FASTCALL,
     "erase_many($self, keys, /)\n--\n\n"
     "Remove the keys, and return whether each had a value."},
    {"count_leading", METHOD(pool_count_leading), METH_FASTCALL,
     "count_leading($self, keys, /)\n--\n\n"
     "Return how many keys exist before the first that does not. A cache pool counts them as "
     "used."},
    {"set_ttl", METHOD(pool_set_ttl), METH_FASTCALL,
     "set_ttl($self, key, ttl, /)\n--\n\n"
     "Make a cache pool's key expire ttl seconds from now, or with None never."},
    {"pin", METHOD(pool_pin), METH_FASTCALL,
     "pin($self, key, /)\n--\n\n"
     "Keep a cache pool from evicting key until unpin. It can still expire or be erased."},
    {"unpin", METHOD(pool_unpin), METH_FASTCALL,
     "unpin($self, key, /)\n--\n\n"
     "Let a cache pool evict key again, however often it was pinned."},
    {"invoke_ado", METHOD(pool_invoke_ado), METH_NAMED,
     "invoke_ado($self, key, request, /, *, value_size=0, flags=0)\n--\n\n"
     "Lock key, give request to the server's plugins, and return their Responses.\n\n"
     "A missing key is created with value_size zero bytes, if that is above 0. The empty key\n"
     "makes a call with no value. The flags are those of ADO."},
    {"invoke_put_ado", METHOD(pool_invoke_put_ado), METH_NAMED,
     "invoke_put_ado($self, key, request, value, /, *, root_len=0, flags=0)\n--\n\n"
     "Put value, and then invoke_ado. The put stands even if a plugin fails.\n\n"
     "With ADO.DETACHED the plugins get value as pool memory instead, and a missing key is\n"
     "created with root_len zero bytes."},
    {"invoke_ado_many", METHOD(pool_invoke_ado_many), METH_NAMED,
     "invoke_ado_many($self, items, /, *, value_size=0, flags=0)\n--\n\n"
     "Invoke each (key, request) pair in order, and return a list of Responses for each.\n\n"
     "An item may have its own value_size as a third member. If some items fail, Error.failures\n"
     "lists them, and Error.results has the responses to the others."},
    ASYNC(get, METH_FASTCALL, "key, /"),
    ASYNC(put, METH_WRITE, "key, value, /, *, overwrite=True, ttl=None"),
    ASYNC(erase, METH_FASTCALL, "key, /"),
    ASYNC(rename, METH_WRITE, "key, new_key, /, *, overwrite=True"),
    ASYNC(get_direct, METH_FASTCALL, "key, buffer, /"),
    ASYNC(put_direct, METH_WRITE, "key, buffer, /, *, overwrite=True, ttl=None"),
    ASYNC(get_direct_offset, METH_FASTCALL, "key, offset, buffer, /"),
    ASYNC(put_direct_offset, METH_FASTCALL, "key, offset, buffer, /"),
    ASYNC(get_scatter, METH_FASTCALL, "key, buffers, /"),
    ASYNC(put_gather, METH_WRITE, "key, buffers, /, *, overwrite=True, ttl=None"),
    ASYNC(get_many, METH_FASTCALL, "keys, /"),
    ASYNC(put_many, METH_WRITE, "items, /, *, overwrite=True, ttl=None"),
    ASYNC(get_direct_many, METH_FASTCALL, "items, /"),
    ASYNC(exists_many, METH_FASTCALL, "keys, /"),
    ASYNC(erase_many, METH_FASTCALL, "keys, /"),
    ASYNC(count_leading, METH_FASTCALL, "keys, /"),
    ASYNC(set_ttl, METH_FASTCALL, "key, ttl, /"),
    ASYNC(pin, METH_FASTCALL, "key, /"),
    ASYNC(unpin, METH_FASTCALL, "key, /"),
    ASYNC(invoke_ado, METH_NAMED, "key, request, /, *, value_size=0, flags=0"),
    ASYNC(invoke_put_ado, METH_NAMED, "key, request, value, /, *, root_len=0, flags=0"),
    ASYNC(invoke_ado_many, METH_NAMED, "items, /, *, value_size=0, flags=0"),
    {"grow", METHOD(pool_grow), METH_O,
     "grow($self, size, /)\n--\n\n"
     "Enlarge the pool to size bytes while it is in use."},
    {"configure", METHOD(pool_configure), METH_VARARGS,
     "configure($self, setting, /)\n--\n\n"
     "Build the ordered index with 'AddIndex::VolatileTree', or free it with 'RemoveIndex::'."},
    {"close", METHOD(pool_close), METH_NOARGS,
     "close($self, /)\n--\n\n"
     "Close the pool. Its open views stay valid."},
    {"_new", METHOD(pool_new), METH_VARARGS | METH_CLASS, NULL},
    {"_open", METHOD(pool_open), METH_NOARGS, NULL},
    {"_create", METHOD(pool_create), METH_VARARGS, NULL},
    {"_info", METHOD(pool_info), METH_NOARGS, NULL},
    {"_stat", METHOD(pool_stat), METH_O, NULL},
    {"_get_attribute", METHOD(pool_get_attribute), METH_VARARGS, NULL},
    {"_find", METHOD(pool_find), METH_VARARGS, NULL},
    {"_scan", METHOD(pool_scan), METH_VARARGS, NULL},
    {"_open_view", METHOD(pool_open_view), METH_O, NULL},
    {"_put_tensor", METHOD(pool_put_tensor), METH_VARARGS, NULL},
    {"_get_tensor", METHOD(pool_get_tensor), METH_VARARGS, NULL},
    {"_async_put_tensor", METHOD(pool_async_put_tensor), METH_VARARGS, NULL},
    {"_async_get_tensor", METHOD(pool_async_get_tensor), METH_VARARGS, NULL},
    {"_stat_tensor", METHOD(pool_stat_tensor), METH_O, NULL},
    {0},
};

/* The interpreter's quick call of a C method applies only if the object's own class has it. */
PyObject *adopt_pool_methods(UNUSED PyObject *module, PyObject *subclass) {
    if (!PyType_Check(subclass) || !PyType_IsSubtype((PyTypeObject *)subclass, pool_type)) {
        return raise_wrong_type("the class", "a subclass of Pool", subclass);
    }
    for (PyMethodDef *method = methods; method->ml_name != NULL; method++) {
        if (method->ml_name[0] == '_') {
            continue;
        }
        PyObject *own = PyDescr_NewMethod((PyTypeObject *)subclass, method);
        int status = own == NULL ? -1 : PyObject_SetAttrString(subclass, method->ml_name, own);
        Py_XDECREF(own);
        if (status < 0) {
            return NULL;
        }
    }
    return Py_NewRef(Py_None);
}

static PyMemberDef members[] = {
    {"closed", T_BOOL, offsetof(Pool, handle.closed), READONLY, "Whether close() was called."},
    {"read_only", T_BOOL, offsetof(Pool, read_only), READONLY, "Whether writes are refused."},
    {"_verify", T_BOOL, offsetof(Pool, verify), READONLY, NULL},
    {"_client", T_OBJECT_EX, offsetof(Pool, client), READONLY, NULL},
    {"_name", T_OBJECT_EX, offsetof(Pool, name), READONLY, NULL},
    {0},
};

static PyType_Slot slots[] = {
    {Py_tp_dealloc, pool_dealloc},      {Py_tp_methods, methods},
    {Py_tp_members, members},           {Py_sq_contains, pool_contains},
    {Py_sq_length, pool_length},        {Py_mp_subscript, pool_subscript},
    {Py_mp_ass_subscript, pool_assign}, {0},
};

PyType_Spec pool_spec = {
    .name = "mcas._native.Pool",
    .basicsize = sizeof(Pool),
    .flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_DISALLOW_INSTANTIATION |
             Py_TPFLAGS_IMMUTABLETYPE,
    .slots = slots,
};

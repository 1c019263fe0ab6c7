/* What the files of the mcas._native extension share. A function that returns bool or a pointer
 * returns false or null with a Python exception set. */
#ifndef MCAS_NATIVE_H
#define MCAS_NATIVE_H

#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdbool.h>
#include <string.h>

#include "mcas.h"

#define WITHOUT_GIL(statement)                                                                     \
    do {                                                                                           \
        PyThreadState *saved_thread = PyEval_SaveThread();                                         \
        statement;                                                                                 \
        PyEval_RestoreThread(saved_thread);                                                        \
    } while (0)

#define UNUSED __attribute__((unused))

/* A method table takes every calling convention as this one type. */
#define METHOD(function) ((PyCFunction)(void (*)(void))(function))

/* Gives item to a new list. If item is null, it drops the list and sets it to null. */
static inline void list_set(PyObject **list, uint64_t index, PyObject *item) {
    if (item == NULL || PyList_SetItem(*list, (Py_ssize_t)index, item) < 0) {
        Py_CLEAR(*list);
    }
}

/* ---- span.c ---- */

/* The bytes of an argument. They cannot be freed or resized until span_release, provided that the
 * caller keeps its reference to the argument. A zeroed span can be released. */
typedef struct {
    void *data;
    uint64_t length;
    struct Hold *hold; /* null for str and bytes, which never change */
} Span;

typedef enum {
    KEY,         /* read: a str is UTF-8, and a buffer with gaps is copied in row-major order */
    SOURCE,      /* the same; but this and the others may also be a tensor, even on a GPU */
    DESTINATION, /* filled in place */
    IN_PLACE,    /* neither copied nor written */
} Use;

bool span_acquire_buffer(Span *span, PyObject *object, Use use, const char *name);
void span_release_buffer(Span *span);

/* These two are inline, so that a call with only str and bytes makes no call for them. */
static inline bool span_acquire(Span *span, PyObject *object, Use use, const char *name) {
    char *data = NULL;
    Py_ssize_t length = 0;
    if (use <= SOURCE && PyBytes_CheckExact(object)) {
        PyBytes_AsStringAndSize(object, &data, &length);
    } else if (use <= SOURCE && (PyUnicode_CheckExact(object) || PyUnicode_Check(object))) {
        data = (char *)PyUnicode_AsUTF8AndSize(object, &length);
    } else {
        return span_acquire_buffer(span, object, use, name);
    }
    *span = (Span){data, (uint64_t)length, NULL};
    return data != NULL;
}

static inline void span_release(Span *span) {
    if (span->hold != NULL) {
        span_release_buffer(span);
    }
}

bool span_is_on_device(const Span *span);

/* Refuses a dma-buf unless client registered it. Any other would take it for host memory. */
bool span_suits(const Span *span, const void *client, const char *name);

/* Makes a key's span independent of a buffer that its owner may want to change. */
bool span_detach(Span *span);

/* Copies memory to a new bytes object. */
PyObject *bytes_from(const void *data, uint64_t length);

/* Copies UTF-8 to a new str. Bytes that are malformed become U+FFFD. */
PyObject *text_from(const char *text);

/* ---- foreign.c ---- */

/* A tensor that another library lends through DLPack or __cuda_array_interface__. */
typedef struct {
    PyObject *loan;   /* keeps its memory alive */
    PyObject *client; /* borrowed from the loan: the one that registered a dma-buf, or null */
    bool on_device;
    Py_ssize_t shape[MCAS_MAX_TENSOR_RANK], strides[MCAS_MAX_TENSOR_RANK];
} Foreign;

/* Returns 1 or 0, or -1 with an exception set. */
int is_foreign(PyObject *object);

/* Describes the tensor in view, which has no owner and lasts until foreign_release. */
Foreign *foreign_borrow(PyObject *object, Py_buffer *view, Use use, const char *name);
void foreign_release(Foreign *foreign);

PyObject *read_dlpack(PyObject *module, PyObject *capsule);

/* ---- arguments.c ---- */

bool expect_arguments(const char *method, Py_ssize_t given, Py_ssize_t expected);

/* Converts seconds to milliseconds, rounded up, and None to 0. */
bool parse_ttl(PyObject *seconds, uint64_t *ttl_ms);

bool put_flags(PyObject *overwrite, PyObject *ttl, uint64_t *flags);

/* Each checks a method's arguments. A put has the keywords overwrite and ttl, a rename the first.
 */
bool parse_put(const char *method, PyObject *const *args, Py_ssize_t given, PyObject *keywords,
               Py_ssize_t expected, uint64_t *flags);
bool parse_rename(const char *method, PyObject *const *args, Py_ssize_t given, PyObject *keywords,
                  uint64_t *flags);

/* Converts an integer from 0 to INT64_MAX, or raises the class of refusal. */
bool parse_count(PyObject *object, const char *name, mcas_status_t refusal, uint64_t *count);

/* Each returns a list that no other thread can change. The second has key, value, key, value... */
PyObject *collect_items(PyObject *iterable, const char *name);
PyObject *collect_pairs(PyObject *mapping_or_pairs);
PyObject *collect_entries(PyObject *mapping_or_entries);

/* ---- errors.c ---- */

typedef struct {
    mcas_status_t status;
    const char *text;
    bool may_have_been_applied;
    const Span *key; /* or null */
    uint64_t needed; /* with MCAS_E_INSUFFICIENT_BUFFER */
} Failure;

bool errors_init(void);

PyObject *import_name(const char *module, const char *name);

/* Describes this thread's latest failure. Use it before running any Python code: a finalizer could
 * call the library, which replaces the text. */
Failure last_failure(mcas_status_t status, const Span *key);

PyObject *new_error(Failure failure);

/* These return null. raise_error takes over its reference. */
PyObject *raise_error(PyObject *error);
PyObject *raise_last(mcas_status_t status, const Span *key);
PyObject *raise_refusal(mcas_status_t status, const char *format, ...);
PyObject *raise_wrong_type(const char *name, const char *expected, PyObject *found);

/* Returns None for MCAS_OK, and otherwise raises. */
PyObject *none_or_raise(mcas_status_t status, const Span *key);

/* ---- interrupt.c ---- */

/* How many calls Ctrl-C has ended. */
extern uint64_t interruptions;

bool interrupts_init(void);

/* Raises what a signal handler raised during this thread's call, and returns true if it did. */
bool raise_interruption(void);

PyObject *adopt_main_thread(PyObject *module, PyObject *none);
PyObject *call_until(PyObject *module, PyObject *args);

/* ---- handle.c ---- */

/* A handle of the library. It works only in the process that opened it. */
typedef struct {
    uint64_t number; /* 0 if it is not open */
    uint64_t generation;
    bool closed; /* for good */
} Handle;

typedef mcas_status_t (*Closer)(uint64_t number);

static inline bool handle_is_live(const Handle *handle) {
    return handle->number != 0 && handle->generation == mcas_fork_generation();
}

/* Keeps number, unless another thread opened or closed the handle first. */
void handle_adopt(Handle *handle, uint64_t number, Closer close);

/* Closes the handle if it is live. An inherited one is the parent's, and is only forgotten. */
mcas_status_t handle_close(Handle *handle, Closer close);

/* The last step of a destructor. */
void free_object(PyObject *object);

/* ---- client.c ---- */

typedef struct {
    PyObject ob_base;
    Handle handle;
    PyObject *address;
    unsigned long long timeout_ms;
    PyObject *credentials; /* an mcas.Credentials */
} Client;

PyObject *credentials_from_environment(PyObject *module, PyObject *none);

extern PyType_Spec client_spec;
extern PyTypeObject *client_type;

/* Gives the handle, connecting first if this process has not. */
bool client_handle(Client *client, mcas_client_t *handle);

/* ---- cluster.c ---- */

PyObject *client_cluster_info(Client *self, PyObject *none);

/* ---- pool.c ---- */

typedef struct {
    PyObject ob_base;
    Handle handle;
    Client *client;
    PyObject *name; /* bytes */
    char read_only, verify;
} Pool;

extern PyType_Spec pool_spec;
extern PyTypeObject *pool_type;

bool pool_reopen(Pool *pool);

/* Gives the handle, opening the pool first if this process has not. */
static inline bool pool_handle(Pool *pool, mcas_pool_t *handle) {
    if (!handle_is_live(&pool->handle) && !pool_reopen(pool)) {
        return false;
    }
    *handle = pool->handle.number;
    return true;
}

/* Acquires a value or buffer for one of the pool's calls. */
static inline bool pool_acquire(Pool *pool, Span *span, PyObject *object, Use use,
                                const char *name) {
    return span_acquire(span, object, use, name) &&
           (span->hold == NULL || span_suits(span, pool->client, name));
}

PyObject *adopt_pool_methods(PyObject *module, PyObject *subclass);

PyObject *pool_info_fields(const mcas_pool_info_t *info);

#define FAST_METHOD(name) PyObject *name(Pool *self, PyObject *const *args, Py_ssize_t given)
#define WRITE_METHOD(name)                                                                         \
    PyObject *name(Pool *self, PyObject *const *args, Py_ssize_t given, PyObject *keywords)

/* ---- values.c ---- */

/* A call on one key. call_end releases it and returns result, whether or not it began. */
typedef struct {
    mcas_pool_t pool;
    Span key;
    Span value;
} Call;

static inline bool call_begin(Call *call, Pool *pool, PyObject *key) {
    *call = (Call){0};
    return span_acquire(&call->key, key, KEY, "the key") && pool_handle(pool, &call->pool);
}

bool call_begin_with(Call *call, Pool *pool, PyObject *key, PyObject *value, Use use);

static inline PyObject *call_end(Call *call, PyObject *result) {
    span_release(&call->key);
    span_release(&call->value);
    return result;
}

/* The first arguments of the library's calls on one key, and a span as two arguments. */
#define ON_KEY(call) (call).pool, (call).key.data, (call).key.length
#define BYTES(span) (span).data, (span).length

/* Returns the length that a read gave, or raises. */
PyObject *length_or_raise(mcas_status_t status, const Span *key, uint64_t length);

FAST_METHOD(pool_get);
WRITE_METHOD(pool_put);
FAST_METHOD(pool_erase);
WRITE_METHOD(pool_rename);
FAST_METHOD(pool_get_direct);
WRITE_METHOD(pool_put_direct);
FAST_METHOD(pool_get_direct_offset);
FAST_METHOD(pool_put_direct_offset);
PyObject *pool_subscript(Pool *self, PyObject *key);
int pool_assign(Pool *self, PyObject *key, PyObject *value);
int pool_contains(Pool *self, PyObject *key);

/* ---- async_values.c ---- */

FAST_METHOD(pool_async_get);
WRITE_METHOD(pool_async_put);
FAST_METHOD(pool_async_erase);
WRITE_METHOD(pool_async_rename);
FAST_METHOD(pool_async_get_direct);
WRITE_METHOD(pool_async_put_direct);
FAST_METHOD(pool_async_get_direct_offset);
FAST_METHOD(pool_async_put_direct_offset);

/* ---- batch.c ---- */

/* A call on many keys. batch_end releases it and returns result, whether or not it began. */
typedef struct {
    mcas_pool_t pool;
    PyObject *objects; /* keeps the spans' memory alive */
    uint64_t count;
    mcas_item_t *items;
    Span *keys, *values;
    bool misses_fail; /* otherwise a missing key is a result */
} Batch;

/* Takes over objects: a list of keys, each followed by its value if there is a value_use. */
bool batch_begin(Batch *batch, Pool *pool, PyObject *objects, const Use *value_use);
PyObject *batch_end(Batch *batch, PyObject *result);

/* Returns the error of the call or of its items, or None. It is bound by last_failure's rule. */
PyObject *batch_error(const Batch *batch, mcas_status_t status);

/* Takes over both. Unless error is None, it raises it, with the results attached. */
PyObject *results_or_raise(PyObject *results, PyObject *error);

WRITE_METHOD(pool_put_many);
FAST_METHOD(pool_get_many);
FAST_METHOD(pool_get_direct_many);
FAST_METHOD(pool_exists_many);
FAST_METHOD(pool_erase_many);
WRITE_METHOD(pool_async_put_many);
FAST_METHOD(pool_async_get_many);
FAST_METHOD(pool_async_get_direct_many);
FAST_METHOD(pool_async_exists_many);
FAST_METHOD(pool_async_erase_many);

/* ---- cache.c ---- */

FAST_METHOD(pool_set_ttl);
FAST_METHOD(pool_pin);
FAST_METHOD(pool_unpin);
FAST_METHOD(pool_count_leading);
FAST_METHOD(pool_async_set_ttl);
FAST_METHOD(pool_async_pin);
FAST_METHOD(pool_async_unpin);
FAST_METHOD(pool_async_count_leading);

/* ---- parts.c ---- */

/* The buffers of a gather or scatter. */
typedef struct {
    PyObject *objects; /* keeps the spans' memory alive */
    uint64_t count;
    Span *spans;
    union Part *array;
} Parts;

void parts_release(Parts *parts);

WRITE_METHOD(pool_put_gather);
FAST_METHOD(pool_get_scatter);
WRITE_METHOD(pool_async_put_gather);
FAST_METHOD(pool_async_get_scatter);

/* ---- operation.c ---- */

typedef struct Operation Operation;

/* Returns what the plain call would, or raises. It is bound by last_failure's rule. */
typedef PyObject *Finish(const Operation *operation, mcas_status_t status,
                         const mcas_result_t *result);

/* It holds its values until it is known to be done, and its keys, for errors, to the end. */
struct Operation {
    PyObject ob_base;
    Handle handle;
    Pool *pool;
    PyObject *arguments; /* keeps the call's spans' memory alive */
    Call call;
    Span new_key;
    Batch batch;
    Parts parts;
    Finish *finish;
    uint64_t interruptions; /* their number at its start */
    bool heeded;            /* its outcome was taken, or it was canceled */
};

extern PyType_Spec operation_spec;
extern PyTypeObject *operation_type;

Finish finish_with_none, finish_with_length;

/* The two ways to make an operation that keeps a method's arguments. */
Operation *operation_new(Pool *pool, PyObject *const *args, Py_ssize_t given, Finish *finish);
Operation *operation_keeping(Pool *pool, PyObject *arguments, Finish *finish);

/* Drops an operation that was not started, if there is one, and returns null. */
PyObject *operation_abandon(Operation *operation);

/* START calls one of the library's mcas_async functions, and yields the operation or raises. */
#define START(operation, function, ...)                                                            \
    ({                                                                                             \
        mcas_operation_t number = 0;                                                               \
        mcas_status_t started;                                                                     \
        WITHOUT_GIL(started = function(__VA_ARGS__, &number));                                     \
        operation_adopt(operation, started, number);                                               \
    })
PyObject *operation_adopt(Operation *operation, mcas_status_t status, mcas_operation_t number);

/* ---- queue.c ---- */

extern PyType_Spec queue_spec;

/* ---- invoke.c ---- */

bool invoke_init(void);

#define KEYWORD_METHOD(name) PyObject *name(Pool *self, PyObject *args, PyObject *keywords)

KEYWORD_METHOD(pool_invoke_ado);
KEYWORD_METHOD(pool_invoke_put_ado);
KEYWORD_METHOD(pool_invoke_ado_many);
KEYWORD_METHOD(pool_async_invoke_ado);
KEYWORD_METHOD(pool_async_invoke_put_ado);
KEYWORD_METHOD(pool_async_invoke_ado_many);

/* ---- query.c ---- */

PyObject *pool_stat(Pool *self, PyObject *key);
PyObject *pool_get_attribute(Pool *self, PyObject *args);
PyObject *pool_find(Pool *self, PyObject *args);
PyObject *pool_scan(Pool *self, PyObject *args);

/* ---- tensor.c ---- */

PyObject *pool_put_tensor(Pool *self, PyObject *args);
PyObject *pool_get_tensor(Pool *self, PyObject *args);
PyObject *pool_async_put_tensor(Pool *self, PyObject *args);
PyObject *pool_async_get_tensor(Pool *self, PyObject *args);
PyObject *pool_stat_tensor(Pool *self, PyObject *key);

/* ---- view.c ---- */

extern PyType_Spec view_spec, view_bytes_spec;
extern PyTypeObject *view_type, *view_bytes_type;

PyObject *pool_open_view(Pool *self, PyObject *key);

/* ---- registration.c ---- */

extern PyType_Spec registration_spec;
extern PyTypeObject *registration_type;

PyObject *client_register_direct_memory(Client *self, PyObject *args, PyObject *keywords);
PyObject *client_register_dma_buf(Client *self, PyObject *args);

#endif

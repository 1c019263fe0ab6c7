/* The plugin interface of MCAS: code that runs beside a pool's data, in a sandboxed host process.
 * A plugin is a shared library that links nothing:
 *
 *     static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
 *         return mcas_ado_respond(work, work->request.data, work->request.length);
 *     }
 *     MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
 *
 *     cc -shared -fPIC -o echo.so echo.c && mcas serve --ado ./echo.so
 *
 * Of mcas.h it takes only types and constants. These rules hold unless a comment says otherwise.
 *
 * Calls     A call is a transaction. A plugin reads values where they lie in the pool, and writes
 *           to its own view of them. When every layer has succeeded, all that the call changed
 *           becomes durable at once. After a failure or a crash, the pool is as it was at the
 *           call's start or its last mcas_ado_commit.
 * Results   A callback returns MCAS_OK or a negative status, and writes its outputs only on
 *           success. mcas_ado_last_error gives the cause.
 * Bytes     Keys and values are any bytes, given as a pointer and a length. The pointer may be null
 *           if the length is 0. Other text ends with a NUL.
 * Memory    What you pass in stays yours. What you are given is the host's, and lasts until the
 *           upcall returns. Nothing needs freeing or closing.
 * Handles   A handle is a number, never 0, that lasts until do_work returns. An ended, made-up or
 *           wrong kind of handle, or a null pointer, gives MCAS_E_INVALID. So does a work that is
 *           kept and used between calls.
 * Threads   Upcalls come one at a time. During one, any thread may make callbacks; they take turns.
 *           No C++ exception or longjmp may leave an upcall or a visitor.
 * Structs   One that starts with struct_size may grow at its end. If you provide it, zero it and
 *           set struct_size to its sizeof. The others never change. An mcas_pool_info_t ends
 *           before min_replicas here, as its struct_size says.
 */
#ifndef MCAS_ADO_H
#define MCAS_ADO_H

#include "mcas.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A host loads a plugin of its own major version, and of its own or an older minor version. */
#define MCAS_ADO_ABI_MAJOR 1
#define MCAS_ADO_ABI_MINOR 0
#define MCAS_ADO_ABI_VERSION (MCAS_ADO_ABI_MAJOR * 65536 + MCAS_ADO_ABI_MINOR)

/* ---- What a plugin is given ---- */

typedef uint64_t mcas_ado_call_t;  /* one launch or do_work */
typedef uint64_t mcas_ado_value_t; /* a key's value, or a piece of pool memory */
typedef uint64_t mcas_ado_heap_t;  /* a ccpm heap */
typedef struct mcas_ado_host mcas_ado_host_t;

/* A NUL follows the last byte of each. */
typedef struct mcas_ado_param {
    mcas_bytes_t name;
    mcas_bytes_t value;
} mcas_ado_param_t;

typedef struct mcas_ado_launch {
    uint64_t struct_size;
    const mcas_ado_host_t *host;
    mcas_ado_call_t call;
    const mcas_pool_info_t *pool;
    const mcas_ado_param_t *params; /* the shard's ado_params, in the order of their names */
    uint64_t param_count;
    uint64_t layer; /* the plugin's place in ado_plugins, from 0 */
} mcas_ado_launch_t;

/* Which plain call a plugin is being told of. A rename is an erase and a put. */
#define MCAS_ADO_NO_SIGNAL 0u
#define MCAS_ADO_POST_PUT 1u
#define MCAS_ADO_POST_GET 2u
#define MCAS_ADO_POST_ERASE 3u

typedef struct mcas_ado_work {
    uint64_t struct_size;
    const mcas_ado_host_t *host;
    mcas_ado_call_t call;
    mcas_bytes_t key;
    mcas_bytes_t request;      /* for a signal, "ADO::Signal::post-put" or the like */
    mcas_ado_value_t value;    /* the key's; 0 for the empty key, and once erased or unlocked */
    mcas_ado_value_t detached; /* a detached put's pool memory, or 0; it stays until freed */
    uint32_t signal;
    uint32_t new_root; /* 1 if this call has created the key */
} mcas_ado_work_t;

/* ---- What a plugin provides ---- */

/* From do_work: success, and erase the call's key once every layer has succeeded. */
#define MCAS_ADO_ERASE_TARGET 3

/* Only do_work is required. A library that is named for several layers is loaded once and launched
 * for each, so keep in state what belongs to one layer. */
typedef struct mcas_ado_upcalls {
    uint64_t struct_size;
    uint64_t abi_version; /* MCAS_ADO_ABI_VERSION */

    /* The pool's host has started. *state, at first null, goes to the other upcalls. A failure
     * fails the calls that were waiting for the host, and no other upcall follows it. */
    mcas_status_t (*launch)(const mcas_ado_launch_t *launch, void **state);

    /* Serves a call or a signal. A failure stops the layers that follow. The caller gets its text
     * from mcas_ado_fail, or else from the latest callback that failed, if that had the same
     * status. It gets the status itself if a callback could give it, and otherwise
     * MCAS_E_PLUGIN_FAILED. */
    mcas_status_t (*do_work)(void *state, const mcas_ado_work_t *work);

    /* A server has joined or left the cluster. sender is its name, and message its shards'
     * addresses with commas between. kind is "join", "leave" or "fail"; ignore any other. */
    void (*cluster_event)(void *state, const char *sender, const char *kind, const char *message);

    /* The pool is about to be deleted. */
    void (*pool_deleted)(void *state);

    /* The host is about to end in good order. This is the last upcall. */
    void (*shutdown)(void *state);
} mcas_ado_plugin_t;

/* The one symbol that a plugin exports. What it returns must last for good. */
#if defined(__GNUC__)
__attribute__((visibility("default")))
#endif
const mcas_ado_plugin_t *mcas_ado_plugin(void);

/* Defines mcas_ado_plugin. The block that follows sets the upcalls in *name. */
#define MCAS_ADO_PLUGIN(name)                                                                      \
    static void mcas_ado_describe(mcas_ado_plugin_t *);                                            \
    const mcas_ado_plugin_t *mcas_ado_plugin(void) {                                               \
        static mcas_ado_plugin_t described;                                                        \
        described.struct_size = sizeof described;                                                  \
        described.abi_version = MCAS_ADO_ABI_VERSION;                                              \
        mcas_ado_describe(&described);                                                             \
        return &described;                                                                         \
    }                                                                                              \
    static void mcas_ado_describe(mcas_ado_plugin_t *name)

/* ---- The host's functions: call them through the wrappers below, which describe them ---- */

/* A key and its value, for reading. */
typedef struct mcas_ado_reference {
    mcas_bytes_t key;
    mcas_bytes_t value;
    int64_t written_ns; /* since 1970 */
} mcas_ado_reference_t;

/* Returns 0 to go on, and anything else to stop. The reference lasts until then. */
typedef int32_t (*mcas_ado_visitor_t)(void *context, const mcas_ado_reference_t *reference);

struct mcas_ado_host {
    uint64_t struct_size;
    uint64_t abi_version;

    mcas_status_t (*fail)(mcas_ado_call_t, mcas_status_t status, const char *text);
    const char *(*last_error)(mcas_ado_call_t);
    mcas_status_t (*respond)(mcas_ado_call_t, const void *data, uint64_t length);
    mcas_status_t (*commit)(mcas_ado_call_t);
    mcas_status_t (*get_pool_info)(mcas_ado_call_t, const mcas_pool_info_t **info);

    mcas_status_t (*create_key)(mcas_ado_call_t, const void *key, uint64_t key_length,
                                uint64_t size, uint32_t flags, mcas_ado_value_t *value);
    mcas_status_t (*open_key)(mcas_ado_call_t, const void *key, uint64_t key_length, uint32_t flags,
                              mcas_ado_value_t *value);
    mcas_status_t (*erase_key)(mcas_ado_call_t, const void *key, uint64_t key_length);
    mcas_status_t (*unlock_key)(mcas_ado_call_t, const void *key, uint64_t key_length);

    mcas_status_t (*allocate_memory)(mcas_ado_call_t, uint64_t size, mcas_ado_value_t *value);
    mcas_status_t (*open_memory)(mcas_ado_call_t, uint64_t id, uint32_t flags,
                                 mcas_ado_value_t *value);
    mcas_status_t (*free_memory)(mcas_ado_call_t, uint64_t id);
    mcas_status_t (*memory_id)(mcas_ado_call_t, mcas_ado_value_t, uint64_t *id);

    mcas_status_t (*length)(mcas_ado_call_t, mcas_ado_value_t, uint64_t *length);
    mcas_status_t (*read)(mcas_ado_call_t, mcas_ado_value_t, uint64_t offset, uint64_t length,
                          mcas_bytes_t *bytes);
    mcas_status_t (*edit)(mcas_ado_call_t, mcas_ado_value_t, uint64_t offset, uint64_t length,
                          mcas_buffer_t *bytes);
    mcas_status_t (*resize)(mcas_ado_call_t, mcas_ado_value_t, uint64_t length);
    mcas_status_t (*stat_tensor)(mcas_ado_call_t, mcas_ado_value_t, mcas_tensor_info_t *info,
                                 uint64_t *offset);

    mcas_status_t (*iterate)(mcas_ado_call_t, int64_t from_ns, int64_t to_ns,
                             mcas_ado_visitor_t visitor, void *context);
    mcas_status_t (*get_references)(mcas_ado_call_t, int64_t from_ns, int64_t to_ns,
                                    const mcas_ado_reference_t **references, uint64_t *count);
    mcas_status_t (*find_key)(mcas_ado_call_t, const void *expression, uint64_t expression_length,
                              uint64_t position, mcas_bytes_t *key, uint64_t *key_position);

    mcas_status_t (*heap_open)(mcas_ado_call_t, mcas_ado_value_t, mcas_ado_heap_t *heap);
    mcas_status_t (*heap_root)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t *offset);
    mcas_status_t (*heap_allocate_root)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t size,
                                        uint64_t *offset);
    mcas_status_t (*heap_allocate)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t size,
                                   uint64_t *offset);
    mcas_status_t (*heap_free)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t offset);
    mcas_status_t (*heap_read)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t offset, uint64_t length,
                               mcas_bytes_t *bytes);
    mcas_status_t (*heap_edit)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t offset, uint64_t length,
                               mcas_buffer_t *bytes);
    mcas_status_t (*heap_commit)(mcas_ado_call_t, mcas_ado_heap_t);
    mcas_status_t (*heap_rollback)(mcas_ado_call_t, mcas_ado_heap_t);
    mcas_status_t (*heap_ensure_root)(mcas_ado_call_t, mcas_ado_heap_t, uint64_t size,
                                      uint64_t *offset);
};

/* ---- Errors and responses ---- */

/* Sets the text that the caller gets, and returns status: `return mcas_ado_fail(work, ...);`. */
static inline mcas_status_t mcas_ado_fail(const mcas_ado_work_t *work, mcas_status_t status,
                                          const char *text) {
    return work ? work->host->fail(work->call, status, text) : status;
}

/* The same, in launch. */
static inline mcas_status_t mcas_ado_fail_launch(const mcas_ado_launch_t *launch,
                                                 mcas_status_t status, const char *text) {
    return launch ? launch->host->fail(launch->call, status, text) : status;
}

/* Returns the cause of the call's latest failure, or "". It lasts until the next failure. */
static inline const char *mcas_ado_last_error(const mcas_ado_work_t *work) {
    return work ? work->host->last_error(work->call) : "the work is a null pointer";
}

/* Adds a copy of data to the responses. */
static inline mcas_status_t mcas_ado_respond(const mcas_ado_work_t *work, const void *data,
                                             uint64_t length) {
    return work ? work->host->respond(work->call, data, length) : MCAS_E_INVALID;
}

/* Makes the changes so far durable, all at once up to 128 keys, 16 large values that are edited and
 * 192 KiB of names. More go in several steps, also at the call's end. If it fails, so does the
 * call.
 */
static inline mcas_status_t mcas_ado_commit(const mcas_ado_work_t *work) {
    return work ? work->host->commit(work->call) : MCAS_E_INVALID;
}

/* Describes the pool. The description lasts until the next one. */
static inline mcas_status_t mcas_ado_get_pool_info(const mcas_ado_work_t *work,
                                                   const mcas_pool_info_t **info) {
    return work ? work->host->get_pool_info(work->call, info) : MCAS_E_INVALID;
}

/* ---- Keys ---- */

#define MCAS_ADO_OPEN_READ_ONLY 1u   /* clients can still read the key */
#define MCAS_ADO_OPEN_CREATE_ONLY 4u /* an existing key gives MCAS_E_KEY_EXISTS */
#define MCAS_ADO_OPEN_KEEP_LOCKED 8u /* the lock lasts until it is unlocked, or the host ends */

/* Opens a key, and first gives it size zero bytes if it is missing. */
static inline mcas_status_t mcas_ado_create_key(const mcas_ado_work_t *work, const void *key,
                                                uint64_t key_length, uint64_t size, uint32_t flags,
                                                mcas_ado_value_t *value) {
    return work ? work->host->create_key(work->call, key, key_length, size, flags, value)
                : MCAS_E_INVALID;
}

/* Locks a key until the call ends, or fails with MCAS_E_KEY_NOT_FOUND. */
static inline mcas_status_t mcas_ado_open_key(const mcas_ado_work_t *work, const void *key,
                                              uint64_t key_length, uint32_t flags,
                                              mcas_ado_value_t *value) {
    return work ? work->host->open_key(work->call, key, key_length, flags, value) : MCAS_E_INVALID;
}

/* Removes a key. Its bytes must not be used afterwards. */
static inline mcas_status_t mcas_ado_erase_key(const mcas_ado_work_t *work, const void *key,
                                               uint64_t key_length) {
    return work ? work->host->erase_key(work->call, key, key_length) : MCAS_E_INVALID;
}

/* Ends the use of a key's value and bytes. If it has changed, the lock lasts until a commit. */
static inline mcas_status_t mcas_ado_unlock_key(const mcas_ado_work_t *work, const void *key,
                                                uint64_t key_length) {
    return work ? work->host->unlock_key(work->call, key, key_length) : MCAS_E_INVALID;
}

/* ---- Pool memory: it belongs to no key, and stays until it is freed ---- */

/* Allocates size zero bytes. */
static inline mcas_status_t mcas_ado_allocate_memory(const mcas_ado_work_t *work, uint64_t size,
                                                     mcas_ado_value_t *value) {
    return work ? work->host->allocate_memory(work->call, size, value) : MCAS_E_INVALID;
}

/* Gives the number that names the memory for good, so a value can hold it; 0 for a key's value. */
static inline mcas_status_t mcas_ado_memory_id(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                               uint64_t *id) {
    return work ? work->host->memory_id(work->call, value, id) : MCAS_E_INVALID;
}

/* Opens allocated memory, or fails with MCAS_E_KEY_NOT_FOUND. */
static inline mcas_status_t mcas_ado_open_memory(const mcas_ado_work_t *work, uint64_t id,
                                                 uint32_t flags, mcas_ado_value_t *value) {
    return work ? work->host->open_memory(work->call, id, flags, value) : MCAS_E_INVALID;
}

/* Frees it. Its bytes must not be used afterwards. */
static inline mcas_status_t mcas_ado_free_memory(const mcas_ado_work_t *work, uint64_t id) {
    return work ? work->host->free_memory(work->call, id) : MCAS_E_INVALID;
}

/* ---- Values: each starts at a multiple of 16 ---- */

/* As the length of mcas_ado_read or mcas_ado_edit: all from the offset on. */
#define MCAS_ADO_TO_END UINT64_MAX

static inline mcas_status_t mcas_ado_length(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                            uint64_t *length) {
    return work ? work->host->length(work->call, value, length) : MCAS_E_INVALID;
}

/* Gives part of a value with no copy, or fails with MCAS_E_OUT_OF_BOUNDS. The bytes need not show
 * later edits, and must not be written. */
static inline mcas_status_t mcas_ado_read(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                          uint64_t offset, uint64_t length, mcas_bytes_t *bytes) {
    return work ? work->host->read(work->call, value, offset, length, bytes) : MCAS_E_INVALID;
}

/* The same for reading and writing, or it fails with MCAS_E_READ_ONLY. A commit looks only at what
 * was asked for, so small ranges keep a change to a large value cheap. */
static inline mcas_status_t mcas_ado_edit(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                          uint64_t offset, uint64_t length, mcas_buffer_t *bytes) {
    return work ? work->host->edit(work->call, value, offset, length, bytes) : MCAS_E_INVALID;
}

/* Cuts the value short or adds zeros. Bytes from before it must not be used. */
static inline mcas_status_t mcas_ado_resize(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                            uint64_t length) {
    return work ? work->host->resize(work->call, value, length) : MCAS_E_INVALID;
}

/* Describes a value that mcas_put_tensor stored, and gives the offset of its elements. Set
 * info->struct_size first. Any other value gives MCAS_E_TENSOR_MISMATCH. */
static inline mcas_status_t mcas_ado_stat_tensor(const mcas_ado_work_t *work,
                                                 mcas_ado_value_t value, mcas_tensor_info_t *info,
                                                 uint64_t *offset) {
    return work ? work->host->stat_tensor(work->call, value, info, offset) : MCAS_E_INVALID;
}

/* ---- Search: it sees committed keys. A period has both its ends, and one of 0 is open. ---- */

/* Visits the keys that were last written within the period, in no order. A key that exists
 * throughout comes once, or twice if the table shrinks meanwhile. The visitor may make callbacks.
 */
static inline mcas_status_t mcas_ado_iterate(const mcas_ado_work_t *work, int64_t from_ns,
                                             int64_t to_ns, mcas_ado_visitor_t visitor,
                                             void *context) {
    return work ? work->host->iterate(work->call, from_ns, to_ns, visitor, context)
                : MCAS_E_INVALID;
}

/* Gives an array of all that mcas_ado_iterate would visit. */
static inline mcas_status_t mcas_ado_get_references(const mcas_ado_work_t *work, int64_t from_ns,
                                                    int64_t to_ns,
                                                    const mcas_ado_reference_t **references,
                                                    uint64_t *count) {
    return work ? work->host->get_references(work->call, from_ns, to_ns, references, count)
                : MCAS_E_INVALID;
}

/* As mcas_find. The key lasts until the next one is found. */
static inline mcas_status_t mcas_ado_find_key(const mcas_ado_work_t *work, const void *expression,
                                              uint64_t expression_length, uint64_t position,
                                              mcas_bytes_t *key, uint64_t *key_position) {
    return work ? work->host->find_key(work->call, expression, expression_length, position, key,
                                       key_position)
                : MCAS_E_INVALID;
}

/* ---- ccpm: a crash-consistent heap inside one value ----
 *
 * Blocks are named by offsets, which are never 0 and stay valid until they are freed. A transaction
 * starts at each open, commit or rollback. Whatever of it reaches the pool before its own commit,
 * the next open undoes. After a failure, roll back or fail the call. docs/ccpm.md has the limits,
 * and mcas_ccpm.hpp has containers for C++.
 */

/* Opens the heap in a value, which ends an earlier handle to it. A value of 4096 or more zeros
 * becomes an empty heap. One that is no heap gives MCAS_E_CORRUPT. */
static inline mcas_status_t mcas_ado_heap_open(const mcas_ado_work_t *work, mcas_ado_value_t value,
                                               mcas_ado_heap_t *heap) {
    return work ? work->host->heap_open(work->call, value, heap) : MCAS_E_INVALID;
}

/* Gives the block from which the plugin finds all others, or 0 if there is none yet. */
static inline mcas_status_t mcas_ado_heap_root(const mcas_ado_work_t *work, mcas_ado_heap_t heap,
                                               uint64_t *offset) {
    return work ? work->host->heap_root(work->call, heap, offset) : MCAS_E_INVALID;
}

/* Allocates a block and makes it the root, or fails with MCAS_E_INVALID if there is one. */
static inline mcas_status_t mcas_ado_heap_allocate_root(const mcas_ado_work_t *work,
                                                        mcas_ado_heap_t heap, uint64_t size,
                                                        uint64_t *offset) {
    return work ? work->host->heap_allocate_root(work->call, heap, size, offset) : MCAS_E_INVALID;
}

/* Gives the root, and first allocates it if there is none. A shorter one gives MCAS_E_INVALID. */
static inline mcas_status_t mcas_ado_heap_ensure_root(const mcas_ado_work_t *work,
                                                      mcas_ado_heap_t heap, uint64_t size,
                                                      uint64_t *offset) {
    return work ? work->host->heap_ensure_root(work->call, heap, size, offset) : MCAS_E_INVALID;
}

/* Allocates size zero bytes at a multiple of 16, or fails with MCAS_E_POOL_FULL. */
static inline mcas_status_t mcas_ado_heap_allocate(const mcas_ado_work_t *work,
                                                   mcas_ado_heap_t heap, uint64_t size,
                                                   uint64_t *offset) {
    return work ? work->host->heap_allocate(work->call, heap, size, offset) : MCAS_E_INVALID;
}

/* Releases a block when the transaction commits. The offset 0 is ignored. */
static inline mcas_status_t mcas_ado_heap_free(const mcas_ado_work_t *work, mcas_ado_heap_t heap,
                                               uint64_t offset) {
    return work ? work->host->heap_free(work->call, heap, offset) : MCAS_E_INVALID;
}

/* Gives part of the heap for reading. The bytes need not show later edits. */
static inline mcas_status_t mcas_ado_heap_read(const mcas_ado_work_t *work, mcas_ado_heap_t heap,
                                               uint64_t offset, uint64_t length,
                                               mcas_bytes_t *bytes) {
    return work ? work->host->heap_read(work->call, heap, offset, length, bytes) : MCAS_E_INVALID;
}

/* Saves part of the heap in the undo log, and gives it for writing until the transaction ends. */
static inline mcas_status_t mcas_ado_heap_edit(const mcas_ado_work_t *work, mcas_ado_heap_t heap,
                                               uint64_t offset, uint64_t length,
                                               mcas_buffer_t *bytes) {
    return work ? work->host->heap_edit(work->call, heap, offset, length, bytes) : MCAS_E_INVALID;
}

/* Ends the transaction and makes it durable, with all else that the call has changed. */
static inline mcas_status_t mcas_ado_heap_commit(const mcas_ado_work_t *work,
                                                 mcas_ado_heap_t heap) {
    return work ? work->host->heap_commit(work->call, heap) : MCAS_E_INVALID;
}

/* Undoes the transaction's edits, allocations and frees. */
static inline mcas_status_t mcas_ado_heap_rollback(const mcas_ado_work_t *work,
                                                   mcas_ado_heap_t heap) {
    return work ? work->host->heap_rollback(work->call, heap) : MCAS_E_INVALID;
}

#ifdef __cplusplus
}
#endif

#endif /* MCAS_ADO_H */

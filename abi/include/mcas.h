/* The C client of MCAS, a key-value server on persistent memory. Link with -lmcasclient.
 *
 * These rules hold for every function unless its comment says otherwise.
 *
 * Results   A call returns MCAS_OK or a negative status, and writes its outputs only on success.
 *           A write that returns MCAS_OK is durable.
 * Bytes     Keys, values, pool names and search expressions are any bytes, given as a pointer and a
 *           length. The pointer may be null if the length is 0. Other text ends with a NUL.
 * Memory    What you pass in stays yours. Once a call has returned, for whatever reason, nothing
 *           touches it, but for the value buffers of an asynchronous call. What a call allocates is
 *           one block, yours until mcas_free_memory.
 * Handles   A handle is a number, never 0. Close each one once, in any order; a close ends the
 *           handle even if it reports a failure. A closed, made-up or wrong kind of handle, or a
 *           null pointer, gives MCAS_E_INVALID.
 * Threads   Any thread may use any handle at any time, also to close it during other calls. No
 *           function may be called from a signal handler.
 * Time      A call ends within the client's timeout, unless it must wait for a GPU. Until then it
 *           outlasts a restart of the server. A write that may have arrived is never repeated: see
 *           mcas_last_error_may_have_been_applied.
 * Fork      A child of fork() can connect anew. Handles that it inherited give MCAS_E_FORKED.
 * Structs   One that starts with struct_size may grow at its end. If you provide it, zero it and
 *           set struct_size to its sizeof; a field that the library is too old to fill stays zero.
 *           If the library provides it, struct_size says which fields it has. The others never
 *           change.
 * Growth    A later library may return further statuses and names (of transports, routes, backends,
 *           media, states and counters). Treat an unknown negative status as a failure.
 */
#ifndef MCAS_H
#define MCAS_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* ---- Versions ---- */

/* The major version is the soname's. A new minor version only adds. */
#define MCAS_ABI_MAJOR 1
#define MCAS_ABI_MINOR 1
#define MCAS_ABI_VERSION (MCAS_ABI_MAJOR * 65536 + MCAS_ABI_MINOR)

/* Returns the MCAS_ABI_VERSION of the library that is loaded. */
uint32_t mcas_abi_version(void);

/* Returns the release, such as "0.1.0". The text is static. */
const char *mcas_version(void);

/* ---- Statuses ---- */

typedef int32_t mcas_status_t;

#define MCAS_OK 0
#define MCAS_E_FAIL (-1)                /* a fault in MCAS itself */
#define MCAS_E_INVALID (-2)             /* a bad argument or handle */
#define MCAS_E_INSUFFICIENT_BUFFER (-7) /* the call reports the length needed */
#define MCAS_E_BUSY (-9)                /* an operation is not done yet */
#define MCAS_E_NOT_SUPPORTED (-15)
#define MCAS_E_OUT_OF_BOUNDS (-16) /* a range is not within the value */
#define MCAS_E_POOL_FULL (-23)
#define MCAS_E_POOL_EXISTS (-28)
#define MCAS_E_TIMEOUT (-30)
#define MCAS_E_MAX_REACHED (-31) /* too many connections, handles, views or operations */
#define MCAS_E_KEY_EXISTS (-51)
#define MCAS_E_KEY_NOT_FOUND (-52)
#define MCAS_E_POOL_NOT_FOUND (-53)
#define MCAS_E_TOO_LARGE (-55) /* past a limit, or more than this process can allocate */
#define MCAS_E_POOL_IN_USE (-56)
#define MCAS_E_UNREACHABLE (-100)
#define MCAS_E_DISCONNECTED (-101)
#define MCAS_E_PROTOCOL (-102)
#define MCAS_E_VERSION_MISMATCH (-103)
#define MCAS_E_CANCELED (-104) /* canceled, interrupted, or its client was closed */
#define MCAS_E_DISK_FULL (-105)
#define MCAS_E_IO (-106)
#define MCAS_E_CORRUPT (-107)
#define MCAS_E_READ_ONLY (-108)
#define MCAS_E_TENSOR_MISMATCH (-109)
#define MCAS_E_FORKED (-110)         /* the handle belongs to a parent process; nothing was done */
#define MCAS_E_PLUGIN_FAILED (-111)  /* a plugin returned an error that has no other status */
#define MCAS_E_PLUGIN_CRASHED (-112) /* the plugins' process died, or could not start */

#define MCAS_E_UNAUTHENTICATED (-113)   /* one end does not accept the other's credentials */
#define MCAS_E_PERMISSION_DENIED (-114) /* the client's identity lacks a right */
#define MCAS_E_QUOTA_EXCEEDED (-115)    /* an identity's pools would pass its quota */

/* Describes any status in a few words. The text is static. */
const char *mcas_status_text(mcas_status_t status);

/* Returns the cause of this thread's latest failure in UTF-8, or "" if there was none. The text is
 * the library's, and lasts until the thread's next call that returns a status, or its end. */
const char *mcas_last_error(void);

/* Returns 1 if this thread's latest failure was a write that may have been applied even so. */
int32_t mcas_last_error_may_have_been_applied(void);

/* ---- Limits: input past one of them gives MCAS_E_TOO_LARGE ---- */

#define MCAS_MAX_KEY_LENGTH 65535
#define MCAS_MAX_POOL_NAME_LENGTH 1024
#define MCAS_MAX_BATCH_ITEMS 1048576 /* also the parts of a gather or scatter */
#define MCAS_MAX_TENSOR_RANK 64
#define MCAS_MAX_ADO_REQUEST_LENGTH 67108864
#define MCAS_MAX_ADO_RESPONSE_LENGTH 1073741824 /* of all together, with 8 bytes for each */

/* ---- Handles and memory ---- */

typedef uint64_t mcas_client_t;
typedef uint64_t mcas_pool_t;
typedef uint64_t mcas_view_t;
typedef uint64_t mcas_registration_t;
typedef uint64_t mcas_operation_t;
typedef uint64_t mcas_queue_t;

/* Bytes that are only read. */
typedef struct mcas_bytes {
    const void *data;
    uint64_t length;
} mcas_bytes_t;

/* Room that a call fills. */
typedef struct mcas_buffer {
    void *data;
    uint64_t length;
} mcas_buffer_t;

/* Frees a block that a call allocated, and all that it points to. Null is ignored. A block that was
 * inherited through fork() stays valid, and is freed the same way. */
void mcas_free_memory(void *memory);

/* Returns how many forks lie between this process and the one that loaded the library. It is one
 * load from memory. Keep it beside a handle: when it differs, the handle was inherited. */
uint64_t mcas_fork_generation(void);

/* ---- Interruption ---- */

/* Returns 0 to let the waiting call go on, and anything else to end it. */
typedef int32_t (*mcas_interrupt_check_t)(void *context);

/* Sets the calling thread's check, or removes it if check is null. Once a call of this thread has
 * lasted about 50 ms, it runs the check on this same thread, and again about as often; a shorter
 * call never does. A call that the check ends fails with MCAS_E_CANCELED, except that
 * mcas_wait_operation and mcas_take_completions return as if their time were up.
 *
 * The check must return: no longjmp, exception or end of the thread, and a child that it forks must
 * not return from it. It may call this library. A forked child keeps its thread's check. */
mcas_status_t mcas_set_interrupt_check(mcas_interrupt_check_t check, void *context);

/* ---- Clients ---- */

#define MCAS_DEFAULT_TIMEOUT_MS 30000

/* Who a client is, and how it checks its server. Text that is null or empty is not set. Files are
 * read by mcas_connect; certificates and keys are PEM. Any of ca_file to server_name turns TLS on.
 * Without TLS a token crosses the network in the clear. */
typedef struct mcas_credentials {
    uint64_t struct_size;
    const char *token;
    const char *token_file;  /* holds the token, if that is not set */
    const char *ca_file;     /* the authorities to trust, instead of the system's */
    const char *cert_file;   /* a client certificate */
    const char *key_file;    /* its key, unless that is in cert_file */
    const char *server_name; /* what the server's certificate must name, instead of its host */
    uint64_t tls;            /* anything but 0 turns TLS on */
} mcas_credentials_t;

/* Allocates the credentials that getenv gives now for MCAS_TOKEN, MCAS_TOKEN_FILE, MCAS_TLS_CA,
 * MCAS_TLS_CERT, MCAS_TLS_KEY, MCAS_TLS_SERVER_NAME and MCAS_TLS. No text in them is null. */
mcas_status_t mcas_credentials_from_environment(mcas_credentials_t **credentials);

typedef struct mcas_connect_options {
    uint64_t struct_size;
    uint64_t timeout_ms; /* bounds each call from start to last byte; 0 means the default */

    /* Null means those of the environment, which no thread may change during the call. Any others,
     * even empty ones, replace all of those. */
    const mcas_credentials_t *credentials;
} mcas_connect_options_t;

/* Connects to the shard at "host:port" by the fastest transport that works; "shm://", "rdma://" or
 * "tcp://" before it insists on one. Several addresses, with commas between them and in any order,
 * make one client of all those shards. Options may be null. If nothing listens at any, it fails at
 * once with MCAS_E_UNREACHABLE. An option that this library does not know, unless it is zero, gives
 * MCAS_E_VERSION_MISMATCH. A forked child that cannot reload the library gets
 * MCAS_E_NOT_SUPPORTED. */
mcas_status_t mcas_connect(const char *address, const mcas_connect_options_t *options,
                           mcas_client_t *client);

/* Ends the connection. Calls in progress fail with MCAS_E_CANCELED. The client's pools stop
 * working, but their handles, like those of its views and registrations, must still be closed. */
mcas_status_t mcas_disconnect(mcas_client_t client);

/* Gives the transport in use, "shm", "rdma" or "tcp". The text is static. */
mcas_status_t mcas_get_transport(mcas_client_t client, const char **transport);

typedef struct mcas_counter {
    const char *name;
    uint64_t value;
} mcas_counter_t;

/* Allocates an array of the shard's counters, in the order of their names. */
mcas_status_t mcas_get_statistics(mcas_client_t client, mcas_counter_t **counters, uint64_t *count);

typedef struct mcas_node_info {
    uint64_t struct_size;
    const char *name;
    const char *address;       /* for gossip */
    const char *state;         /* "alive", "left" or "failed" */
    const char *const *shards; /* their addresses */
    uint64_t shard_count;
} mcas_node_info_t;

/* Which shards, by their addresses, have a partition of a replicated pool. */
typedef struct mcas_partition_info {
    uint64_t struct_size;
    mcas_bytes_t pool;
    uint64_t index;
    uint64_t epoch; /* rises with each new primary */
    const char *primary;
    const char *const *backups; /* they have every acknowledged write */
    uint64_t backup_count;
    const char *const *joining; /* they become backups once they have caught up */
    uint64_t joining_count;
} mcas_partition_info_t;

typedef struct mcas_cluster_info {
    uint64_t struct_size;
    const char *group;
    const mcas_node_info_t *const *nodes;
    uint64_t node_count;
    const mcas_partition_info_t *const *partitions;
    uint64_t partition_count;
} mcas_cluster_info_t;

/* Allocates a description of the cluster, as the first address that answers sees it. A server that
 * is in none gives MCAS_E_NOT_SUPPORTED. */
mcas_status_t mcas_get_cluster_info(mcas_client_t client, mcas_cluster_info_t **info);

/* ---- Pools ---- */

/* Flags. A call refuses those that its comment does not name. */
#define MCAS_READ_ONLY 1u       /* writes through the handle give MCAS_E_READ_ONLY */
#define MCAS_CREATE_ONLY 4u     /* an existing pool gives MCAS_E_POOL_EXISTS */
#define MCAS_DONT_STOMP 8u      /* an existing key gives MCAS_E_KEY_EXISTS */
#define MCAS_REQUIRE_DIRECT 16u /* the route "copy" gives MCAS_E_NOT_SUPPORTED */
#define MCAS_EVICT 32u          /* a cache pool: when it is full, the least recently used keys go */
#define MCAS_VERIFY 64u         /* every read through the handle is checked against a checksum */

#define MCAS_MAX_TTL_MS 4398046511103 /* about 139 years; more gives MCAS_E_INVALID */

/* Among the flags of a put into a cache pool: the key expires after ms milliseconds, an integer
 * below 2^48. With 0, as without it, the key never expires. */
#define MCAS_TTL_MS(ms) ((UINT64_C(0) + (ms)) << 16)

/* Creates a pool of size bytes, rounded up to a multiple of 32 MiB, and opens it. A pool that
 * exists is opened as it is. The table starts with room for expected_count keys, which may be 0,
 * and grows by itself. A client of several shards spreads the pool over them. Flags:
 * MCAS_CREATE_ONLY, MCAS_READ_ONLY, MCAS_VERIFY, and MCAS_EVICT, which gives MCAS_E_INVALID if the
 * pool exists and is no cache pool. */
mcas_status_t mcas_create_pool(mcas_client_t client, const void *name, uint64_t name_length,
                               uint64_t size, uint64_t expected_count, uint32_t flags,
                               mcas_pool_t *pool);

#define MCAS_MAX_PARTITIONS 16384 /* more of either gives MCAS_E_INVALID */
#define MCAS_MAX_REPLICAS 7

typedef struct mcas_pool_options {
    uint64_t struct_size;
    uint64_t partitions; /* among which the keys and the size are divided; 0 means the default */
    uint64_t replicas;   /* copies of each partition, in a cluster; 0 or 1 means not replicated */
    /* Since 1.1. While a partition has fewer current copies than this, a write waits, and then
     * gives MCAS_E_TIMEOUT and is not applied. It is at most replicas; 0 means 1. */
    uint64_t min_replicas;
} mcas_pool_options_t;

/* As mcas_create_pool, with options, which may be null. Two or more replicas give MCAS_E_INVALID if
 * the pool exists and is not replicated, and MCAS_E_NOT_SUPPORTED together with MCAS_EVICT. A pool
 * that exists with a lower min_replicas gives MCAS_E_INVALID too. */
mcas_status_t mcas_create_pool_with(mcas_client_t client, const void *name, uint64_t name_length,
                                    uint64_t size, uint64_t expected_count, uint32_t flags,
                                    const mcas_pool_options_t *options, mcas_pool_t *pool);

/* Opens a pool, or fails with MCAS_E_POOL_NOT_FOUND; mcas_create_pool creates it on demand. Flags:
 * MCAS_READ_ONLY, and MCAS_VERIFY, which gives MCAS_E_NOT_SUPPORTED if the server is too old. */
mcas_status_t mcas_open_pool(mcas_client_t client, const void *name, uint64_t name_length,
                             uint32_t flags, mcas_pool_t *pool);

/* Closes the handle. Open views keep the pool open until they are closed too. */
mcas_status_t mcas_close_pool(mcas_pool_t pool);

/* Wipes and removes a pool. It fails with MCAS_E_POOL_IN_USE while any client has it open. */
mcas_status_t mcas_delete_pool(mcas_client_t client, const void *name, uint64_t name_length);

/* Enlarges the pool to size bytes while it is in use. A smaller size gives MCAS_E_INVALID. */
mcas_status_t mcas_grow_pool(mcas_pool_t pool, uint64_t size);

/* Applies a setting: "AddIndex::VolatileTree" builds the ordered index now instead of at the first
 * search, and "RemoveIndex::" frees it. */
mcas_status_t mcas_configure_pool(mcas_pool_t pool, const char *setting);

typedef struct mcas_pool_info {
    uint64_t struct_size;
    mcas_bytes_t name;
    uint64_t size;        /* in bytes */
    uint64_t used;        /* in bytes, by values, keys and the table */
    uint64_t count;       /* of keys */
    const char *backend;  /* "hstore", "hstore-cc" or "mapstore" */
    const char *medium;   /* "file", "tmpfs", "fsdax", "devdax" or "dram" */
    const char *survives; /* the worst that a write survives: "power", "process" or "nothing" */
    const char *fault;   /* why the pool cannot be opened or takes no writes; "" if it is healthy */
    uint64_t partitions; /* 0 for a plain pool */
    uint64_t replicas;   /* 0 if it is not replicated */
    int32_t evict;       /* 1 for a cache pool */
    uint32_t reserved;
    /* Since 1.1. */
    uint64_t min_replicas; /* the current copies that a write needs; 0 if it is not replicated */
    const char *degraded;  /* why the pool is less safe than it should be; "" if all is well */
    uint64_t damaged;      /* the number of values that are known to be damaged */
} mcas_pool_info_t;

/* Allocates a description of the pool. */
mcas_status_t mcas_get_pool_info(mcas_pool_t pool, mcas_pool_info_t **info);

/* Allocates an array of pointers to descriptions of the shard's pools, in the order of their names.
 * Free only the array. */
mcas_status_t mcas_list_pools(mcas_client_t client, mcas_pool_info_t ***pools, uint64_t *count);

/* Gives the number of keys. */
mcas_status_t mcas_count(mcas_pool_t pool, uint64_t *count);

/* ---- Values: a missing key gives MCAS_E_KEY_NOT_FOUND ---- */

/* Stores a value of any size. Whatever goes wrong, the key has either its old value or the new one.
 * Flags: MCAS_DONT_STOMP, MCAS_TTL_MS. */
mcas_status_t mcas_put(mcas_pool_t pool, const void *key, uint64_t key_length, const void *value,
                       uint64_t value_length, uint64_t flags);

/* Allocates a copy of the value. It is never null, and a NUL follows its last byte. */
mcas_status_t mcas_get(mcas_pool_t pool, const void *key, uint64_t key_length, void **value,
                       uint64_t *value_length);

/* Copies the value to the start of buffer. If capacity is too small, buffer stays as it is, and
 * value_length is set beside MCAS_E_INSUFFICIENT_BUFFER. Any other failure may leave part of the
 * value in buffer. */
mcas_status_t mcas_get_into(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                            uint64_t capacity, uint64_t *value_length);

/* Removes a key. It works in a full pool. */
mcas_status_t mcas_erase(mcas_pool_t pool, const void *key, uint64_t key_length);

/* Moves a value to another key in one step, replacing that key's value. Keys in different
 * partitions give MCAS_E_NOT_SUPPORTED. Flags: MCAS_DONT_STOMP. */
mcas_status_t mcas_rename(mcas_pool_t pool, const void *from, uint64_t from_length, const void *to,
                          uint64_t to_length, uint64_t flags);

/* Sets exists to 1 or 0. A missing key is no failure here. */
mcas_status_t mcas_exists(mcas_pool_t pool, const void *key, uint64_t key_length, int32_t *exists);

typedef struct mcas_key_info {
    uint64_t struct_size;
    uint64_t length;
    int64_t written_ns; /* since 1970 */
    uint32_t crc32;     /* as zlib computes it */
    int32_t pinned;     /* 1 or 0 */
    int64_t expires_ns; /* since 1970; 0 means never */
} mcas_key_info_t;

/* Describes a value without moving it, in a struct that you provide. */
mcas_status_t mcas_stat(mcas_pool_t pool, const void *key, uint64_t key_length,
                        mcas_key_info_t *info);

#define MCAS_ATTRIBUTE_VALUE_LEN 1u /* of a key, in bytes */
#define MCAS_ATTRIBUTE_COUNT 2u
#define MCAS_ATTRIBUTE_CRC32 3u                    /* of a key */
#define MCAS_ATTRIBUTE_AUTO_HASHTABLE_EXPANSION 4u /* always 1 */
#define MCAS_ATTRIBUTE_PERCENT_USED 5u             /* rounded up */
#define MCAS_ATTRIBUTE_WRITE_EPOCH_TIME 6u         /* of a key, in seconds since 1970 */
#define MCAS_ATTRIBUTE_MEMORY_TYPE 7u /* 1 DRAM or tmpfs, 2 device DAX, 3 fs DAX, 4 file */
#define MCAS_ATTRIBUTE_MEMORY_SIZE 8u /* in bytes */

/* Gives one attribute. Those of the pool ignore the key. */
mcas_status_t mcas_get_attributes(mcas_pool_t pool, uint32_t attribute, const void *key,
                                  uint64_t key_length, uint64_t *value);

/* ---- Cache pools: those made with MCAS_EVICT. Any other gives MCAS_E_NOT_SUPPORTED. ---- */

/* Makes the key expire ttl_ms from now, or never if that is 0. A later put replaces the time. */
mcas_status_t mcas_set_ttl(mcas_pool_t pool, const void *key, uint64_t key_length, uint64_t ttl_ms);

/* Keeps the key from eviction, but not from expiry or mcas_erase. A pin is a flag and not a count.
 * It outlasts puts, this client and a restart. */
mcas_status_t mcas_pin(mcas_pool_t pool, const void *key, uint64_t key_length);

mcas_status_t mcas_unpin(mcas_pool_t pool, const void *key, uint64_t key_length);

/* ---- Direct calls: straight between your memory, registered or not, and the pool ----
 *
 * In these calls, mcas_put_many, mcas_get_direct_many and the tensor calls, a value's memory may be
 * CUDA device memory. The CPU never touches it. The call first waits for all the work queued in the
 * memory's context, and what it has read is visible to the GPU when it returns. The calling thread
 * needs no context, and keeps the one that it has. Every other pointer must be to host memory.
 */

/* Prepares memory for direct calls, so that the first transfer is as fast as the later ones. Its
 * contents do not change. Keep it mapped until it is unregistered. Ranges may overlap, and a
 * registration outlasts a restart of the server. Flags: MCAS_REQUIRE_DIRECT, whose refusal says
 * why each other route failed, and which also binds the later calls on this memory. */
mcas_status_t mcas_register_direct_memory(mcas_client_t client, const void *memory, uint64_t length,
                                          uint32_t flags, mcas_registration_t *registration);

/* Registers length bytes of a dma-buf from offset on, such as another vendor's GPU memory. Pass the
 * range at *memory, or part of it, to direct calls until it is unregistered, and do not touch it
 * yourself. You keep fd, and see to it that the device is done with the memory before each call.
 * Flags: MCAS_REQUIRE_DIRECT. */
mcas_status_t mcas_register_dma_buf(mcas_client_t client, int32_t fd, uint64_t offset,
                                    uint64_t length, uint32_t flags,
                                    mcas_registration_t *registration, void **memory);

/* Gives how bytes reach the memory over the client's current transport. The text is static.
 *   "host"     host memory, which the CPU reads and writes
 *   "pinned"   host memory, which the RDMA card reads and writes
 *   "dma-buf"  device memory, which the card reaches through a dma-buf
 *   "peermem"  device memory, which the card reaches through nvidia-peermem
 *   "copy"     device memory, copied through host memory */
mcas_status_t mcas_get_route(mcas_registration_t registration, const char **route);

mcas_status_t mcas_unregister_direct_memory(mcas_registration_t registration);

/* Fails with MCAS_E_INVALID unless the range is empty or CUDA device memory that this process can
 * use. Direct calls take anything else for host memory, such as a device pointer from before a
 * fork() or from another vendor's driver, so check a pointer that you cannot vouch for. */
mcas_status_t mcas_check_device_memory(const void *memory, uint64_t length);

/* As mcas_put. */
mcas_status_t mcas_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *value, uint64_t value_length, uint64_t flags);

/* As mcas_get_into. */
mcas_status_t mcas_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                              uint64_t capacity, uint64_t *value_length);

/* As mcas_put_direct of the parts joined in order. */
mcas_status_t mcas_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const mcas_bytes_t *parts, uint64_t count, uint64_t flags);

/* As mcas_get_direct, filling each part before the next. */
mcas_status_t mcas_get_scatter(mcas_pool_t pool, const void *key, uint64_t key_length,
                               const mcas_buffer_t *parts, uint64_t count, uint64_t *value_length);

/* Replaces length bytes of a value from offset on, all of them or none. They must lie within the
 * value, or it fails with MCAS_E_OUT_OF_BOUNDS. It may wait for views of the value to close. */
mcas_status_t mcas_put_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, const void *data, uint64_t length);

/* Reads exactly length bytes of a value from offset on, or fails with MCAS_E_OUT_OF_BOUNDS. */
mcas_status_t mcas_get_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, void *buffer, uint64_t length);

/* ---- Views ---- */

/* Gives a value as it is now, whatever is put or erased afterwards: on the same host the pool's own
 * memory (but for a DAX device or another user's server), otherwise a copy. The bytes are the
 * library's and read-only. They stay mapped until mcas_close_view, even if the pool or client is
 * closed first. A forked child must not read them.
 */
mcas_status_t mcas_open_view(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_view_t *view, const void **value, uint64_t *value_length);

/* Ends a view. MCAS_E_DISCONNECTED means that the server was lost or the client closed meanwhile:
 * from that moment nothing protected the bytes, so what was read may be wrong. */
mcas_status_t mcas_close_view(mcas_view_t view);

/* Does all that mcas_close_view does, with the same result, but leaves the bytes mapped and the
 * handle to be closed. From then on they may change at any time, but reading them does not crash.
 * It is for bindings that cannot tell when the last reader of an address has gone. */
mcas_status_t mcas_release_view(mcas_view_t view);

/* ---- Batches ----
 *
 * A batch is not a transaction: its items apply one by one, in order, and each gets its own status.
 * The call returns MCAS_OK if it got through them all, and then mcas_last_error describes the first
 * item that failed, if one did. If the call fails, each item without a result gets its status too,
 * unless the array itself is null or over the limit.
 */

typedef struct mcas_item {
    const void *key; /* in */
    uint64_t key_length;
    void *value;                   /* as each call says */
    uint64_t value_length;         /* as each call says */
    mcas_status_t status;          /* out */
    int32_t may_have_been_applied; /* out: 1 for a failed write whose outcome is unknown */
} mcas_item_t;

/* Stores each item's value, which is only read. Flags: as mcas_put. */
mcas_status_t mcas_put_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, uint64_t flags);

/* Allocates one block for all the values, and points each item's value and value_length into it, or
 * sets them to null and 0 where the item failed. Unless memory is null, *memory is set whatever the
 * call returns, to the block or to null. */
mcas_status_t mcas_get_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, void **memory);

/* Moves each value to the start of its item's value, a buffer of value_length bytes. Afterwards
 * value_length is the value's length, also with MCAS_E_INSUFFICIENT_BUFFER; an item that failed
 * otherwise keeps its value_length. The buffers must not overlap. */
mcas_status_t mcas_get_direct_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);

/* Sets each item's value_length, or its status to MCAS_E_KEY_NOT_FOUND. It ignores value. */
mcas_status_t mcas_exists_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);

/* Removes each item's key. It ignores value and value_length. */
mcas_status_t mcas_erase_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);

/* Gives how many of the keys exist before the first that does not. It works in any pool, and in a
 * cache pool it is a use of those keys. */
mcas_status_t mcas_count_leading(mcas_pool_t pool, const mcas_bytes_t *keys, uint64_t count,
                                 uint64_t *leading);

/* ---- Search ----
 *
 * An expression is "next:" for any key, "exact:KEY", "prefix:PREFIX", or "regex:PATTERN" in RE2
 * syntax, which must match the whole key. The first search of a pool builds its index.
 */

/* Allocates the first key that matches at or after position in key order, followed by a NUL, and
 * gives its position. Go on from one past that. At the end it fails with MCAS_E_KEY_NOT_FOUND. */
mcas_status_t mcas_find(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        uint64_t position, void **key, uint64_t *key_length,
                        uint64_t *key_position);

typedef struct mcas_page {
    uint64_t struct_size;
    const mcas_bytes_t *keys;
    uint64_t count;
    mcas_bytes_t next; /* the from of the next page, if there is more */
    int32_t more;      /* 1 if further keys may match, even if this page is short or empty */
    uint32_t reserved;
} mcas_page_t;

/* Allocates a page of up to limit keys that match and are not below from, in order. Start with an
 * empty from. A key that exists during a whole scan comes exactly once. */
mcas_status_t mcas_scan(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        const void *from, uint64_t from_length, uint64_t limit, mcas_page_t **page);

/* ---- Tensors ----
 *
 * Elements are little-endian and in row-major order, with no gaps, and length is their size in
 * bytes. A dtype is bool, int8 to int64, uint8 to uint64, float16, bfloat16, float32, float64,
 * complex64, complex128, float8_e4m3fn, float8_e4m3fnuz, float8_e5m2, float8_e5m2fnuz or
 * float8_e8m0fnu. A shape has rank extents, and may be null for a scalar.
 */

/* Stores a tensor as one value: a short header and then the elements. Flags: as mcas_put. */
mcas_status_t mcas_put_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              const void *elements, uint64_t length, uint64_t flags);

/* Moves a tensor's elements straight into yours. Unless the stored one has exactly this dtype and
 * shape, it fails with MCAS_E_TENSOR_MISMATCH and leaves elements alone. */
mcas_status_t mcas_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              void *elements, uint64_t length);

typedef struct mcas_tensor_info {
    uint64_t struct_size;
    uint64_t length; /* of the elements, in bytes */
    uint64_t rank;
    char dtype[32];
    int64_t shape[MCAS_MAX_TENSOR_RANK];
} mcas_tensor_info_t;

/* Describes a tensor in a struct that you provide. A value that is not a tensor gives
 * MCAS_E_TENSOR_MISMATCH. */
mcas_status_t mcas_stat_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_tensor_info_t *info);

/* ---- Active Data Objects: calls to the plugins that run beside a pool ----
 *
 * A shard with no plugins gives MCAS_E_NOT_SUPPORTED. If a plugin fails or crashes, nothing has
 * changed since the call's start or the plugin's last commit, and mcas_last_error has its words.
 */

/* Return once it is queued. There are no responses, and a failure is only logged. */
#define MCAS_ADO_ASYNC 1u
#define MCAS_ADO_CREATE_ON_DEMAND 2u /* create a missing key even if its size is 0 */
#define MCAS_ADO_CREATE_ONLY 4u  /* create the key and call no plugin, or give MCAS_E_KEY_EXISTS */
#define MCAS_ADO_NO_OVERWRITE 8u /* keep an existing value instead of the one that is put */
#define MCAS_ADO_DETACHED 16u    /* the value that is put becomes the plugins' own pool memory */
#define MCAS_ADO_READ_ONLY 32u   /* the plugins only read the key, and it is never created */
#define MCAS_ADO_ZERO_NEW_VALUE 64u /* changes nothing: a new value is always zeroed */

typedef struct mcas_response {
    const void *data; /* never null, aligned to 8 bytes, and followed by a NUL */
    uint64_t length;
    uint32_t layer; /* the plugin's place in the shard's list, from 0 */
    uint32_t reserved;
} mcas_response_t;

/* Locks the key and gives the request to each of the shard's plugins. On success what they changed
 * is durable. A missing key is created with value_size zero bytes if that is above 0. The empty key
 * makes a call with no value. It allocates an array of the responses, or gives null and 0 if there
 * are none. Flags: MCAS_ADO_*, but for NO_OVERWRITE and DETACHED. */
mcas_status_t mcas_invoke_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *request, uint64_t request_length, uint64_t value_size,
                              uint32_t flags, mcas_response_t **responses,
                              uint64_t *response_count);

/* Puts the value, and then is mcas_invoke_ado. The put stands even if a plugin fails. With
 * MCAS_ADO_DETACHED the plugins get the value as pool memory instead, and a missing key is created
 * with root_length zero bytes. Flags: MCAS_ADO_*. */
mcas_status_t mcas_invoke_put_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                  const void *request, uint64_t request_length, const void *value,
                                  uint64_t value_length, uint64_t root_length, uint32_t flags,
                                  mcas_response_t **responses, uint64_t *response_count);

typedef struct mcas_invocation {
    const void *key; /* in */
    uint64_t key_length;
    const void *request; /* in */
    uint64_t request_length;
    uint64_t value_size;              /* in */
    const mcas_response_t *responses; /* out: null if there are none */
    uint64_t response_count;
    mcas_status_t status;          /* out */
    int32_t may_have_been_applied; /* out */
} mcas_invocation_t;

/* A batch of mcas_invoke_ado. It allocates one block for all the responses. Unless memory is null,
 * *memory is set whatever the call returns, to the block or, if there are no responses, to null. */
mcas_status_t mcas_invoke_ado_many(mcas_pool_t pool, mcas_invocation_t *invocations, uint64_t count,
                                   uint32_t flags, void **memory);

/* ---- Asynchronous calls ----
 *
 * mcas_async_X starts mcas_X and gives an operation, which you must close. If the start fails there
 * is no operation and nothing was done. A bad argument may be reported by either of the two.
 *
 * The start copies keys, requests, dtypes, shapes and the arrays of keys, parts, items and
 * invocations. Only the memory of values, parts and elements must stay, and is the library's until
 * the operation is done or closed. Keep the pool open too: an operation that has yet to run fails
 * without it.
 *
 * A client's operations on one key apply in the order in which they were started, and a plain call
 * on that key comes after them. Those on different keys run side by side. The client's timeout runs
 * from the start, so every operation ends.
 */

#define MCAS_MAX_OPERATIONS 65536 /* in flight on one client; more end with MCAS_E_MAX_REACHED */
#define MCAS_WAIT_FOREVER UINT64_MAX

mcas_status_t mcas_async_put(mcas_pool_t pool, const void *key, uint64_t key_length,
                             const void *value, uint64_t value_length, uint64_t flags,
                             mcas_operation_t *operation);
mcas_status_t mcas_async_get(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_operation_t *operation);
mcas_status_t mcas_async_erase(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_operation_t *operation);
mcas_status_t mcas_async_rename(mcas_pool_t pool, const void *from, uint64_t from_length,
                                const void *to, uint64_t to_length, uint64_t flags,
                                mcas_operation_t *operation);
mcas_status_t mcas_async_set_ttl(mcas_pool_t pool, const void *key, uint64_t key_length,
                                 uint64_t ttl_ms, mcas_operation_t *operation);
mcas_status_t mcas_async_pin(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_operation_t *operation);
mcas_status_t mcas_async_unpin(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_operation_t *operation);
mcas_status_t mcas_async_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const void *value, uint64_t value_length, uint64_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    void *buffer, uint64_t capacity, mcas_operation_t *operation);
mcas_status_t mcas_async_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const mcas_bytes_t *parts, uint64_t count, uint64_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_get_scatter(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     const mcas_buffer_t *parts, uint64_t count,
                                     mcas_operation_t *operation);
mcas_status_t mcas_async_put_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                           uint64_t offset, const void *data, uint64_t length,
                                           mcas_operation_t *operation);
mcas_status_t mcas_async_get_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                           uint64_t offset, void *buffer, uint64_t length,
                                           mcas_operation_t *operation);
mcas_status_t mcas_async_put_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const char *dtype, const int64_t *shape, uint64_t rank,
                                    const void *elements, uint64_t length, uint64_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const char *dtype, const int64_t *shape, uint64_t rank,
                                    void *elements, uint64_t length, mcas_operation_t *operation);
mcas_status_t mcas_async_put_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  uint64_t flags, mcas_operation_t *operation);
mcas_status_t mcas_async_get_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  mcas_operation_t *operation);
mcas_status_t mcas_async_get_direct_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                         mcas_operation_t *operation);
mcas_status_t mcas_async_exists_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                     mcas_operation_t *operation);
mcas_status_t mcas_async_erase_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_count_leading(mcas_pool_t pool, const mcas_bytes_t *keys, uint64_t count,
                                       mcas_operation_t *operation);
mcas_status_t mcas_async_invoke_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const void *request, uint64_t request_length,
                                    uint64_t value_size, uint32_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_invoke_put_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                        const void *request, uint64_t request_length,
                                        const void *value, uint64_t value_length,
                                        uint64_t root_length, uint32_t flags,
                                        mcas_operation_t *operation);
mcas_status_t mcas_async_invoke_ado_many(mcas_pool_t pool, const mcas_invocation_t *invocations,
                                         uint64_t count, uint32_t flags,
                                         mcas_operation_t *operation);

/* Returns MCAS_E_BUSY until the operation is done. From then on it returns the plain call's status,
 * which is never MCAS_E_BUSY, and sets mcas_last_error as that call would. */
mcas_status_t mcas_check_async_completion(mcas_operation_t operation);

/* As mcas_check_async_completion, after waiting up to timeout_ms for the operation to be done. When
 * the time is up it gives MCAS_E_BUSY, and the operation goes on. */
mcas_status_t mcas_wait_operation(mcas_operation_t operation, uint64_t timeout_ms);

/* What an operation has found. Fields that do not apply are 0 or null. */
typedef struct mcas_result {
    uint64_t struct_size;
    void *memory;      /* the block that the pointers below lead into, yours to free; or null */
    uint64_t length;   /* of the value, from get, get_direct and get_scatter; or count_leading's */
    const void *value; /* from get; a NUL follows it */
    uint64_t count;    /* of whichever array there is */
    const mcas_response_t *responses;     /* from invoke_ado and invoke_put_ado */
    const mcas_item_t *items;             /* from a batch, in order; see mcas_get_result */
    const mcas_invocation_t *invocations; /* from invoke_ado_many, with only the outputs set */
} mcas_result_t;

/* As mcas_check_async_completion, and fills a struct that you provide, whatever the status: length
 * comes with MCAS_E_INSUFFICIENT_BUFFER too, and a failed batch has its items. Each call allocates
 * anew, and the block outlasts the operation.
 *
 * Items have no keys. Their value_length is the value's length where a read has learnt it, and else
 * 0. Their value is set only by get_many. */
mcas_status_t mcas_get_result(mcas_operation_t operation, mcas_result_t *result);

/* Asks the operation to end, and returns at once. It is done soon after, with MCAS_E_CANCELED
 * unless it finished first. Until then it has its buffers. */
mcas_status_t mcas_cancel_operation(mcas_operation_t operation);

/* Cancels the operation if it is not done, waits until it is, and ends the handle. Afterwards
 * nothing touches its buffers, also for a thread that lost a race to close it. The operation's own
 * failure is no failure here. */
mcas_status_t mcas_close_operation(mcas_operation_t operation);

/* ---- Completion queues: for event loops. One queue can serve any number of clients. ---- */

/* Opens an empty queue. Its descriptor is readable exactly while there is a completion to take.
 * Only poll it, and stop before you close the queue. In a forked child the descriptor is closed. */
mcas_status_t mcas_open_queue(mcas_queue_t *queue, int32_t *descriptor);

/* Has the queue report the operation when it is done, which it may be already. Exactly one
 * completion comes, even if the operation is closed first. Watching an operation for a second time
 * gives MCAS_E_INVALID. */
mcas_status_t mcas_watch_operation(mcas_queue_t queue, mcas_operation_t operation, uint64_t tag);

typedef struct mcas_completion {
    mcas_operation_t operation; /* still to be closed, unless you have done so */
    uint64_t tag;
    uint64_t length;      /* as in mcas_result_t */
    mcas_status_t status; /* the operation's; mcas_check_async_completion gives the cause */
    int32_t may_have_been_applied;
} mcas_completion_t;

/* Takes up to capacity completions, oldest first; capacity must be above 0. If there is none it
 * waits up to timeout_ms for the first. When the time is up it succeeds with a count of 0. */
mcas_status_t mcas_take_completions(mcas_queue_t queue, mcas_completion_t *completions,
                                    uint64_t capacity, uint64_t timeout_ms, uint64_t *count);

/* Closes the queue and its descriptor. Calls that wait on it fail with MCAS_E_CANCELED. Its
 * operations go on, and must still be closed. */
mcas_status_t mcas_close_queue(mcas_queue_t queue);

#ifdef __cplusplus
}
#endif

#endif /* MCAS_H */

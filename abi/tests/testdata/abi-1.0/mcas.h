/* mcas.h as of ABI 1.0, without its comments. Never change it. */
#ifndef MCAS_H
#define MCAS_H
#include <stdint.h>
#ifdef __cplusplus
extern "C" {
#endif
#define MCAS_ABI_MAJOR 1
#define MCAS_ABI_MINOR 0
#define MCAS_ABI_VERSION (MCAS_ABI_MAJOR * 65536 + MCAS_ABI_MINOR)
uint32_t mcas_abi_version(void);
const char *mcas_version(void);
typedef int32_t mcas_status_t;
#define MCAS_OK 0
#define MCAS_E_FAIL (-1)
#define MCAS_E_INVALID (-2)
#define MCAS_E_INSUFFICIENT_BUFFER (-7)
#define MCAS_E_BUSY (-9)
#define MCAS_E_NOT_SUPPORTED (-15)
#define MCAS_E_OUT_OF_BOUNDS (-16)
#define MCAS_E_POOL_FULL (-23)
#define MCAS_E_POOL_EXISTS (-28)
#define MCAS_E_TIMEOUT (-30)
#define MCAS_E_MAX_REACHED (-31)
#define MCAS_E_KEY_EXISTS (-51)
#define MCAS_E_KEY_NOT_FOUND (-52)
#define MCAS_E_POOL_NOT_FOUND (-53)
#define MCAS_E_TOO_LARGE (-55)
#define MCAS_E_POOL_IN_USE (-56)
#define MCAS_E_UNREACHABLE (-100)
#define MCAS_E_DISCONNECTED (-101)
#define MCAS_E_PROTOCOL (-102)
#define MCAS_E_VERSION_MISMATCH (-103)
#define MCAS_E_CANCELED (-104)
#define MCAS_E_DISK_FULL (-105)
#define MCAS_E_IO (-106)
#define MCAS_E_CORRUPT (-107)
#define MCAS_E_READ_ONLY (-108)
#define MCAS_E_TENSOR_MISMATCH (-109)
#define MCAS_E_FORKED (-110)
#define MCAS_E_PLUGIN_FAILED (-111)
#define MCAS_E_PLUGIN_CRASHED (-112)
const char *mcas_status_text(mcas_status_t status);
const char *mcas_last_error(void);
int32_t mcas_last_error_may_have_been_applied(void);
#define MCAS_MAX_KEY_LENGTH 65535
#define MCAS_MAX_POOL_NAME_LENGTH 1024
#define MCAS_MAX_BATCH_ITEMS 1048576
#define MCAS_MAX_TENSOR_RANK 64
#define MCAS_MAX_ADO_REQUEST_LENGTH 67108864
#define MCAS_MAX_ADO_RESPONSE_LENGTH 1073741824
typedef uint64_t mcas_client_t;
typedef uint64_t mcas_pool_t;
typedef uint64_t mcas_view_t;
typedef uint64_t mcas_registration_t;
typedef uint64_t mcas_operation_t;
typedef uint64_t mcas_queue_t;
typedef struct mcas_bytes {
    const void *data;
    uint64_t length;
} mcas_bytes_t;
typedef struct mcas_buffer {
    void *data;
    uint64_t length;
} mcas_buffer_t;
void mcas_free_memory(void *memory);
uint64_t mcas_fork_generation(void);
typedef int32_t (*mcas_interrupt_check_t)(void *context);
mcas_status_t mcas_set_interrupt_check(mcas_interrupt_check_t check, void *context);
#define MCAS_DEFAULT_TIMEOUT_MS 30000
typedef struct mcas_connect_options {
    uint64_t struct_size;
    uint64_t timeout_ms;
} mcas_connect_options_t;
mcas_status_t mcas_connect(const char *address, const mcas_connect_options_t *options,
                           mcas_client_t *client);
mcas_status_t mcas_disconnect(mcas_client_t client);
mcas_status_t mcas_get_transport(mcas_client_t client, const char **transport);
typedef struct mcas_counter {
    const char *name;
    uint64_t value;
} mcas_counter_t;
mcas_status_t mcas_get_statistics(mcas_client_t client, mcas_counter_t **counters, uint64_t *count);
#define MCAS_READ_ONLY 1u
#define MCAS_CREATE_ONLY 4u
#define MCAS_DONT_STOMP 8u
#define MCAS_REQUIRE_DIRECT 16u
mcas_status_t mcas_create_pool(mcas_client_t client, const void *name, uint64_t name_length,
                               uint64_t size, uint64_t expected_count, uint32_t flags,
                               mcas_pool_t *pool);
mcas_status_t mcas_open_pool(mcas_client_t client, const void *name, uint64_t name_length,
                             uint32_t flags, mcas_pool_t *pool);
mcas_status_t mcas_close_pool(mcas_pool_t pool);
mcas_status_t mcas_delete_pool(mcas_client_t client, const void *name, uint64_t name_length);
mcas_status_t mcas_grow_pool(mcas_pool_t pool, uint64_t size);
mcas_status_t mcas_configure_pool(mcas_pool_t pool, const char *setting);
typedef struct mcas_pool_info {
    uint64_t struct_size;
    mcas_bytes_t name;
    uint64_t size;
    uint64_t used;
    uint64_t count;
    const char *backend;
    const char *medium;
    const char *survives;
    const char *fault;
} mcas_pool_info_t;
mcas_status_t mcas_get_pool_info(mcas_pool_t pool, mcas_pool_info_t **info);
mcas_status_t mcas_list_pools(mcas_client_t client, mcas_pool_info_t ***pools, uint64_t *count);
mcas_status_t mcas_count(mcas_pool_t pool, uint64_t *count);
mcas_status_t mcas_put(mcas_pool_t pool, const void *key, uint64_t key_length, const void *value,
                       uint64_t value_length, uint32_t flags);
mcas_status_t mcas_get(mcas_pool_t pool, const void *key, uint64_t key_length, void **value,
                       uint64_t *value_length);
mcas_status_t mcas_get_into(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                            uint64_t capacity, uint64_t *value_length);
mcas_status_t mcas_erase(mcas_pool_t pool, const void *key, uint64_t key_length);
mcas_status_t mcas_rename(mcas_pool_t pool, const void *from, uint64_t from_length, const void *to,
                          uint64_t to_length, uint32_t flags);
mcas_status_t mcas_exists(mcas_pool_t pool, const void *key, uint64_t key_length, int32_t *exists);
typedef struct mcas_key_info {
    uint64_t struct_size;
    uint64_t length;
    int64_t written_ns;
    uint32_t crc32;
    uint32_t reserved;
} mcas_key_info_t;
mcas_status_t mcas_stat(mcas_pool_t pool, const void *key, uint64_t key_length,
                        mcas_key_info_t *info);
#define MCAS_ATTRIBUTE_VALUE_LEN 1u
#define MCAS_ATTRIBUTE_COUNT 2u
#define MCAS_ATTRIBUTE_CRC32 3u
#define MCAS_ATTRIBUTE_AUTO_HASHTABLE_EXPANSION 4u
#define MCAS_ATTRIBUTE_PERCENT_USED 5u
#define MCAS_ATTRIBUTE_WRITE_EPOCH_TIME 6u
#define MCAS_ATTRIBUTE_MEMORY_TYPE 7u
#define MCAS_ATTRIBUTE_MEMORY_SIZE 8u
mcas_status_t mcas_get_attributes(mcas_pool_t pool, uint32_t attribute, const void *key,
                                  uint64_t key_length, uint64_t *value);
mcas_status_t mcas_register_direct_memory(mcas_client_t client, const void *memory, uint64_t length,
                                          uint32_t flags, mcas_registration_t *registration);
mcas_status_t mcas_register_dma_buf(mcas_client_t client, int32_t fd, uint64_t offset,
                                    uint64_t length, uint32_t flags,
                                    mcas_registration_t *registration, void **memory);
mcas_status_t mcas_get_route(mcas_registration_t registration, const char **route);
mcas_status_t mcas_unregister_direct_memory(mcas_registration_t registration);
mcas_status_t mcas_check_device_memory(const void *memory, uint64_t length);
mcas_status_t mcas_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *value, uint64_t value_length, uint32_t flags);
mcas_status_t mcas_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length, void *buffer,
                              uint64_t capacity, uint64_t *value_length);
mcas_status_t mcas_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const mcas_bytes_t *parts, uint64_t count, uint32_t flags);
mcas_status_t mcas_get_scatter(mcas_pool_t pool, const void *key, uint64_t key_length,
                               const mcas_buffer_t *parts, uint64_t count, uint64_t *value_length);
mcas_status_t mcas_put_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, const void *data, uint64_t length);
mcas_status_t mcas_get_direct_offset(mcas_pool_t pool, const void *key, uint64_t key_length,
                                     uint64_t offset, void *buffer, uint64_t length);
mcas_status_t mcas_open_view(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_view_t *view, const void **value, uint64_t *value_length);
mcas_status_t mcas_close_view(mcas_view_t view);
mcas_status_t mcas_release_view(mcas_view_t view);
typedef struct mcas_item {
    const void *key;
    uint64_t key_length;
    void *value;
    uint64_t value_length;
    mcas_status_t status;
    int32_t may_have_been_applied;
} mcas_item_t;
mcas_status_t mcas_put_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, uint32_t flags);
mcas_status_t mcas_get_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count, void **memory);
mcas_status_t mcas_get_direct_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);
mcas_status_t mcas_exists_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);
mcas_status_t mcas_erase_many(mcas_pool_t pool, mcas_item_t *items, uint64_t count);
mcas_status_t mcas_find(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        uint64_t position, void **key, uint64_t *key_length,
                        uint64_t *key_position);
typedef struct mcas_page {
    uint64_t struct_size;
    const mcas_bytes_t *keys;
    uint64_t count;
    mcas_bytes_t next;
    int32_t more;
    uint32_t reserved;
} mcas_page_t;
mcas_status_t mcas_scan(mcas_pool_t pool, const void *expression, uint64_t expression_length,
                        const void *from, uint64_t from_length, uint64_t limit, mcas_page_t **page);
mcas_status_t mcas_put_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              const void *elements, uint64_t length, uint32_t flags);
mcas_status_t mcas_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const char *dtype, const int64_t *shape, uint64_t rank,
                              void *elements, uint64_t length);
typedef struct mcas_tensor_info {
    uint64_t struct_size;
    uint64_t length;
    uint64_t rank;
    char dtype[32];
    int64_t shape[MCAS_MAX_TENSOR_RANK];
} mcas_tensor_info_t;
mcas_status_t mcas_stat_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_tensor_info_t *info);
#define MCAS_ADO_ASYNC 1u
#define MCAS_ADO_CREATE_ON_DEMAND 2u
#define MCAS_ADO_CREATE_ONLY 4u
#define MCAS_ADO_NO_OVERWRITE 8u
#define MCAS_ADO_DETACHED 16u
#define MCAS_ADO_READ_ONLY 32u
#define MCAS_ADO_ZERO_NEW_VALUE 64u
typedef struct mcas_response {
    const void *data;
    uint64_t length;
    uint32_t layer;
    uint32_t reserved;
} mcas_response_t;
mcas_status_t mcas_invoke_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                              const void *request, uint64_t request_length, uint64_t value_size,
                              uint32_t flags, mcas_response_t **responses,
                              uint64_t *response_count);
mcas_status_t mcas_invoke_put_ado(mcas_pool_t pool, const void *key, uint64_t key_length,
                                  const void *request, uint64_t request_length, const void *value,
                                  uint64_t value_length, uint64_t root_length, uint32_t flags,
                                  mcas_response_t **responses, uint64_t *response_count);
typedef struct mcas_invocation {
    const void *key;
    uint64_t key_length;
    const void *request;
    uint64_t request_length;
    uint64_t value_size;
    const mcas_response_t *responses;
    uint64_t response_count;
    mcas_status_t status;
    int32_t may_have_been_applied;
} mcas_invocation_t;
mcas_status_t mcas_invoke_ado_many(mcas_pool_t pool, mcas_invocation_t *invocations, uint64_t count,
                                   uint32_t flags, void **memory);
#define MCAS_MAX_OPERATIONS 65536
#define MCAS_WAIT_FOREVER UINT64_MAX
mcas_status_t mcas_async_put(mcas_pool_t pool, const void *key, uint64_t key_length,
                             const void *value, uint64_t value_length, uint32_t flags,
                             mcas_operation_t *operation);
mcas_status_t mcas_async_get(mcas_pool_t pool, const void *key, uint64_t key_length,
                             mcas_operation_t *operation);
mcas_status_t mcas_async_erase(mcas_pool_t pool, const void *key, uint64_t key_length,
                               mcas_operation_t *operation);
mcas_status_t mcas_async_rename(mcas_pool_t pool, const void *from, uint64_t from_length,
                                const void *to, uint64_t to_length, uint32_t flags,
                                mcas_operation_t *operation);
mcas_status_t mcas_async_put_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const void *value, uint64_t value_length, uint32_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_get_direct(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    void *buffer, uint64_t capacity, mcas_operation_t *operation);
mcas_status_t mcas_async_put_gather(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const mcas_bytes_t *parts, uint64_t count, uint32_t flags,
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
                                    const void *elements, uint64_t length, uint32_t flags,
                                    mcas_operation_t *operation);
mcas_status_t mcas_async_get_tensor(mcas_pool_t pool, const void *key, uint64_t key_length,
                                    const char *dtype, const int64_t *shape, uint64_t rank,
                                    void *elements, uint64_t length, mcas_operation_t *operation);
mcas_status_t mcas_async_put_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  uint32_t flags, mcas_operation_t *operation);
mcas_status_t mcas_async_get_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                  mcas_operation_t *operation);
mcas_status_t mcas_async_get_direct_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                         mcas_operation_t *operation);
mcas_status_t mcas_async_exists_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
                                     mcas_operation_t *operation);
mcas_status_t mcas_async_erase_many(mcas_pool_t pool, const mcas_item_t *items, uint64_t count,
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
mcas_status_t mcas_check_async_completion(mcas_operation_t operation);
mcas_status_t mcas_wait_operation(mcas_operation_t operation, uint64_t timeout_ms);
typedef struct mcas_result {
    uint64_t struct_size;
    void *memory;
    uint64_t length;
    const void *value;
    uint64_t count;
    const mcas_response_t *responses;
    const mcas_item_t *items;
    const mcas_invocation_t *invocations;
} mcas_result_t;
mcas_status_t mcas_get_result(mcas_operation_t operation, mcas_result_t *result);
mcas_status_t mcas_cancel_operation(mcas_operation_t operation);
mcas_status_t mcas_close_operation(mcas_operation_t operation);
mcas_status_t mcas_open_queue(mcas_queue_t *queue, int32_t *descriptor);
mcas_status_t mcas_watch_operation(mcas_queue_t queue, mcas_operation_t operation, uint64_t tag);
typedef struct mcas_completion {
    mcas_operation_t operation;
    uint64_t tag;
    uint64_t length;
    mcas_status_t status;
    int32_t may_have_been_applied;
} mcas_completion_t;
mcas_status_t mcas_take_completions(mcas_queue_t queue, mcas_completion_t *completions,
                                    uint64_t capacity, uint64_t timeout_ms, uint64_t *count);
mcas_status_t mcas_close_queue(mcas_queue_t queue);
#ifdef __cplusplus
}
#endif
#endif

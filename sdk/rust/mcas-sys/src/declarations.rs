//! All of `mcas.h`, in its order. tests/header.rs compares the two.

use std::ffi::{c_char, c_void};

pub const MCAS_ABI_MAJOR: u32 = 1;
pub const MCAS_ABI_MINOR: u32 = 1;
pub const MCAS_ABI_VERSION: u32 = MCAS_ABI_MAJOR * 65536 + MCAS_ABI_MINOR;
pub const MCAS_OK: mcas_status_t = 0;
pub const MCAS_E_FAIL: mcas_status_t = -1;
pub const MCAS_E_INVALID: mcas_status_t = -2;
pub const MCAS_E_INSUFFICIENT_BUFFER: mcas_status_t = -7;
pub const MCAS_E_BUSY: mcas_status_t = -9;
pub const MCAS_E_NOT_SUPPORTED: mcas_status_t = -15;
pub const MCAS_E_OUT_OF_BOUNDS: mcas_status_t = -16;
pub const MCAS_E_POOL_FULL: mcas_status_t = -23;
pub const MCAS_E_POOL_EXISTS: mcas_status_t = -28;
pub const MCAS_E_TIMEOUT: mcas_status_t = -30;
pub const MCAS_E_MAX_REACHED: mcas_status_t = -31;
pub const MCAS_E_KEY_EXISTS: mcas_status_t = -51;
pub const MCAS_E_KEY_NOT_FOUND: mcas_status_t = -52;
pub const MCAS_E_POOL_NOT_FOUND: mcas_status_t = -53;
pub const MCAS_E_TOO_LARGE: mcas_status_t = -55;
pub const MCAS_E_POOL_IN_USE: mcas_status_t = -56;
pub const MCAS_E_UNREACHABLE: mcas_status_t = -100;
pub const MCAS_E_DISCONNECTED: mcas_status_t = -101;
pub const MCAS_E_PROTOCOL: mcas_status_t = -102;
pub const MCAS_E_VERSION_MISMATCH: mcas_status_t = -103;
pub const MCAS_E_CANCELED: mcas_status_t = -104;
pub const MCAS_E_DISK_FULL: mcas_status_t = -105;
pub const MCAS_E_IO: mcas_status_t = -106;
pub const MCAS_E_CORRUPT: mcas_status_t = -107;
pub const MCAS_E_READ_ONLY: mcas_status_t = -108;
pub const MCAS_E_TENSOR_MISMATCH: mcas_status_t = -109;
pub const MCAS_E_FORKED: mcas_status_t = -110;
pub const MCAS_E_PLUGIN_FAILED: mcas_status_t = -111;
pub const MCAS_E_PLUGIN_CRASHED: mcas_status_t = -112;
pub const MCAS_E_UNAUTHENTICATED: mcas_status_t = -113;
pub const MCAS_E_PERMISSION_DENIED: mcas_status_t = -114;
pub const MCAS_E_QUOTA_EXCEEDED: mcas_status_t = -115;
pub const MCAS_MAX_KEY_LENGTH: u64 = 65535;
pub const MCAS_MAX_POOL_NAME_LENGTH: u64 = 1024;
pub const MCAS_MAX_BATCH_ITEMS: u64 = 1048576;
pub const MCAS_MAX_TENSOR_RANK: u64 = 64;
pub const MCAS_MAX_ADO_REQUEST_LENGTH: u64 = 67108864;
pub const MCAS_MAX_ADO_RESPONSE_LENGTH: u64 = 1073741824;
pub const MCAS_DEFAULT_TIMEOUT_MS: u64 = 30000;
pub const MCAS_READ_ONLY: u32 = 1;
pub const MCAS_CREATE_ONLY: u32 = 4;
pub const MCAS_DONT_STOMP: u64 = 8;
pub const MCAS_REQUIRE_DIRECT: u32 = 16;
pub const MCAS_EVICT: u32 = 32;
pub const MCAS_VERIFY: u32 = 64;
pub const MCAS_MAX_TTL_MS: u64 = 4398046511103;
pub const MCAS_MAX_PARTITIONS: u64 = 16384;
pub const MCAS_MAX_REPLICAS: u64 = 7;
pub const MCAS_ATTRIBUTE_VALUE_LEN: u32 = 1;
pub const MCAS_ATTRIBUTE_COUNT: u32 = 2;
pub const MCAS_ATTRIBUTE_CRC32: u32 = 3;
pub const MCAS_ATTRIBUTE_AUTO_HASHTABLE_EXPANSION: u32 = 4;
pub const MCAS_ATTRIBUTE_PERCENT_USED: u32 = 5;
pub const MCAS_ATTRIBUTE_WRITE_EPOCH_TIME: u32 = 6;
pub const MCAS_ATTRIBUTE_MEMORY_TYPE: u32 = 7;
pub const MCAS_ATTRIBUTE_MEMORY_SIZE: u32 = 8;
pub const MCAS_ADO_ASYNC: u32 = 1;
pub const MCAS_ADO_CREATE_ON_DEMAND: u32 = 2;
pub const MCAS_ADO_CREATE_ONLY: u32 = 4;
pub const MCAS_ADO_NO_OVERWRITE: u32 = 8;
pub const MCAS_ADO_DETACHED: u32 = 16;
pub const MCAS_ADO_READ_ONLY: u32 = 32;
pub const MCAS_ADO_ZERO_NEW_VALUE: u32 = 64;
pub const MCAS_MAX_OPERATIONS: u64 = 65536;
pub const MCAS_WAIT_FOREVER: u64 = u64::MAX;

#[allow(non_snake_case, reason = "it is the header's macro")]
pub const fn MCAS_TTL_MS(ms: u64) -> u64 {
    ms << 16
}

pub type mcas_status_t = i32;
pub type mcas_client_t = u64;
pub type mcas_pool_t = u64;
pub type mcas_view_t = u64;
pub type mcas_registration_t = u64;
pub type mcas_operation_t = u64;
pub type mcas_queue_t = u64;

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_bytes_t {
    pub data: *const c_void,
    pub length: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_buffer_t {
    pub data: *mut c_void,
    pub length: u64,
}

pub type mcas_interrupt_check_t = Option<unsafe extern "C" fn(context: *mut c_void) -> i32>;

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_credentials_t {
    pub struct_size: u64,
    pub token: *const c_char,
    pub token_file: *const c_char,
    pub ca_file: *const c_char,
    pub cert_file: *const c_char,
    pub key_file: *const c_char,
    pub server_name: *const c_char,
    pub tls: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_connect_options_t {
    pub struct_size: u64,
    pub timeout_ms: u64,
    pub credentials: *const mcas_credentials_t,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_counter_t {
    pub name: *const c_char,
    pub value: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_node_info_t {
    pub struct_size: u64,
    pub name: *const c_char,
    pub address: *const c_char,
    pub state: *const c_char,
    pub shards: *const *const c_char,
    pub shard_count: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_partition_info_t {
    pub struct_size: u64,
    pub pool: mcas_bytes_t,
    pub index: u64,
    pub epoch: u64,
    pub primary: *const c_char,
    pub backups: *const *const c_char,
    pub backup_count: u64,
    pub joining: *const *const c_char,
    pub joining_count: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_cluster_info_t {
    pub struct_size: u64,
    pub group: *const c_char,
    pub nodes: *const *const mcas_node_info_t,
    pub node_count: u64,
    pub partitions: *const *const mcas_partition_info_t,
    pub partition_count: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_pool_options_t {
    pub struct_size: u64,
    pub partitions: u64,
    pub replicas: u64,
    pub min_replicas: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_pool_info_t {
    pub struct_size: u64,
    pub name: mcas_bytes_t,
    pub size: u64,
    pub used: u64,
    pub count: u64,
    pub backend: *const c_char,
    pub medium: *const c_char,
    pub survives: *const c_char,
    pub fault: *const c_char,
    pub partitions: u64,
    pub replicas: u64,
    pub evict: i32,
    pub reserved: u32,
    pub min_replicas: u64,
    pub degraded: *const c_char,
    pub damaged: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_key_info_t {
    pub struct_size: u64,
    pub length: u64,
    pub written_ns: i64,
    pub crc32: u32,
    pub pinned: i32,
    pub expires_ns: i64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_item_t {
    pub key: *const c_void,
    pub key_length: u64,
    pub value: *mut c_void,
    pub value_length: u64,
    pub status: mcas_status_t,
    pub may_have_been_applied: i32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_page_t {
    pub struct_size: u64,
    pub keys: *const mcas_bytes_t,
    pub count: u64,
    pub next: mcas_bytes_t,
    pub more: i32,
    pub reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_tensor_info_t {
    pub struct_size: u64,
    pub length: u64,
    pub rank: u64,
    pub dtype: [c_char; 32],
    pub shape: [i64; MCAS_MAX_TENSOR_RANK as usize],
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_response_t {
    pub data: *const c_void,
    pub length: u64,
    pub layer: u32,
    pub reserved: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_invocation_t {
    pub key: *const c_void,
    pub key_length: u64,
    pub request: *const c_void,
    pub request_length: u64,
    pub value_size: u64,
    pub responses: *const mcas_response_t,
    pub response_count: u64,
    pub status: mcas_status_t,
    pub may_have_been_applied: i32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct mcas_result_t {
    pub struct_size: u64,
    pub memory: *mut c_void,
    pub length: u64,
    pub value: *const c_void,
    pub count: u64,
    pub responses: *const mcas_response_t,
    pub items: *const mcas_item_t,
    pub invocations: *const mcas_invocation_t,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_completion_t {
    pub operation: mcas_operation_t,
    pub tag: u64,
    pub length: u64,
    pub status: mcas_status_t,
    pub may_have_been_applied: i32,
}

/// A struct that may grow has no literal. Those that a caller provides start as `default()`.
macro_rules! sized {
    ($($type:ty),*) => {$(
        impl Default for $type {
            /// Returns one that is zero but for its `struct_size`.
            fn default() -> Self {
                // SAFETY: it holds only numbers and raw pointers.
                let zero = unsafe { std::mem::zeroed() };
                Self { struct_size: size_of::<Self>() as u64, ..zero }
            }
        }
    )*};
}

sized!(
    mcas_credentials_t,
    mcas_connect_options_t,
    mcas_pool_options_t
);
sized!(mcas_key_info_t, mcas_tensor_info_t, mcas_result_t);

functions! {
    fn mcas_abi_version() -> u32;
    fn mcas_version() -> *const c_char;
    fn mcas_status_text(status: mcas_status_t) -> *const c_char;
    fn mcas_last_error() -> *const c_char;
    fn mcas_last_error_may_have_been_applied() -> i32;
    fn mcas_free_memory(memory: *mut c_void);
    fn mcas_fork_generation() -> u64;
    fn mcas_set_interrupt_check(
        check: mcas_interrupt_check_t, context: *mut c_void,
    ) -> mcas_status_t;
    fn mcas_credentials_from_environment(credentials: *mut *mut mcas_credentials_t) -> mcas_status_t;
    fn mcas_connect(
        address: *const c_char, options: *const mcas_connect_options_t, client: *mut mcas_client_t,
    ) -> mcas_status_t;
    fn mcas_disconnect(client: mcas_client_t) -> mcas_status_t;
    fn mcas_get_transport(client: mcas_client_t, transport: *mut *const c_char) -> mcas_status_t;
    fn mcas_get_statistics(
        client: mcas_client_t, counters: *mut *mut mcas_counter_t, count: *mut u64,
    ) -> mcas_status_t;
    fn mcas_get_cluster_info(
        client: mcas_client_t, info: *mut *mut mcas_cluster_info_t,
    ) -> mcas_status_t;
    fn mcas_create_pool(
        client: mcas_client_t, name: *const c_void, name_length: u64, size: u64,
        expected_count: u64, flags: u32, pool: *mut mcas_pool_t,
    ) -> mcas_status_t;
    fn mcas_create_pool_with(
        client: mcas_client_t, name: *const c_void, name_length: u64, size: u64,
        expected_count: u64, flags: u32, options: *const mcas_pool_options_t,
        pool: *mut mcas_pool_t,
    ) -> mcas_status_t;
    fn mcas_open_pool(
        client: mcas_client_t, name: *const c_void, name_length: u64, flags: u32,
        pool: *mut mcas_pool_t,
    ) -> mcas_status_t;
    fn mcas_close_pool(pool: mcas_pool_t) -> mcas_status_t;
    fn mcas_delete_pool(
        client: mcas_client_t, name: *const c_void, name_length: u64,
    ) -> mcas_status_t;
    fn mcas_grow_pool(pool: mcas_pool_t, size: u64) -> mcas_status_t;
    fn mcas_configure_pool(pool: mcas_pool_t, setting: *const c_char) -> mcas_status_t;
    fn mcas_get_pool_info(pool: mcas_pool_t, info: *mut *mut mcas_pool_info_t) -> mcas_status_t;
    fn mcas_list_pools(
        client: mcas_client_t, pools: *mut *mut *mut mcas_pool_info_t, count: *mut u64,
    ) -> mcas_status_t;
    fn mcas_count(pool: mcas_pool_t, count: *mut u64) -> mcas_status_t;
    fn mcas_put(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, value: *const c_void,
        value_length: u64, flags: u64,
    ) -> mcas_status_t;
    fn mcas_get(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, value: *mut *mut c_void,
        value_length: *mut u64,
    ) -> mcas_status_t;
    fn mcas_get_into(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, buffer: *mut c_void, capacity: u64,
        value_length: *mut u64,
    ) -> mcas_status_t;
    fn mcas_erase(pool: mcas_pool_t, key: *const c_void, key_length: u64) -> mcas_status_t;
    fn mcas_rename(
        pool: mcas_pool_t, from: *const c_void, from_length: u64, to: *const c_void, to_length: u64,
        flags: u64,
    ) -> mcas_status_t;
    fn mcas_exists(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, exists: *mut i32,
    ) -> mcas_status_t;
    fn mcas_stat(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, info: *mut mcas_key_info_t,
    ) -> mcas_status_t;
    fn mcas_get_attributes(
        pool: mcas_pool_t, attribute: u32, key: *const c_void, key_length: u64, value: *mut u64,
    ) -> mcas_status_t;
    fn mcas_set_ttl(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, ttl_ms: u64,
    ) -> mcas_status_t;
    fn mcas_pin(pool: mcas_pool_t, key: *const c_void, key_length: u64) -> mcas_status_t;
    fn mcas_unpin(pool: mcas_pool_t, key: *const c_void, key_length: u64) -> mcas_status_t;
    fn mcas_register_direct_memory(
        client: mcas_client_t, memory: *const c_void, length: u64, flags: u32,
        registration: *mut mcas_registration_t,
    ) -> mcas_status_t;
    fn mcas_register_dma_buf(
        client: mcas_client_t, fd: i32, offset: u64, length: u64, flags: u32,
        registration: *mut mcas_registration_t, memory: *mut *mut c_void,
    ) -> mcas_status_t;
    fn mcas_get_route(
        registration: mcas_registration_t, route: *mut *const c_char,
    ) -> mcas_status_t;
    fn mcas_unregister_direct_memory(registration: mcas_registration_t) -> mcas_status_t;
    fn mcas_check_device_memory(memory: *const c_void, length: u64) -> mcas_status_t;
    fn mcas_put_direct(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, value: *const c_void,
        value_length: u64, flags: u64,
    ) -> mcas_status_t;
    fn mcas_get_direct(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, buffer: *mut c_void, capacity: u64,
        value_length: *mut u64,
    ) -> mcas_status_t;
    fn mcas_put_gather(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, parts: *const mcas_bytes_t,
        count: u64, flags: u64,
    ) -> mcas_status_t;
    fn mcas_get_scatter(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, parts: *const mcas_buffer_t,
        count: u64, value_length: *mut u64,
    ) -> mcas_status_t;
    fn mcas_put_direct_offset(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, offset: u64, data: *const c_void,
        length: u64,
    ) -> mcas_status_t;
    fn mcas_get_direct_offset(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, offset: u64, buffer: *mut c_void,
        length: u64,
    ) -> mcas_status_t;
    fn mcas_open_view(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, view: *mut mcas_view_t,
        value: *mut *const c_void, value_length: *mut u64,
    ) -> mcas_status_t;
    fn mcas_close_view(view: mcas_view_t) -> mcas_status_t;
    fn mcas_release_view(view: mcas_view_t) -> mcas_status_t;
    fn mcas_put_many(
        pool: mcas_pool_t, items: *mut mcas_item_t, count: u64, flags: u64,
    ) -> mcas_status_t;
    fn mcas_get_many(
        pool: mcas_pool_t, items: *mut mcas_item_t, count: u64, memory: *mut *mut c_void,
    ) -> mcas_status_t;
    fn mcas_get_direct_many(
        pool: mcas_pool_t, items: *mut mcas_item_t, count: u64,
    ) -> mcas_status_t;
    fn mcas_exists_many(pool: mcas_pool_t, items: *mut mcas_item_t, count: u64) -> mcas_status_t;
    fn mcas_erase_many(pool: mcas_pool_t, items: *mut mcas_item_t, count: u64) -> mcas_status_t;
    fn mcas_count_leading(
        pool: mcas_pool_t, keys: *const mcas_bytes_t, count: u64, leading: *mut u64,
    ) -> mcas_status_t;
    fn mcas_find(
        pool: mcas_pool_t, expression: *const c_void, expression_length: u64, position: u64,
        key: *mut *mut c_void, key_length: *mut u64, key_position: *mut u64,
    ) -> mcas_status_t;
    fn mcas_scan(
        pool: mcas_pool_t, expression: *const c_void, expression_length: u64, from: *const c_void,
        from_length: u64, limit: u64, page: *mut *mut mcas_page_t,
    ) -> mcas_status_t;
    fn mcas_put_tensor(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, dtype: *const c_char,
        shape: *const i64, rank: u64, elements: *const c_void, length: u64, flags: u64,
    ) -> mcas_status_t;
    fn mcas_get_tensor(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, dtype: *const c_char,
        shape: *const i64, rank: u64, elements: *mut c_void, length: u64,
    ) -> mcas_status_t;
    fn mcas_stat_tensor(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, info: *mut mcas_tensor_info_t,
    ) -> mcas_status_t;
    fn mcas_invoke_ado(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, request: *const c_void,
        request_length: u64, value_size: u64, flags: u32, responses: *mut *mut mcas_response_t,
        response_count: *mut u64,
    ) -> mcas_status_t;
    fn mcas_invoke_put_ado(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, request: *const c_void,
        request_length: u64, value: *const c_void, value_length: u64, root_length: u64, flags: u32,
        responses: *mut *mut mcas_response_t, response_count: *mut u64,
    ) -> mcas_status_t;
    fn mcas_invoke_ado_many(
        pool: mcas_pool_t, invocations: *mut mcas_invocation_t, count: u64, flags: u32,
        memory: *mut *mut c_void,
    ) -> mcas_status_t;
    fn mcas_async_put(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, value: *const c_void,
        value_length: u64, flags: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_erase(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_rename(
        pool: mcas_pool_t, from: *const c_void, from_length: u64, to: *const c_void, to_length: u64,
        flags: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_set_ttl(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, ttl_ms: u64,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_pin(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_unpin(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_put_direct(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, value: *const c_void,
        value_length: u64, flags: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_direct(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, buffer: *mut c_void, capacity: u64,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_put_gather(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, parts: *const mcas_bytes_t,
        count: u64, flags: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_scatter(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, parts: *const mcas_buffer_t,
        count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_put_direct_offset(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, offset: u64, data: *const c_void,
        length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_direct_offset(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, offset: u64, buffer: *mut c_void,
        length: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_put_tensor(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, dtype: *const c_char,
        shape: *const i64, rank: u64, elements: *const c_void, length: u64, flags: u64,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_tensor(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, dtype: *const c_char,
        shape: *const i64, rank: u64, elements: *mut c_void, length: u64,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_put_many(
        pool: mcas_pool_t, items: *const mcas_item_t, count: u64, flags: u64,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_many(
        pool: mcas_pool_t, items: *const mcas_item_t, count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_get_direct_many(
        pool: mcas_pool_t, items: *const mcas_item_t, count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_exists_many(
        pool: mcas_pool_t, items: *const mcas_item_t, count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_erase_many(
        pool: mcas_pool_t, items: *const mcas_item_t, count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_count_leading(
        pool: mcas_pool_t, keys: *const mcas_bytes_t, count: u64, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_invoke_ado(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, request: *const c_void,
        request_length: u64, value_size: u64, flags: u32, operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_invoke_put_ado(
        pool: mcas_pool_t, key: *const c_void, key_length: u64, request: *const c_void,
        request_length: u64, value: *const c_void, value_length: u64, root_length: u64, flags: u32,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_async_invoke_ado_many(
        pool: mcas_pool_t, invocations: *const mcas_invocation_t, count: u64, flags: u32,
        operation: *mut mcas_operation_t,
    ) -> mcas_status_t;
    fn mcas_check_async_completion(operation: mcas_operation_t) -> mcas_status_t;
    fn mcas_wait_operation(operation: mcas_operation_t, timeout_ms: u64) -> mcas_status_t;
    fn mcas_get_result(operation: mcas_operation_t, result: *mut mcas_result_t) -> mcas_status_t;
    fn mcas_cancel_operation(operation: mcas_operation_t) -> mcas_status_t;
    fn mcas_close_operation(operation: mcas_operation_t) -> mcas_status_t;
    fn mcas_open_queue(queue: *mut mcas_queue_t, descriptor: *mut i32) -> mcas_status_t;
    fn mcas_watch_operation(
        queue: mcas_queue_t, operation: mcas_operation_t, tag: u64,
    ) -> mcas_status_t;
    fn mcas_take_completions(
        queue: mcas_queue_t, completions: *mut mcas_completion_t, capacity: u64, timeout_ms: u64,
        count: *mut u64,
    ) -> mcas_status_t;
    fn mcas_close_queue(queue: mcas_queue_t) -> mcas_status_t;
}

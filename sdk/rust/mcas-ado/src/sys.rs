//! `mcas_ado.h`, and the part of `mcas.h` that it needs. tests/header.rs compares them.

#![allow(
    non_camel_case_types,
    dead_code,
    missing_docs,
    reason = "they mirror the header"
)]

use std::ffi::{c_char, c_void};

pub const MCAS_OK: mcas_status_t = 0;
pub const MCAS_E_INVALID: mcas_status_t = -2;
pub const MCAS_E_NOT_SUPPORTED: mcas_status_t = -15;
pub const MCAS_E_OUT_OF_BOUNDS: mcas_status_t = -16;
pub const MCAS_E_POOL_FULL: mcas_status_t = -23;
pub const MCAS_E_TIMEOUT: mcas_status_t = -30;
pub const MCAS_E_MAX_REACHED: mcas_status_t = -31;
pub const MCAS_E_KEY_EXISTS: mcas_status_t = -51;
pub const MCAS_E_KEY_NOT_FOUND: mcas_status_t = -52;
pub const MCAS_E_TOO_LARGE: mcas_status_t = -55;
pub const MCAS_E_CORRUPT: mcas_status_t = -107;
pub const MCAS_E_READ_ONLY: mcas_status_t = -108;
pub const MCAS_E_TENSOR_MISMATCH: mcas_status_t = -109;
pub const MCAS_E_PLUGIN_FAILED: mcas_status_t = -111;
pub const MCAS_MAX_TENSOR_RANK: u64 = 64;

pub type mcas_status_t = i32;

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

#[repr(C)]
#[derive(Clone, Copy, Debug)]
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
pub struct mcas_tensor_info_t {
    pub struct_size: u64,
    pub length: u64,
    pub rank: u64,
    pub dtype: [c_char; 32],
    pub shape: [i64; MCAS_MAX_TENSOR_RANK as usize],
}

pub const MCAS_ADO_ABI_MAJOR: u32 = 1;
pub const MCAS_ADO_ABI_MINOR: u32 = 0;
pub const MCAS_ADO_ABI_VERSION: u32 = MCAS_ADO_ABI_MAJOR * 65536 + MCAS_ADO_ABI_MINOR;
pub const MCAS_ADO_NO_SIGNAL: u32 = 0;
pub const MCAS_ADO_POST_PUT: u32 = 1;
pub const MCAS_ADO_POST_GET: u32 = 2;
pub const MCAS_ADO_POST_ERASE: u32 = 3;
pub const MCAS_ADO_ERASE_TARGET: mcas_status_t = 3;
pub const MCAS_ADO_OPEN_READ_ONLY: u32 = 1;
pub const MCAS_ADO_OPEN_CREATE_ONLY: u32 = 4;
pub const MCAS_ADO_OPEN_KEEP_LOCKED: u32 = 8;
pub const MCAS_ADO_TO_END: u64 = u64::MAX;

pub type mcas_ado_call_t = u64;
pub type mcas_ado_value_t = u64;
pub type mcas_ado_heap_t = u64;

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_param_t {
    pub name: mcas_bytes_t,
    pub value: mcas_bytes_t,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_launch_t {
    pub struct_size: u64,
    pub host: *const mcas_ado_host_t,
    pub call: mcas_ado_call_t,
    pub pool: *const mcas_pool_info_t,
    pub params: *const mcas_ado_param_t,
    pub param_count: u64,
    pub layer: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_work_t {
    pub struct_size: u64,
    pub host: *const mcas_ado_host_t,
    pub call: mcas_ado_call_t,
    pub key: mcas_bytes_t,
    pub request: mcas_bytes_t,
    pub value: mcas_ado_value_t,
    pub detached: mcas_ado_value_t,
    pub signal: u32,
    pub new_root: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_plugin_t {
    pub struct_size: u64,
    pub abi_version: u64,
    pub launch: unsafe extern "C" fn(
        launch: *const mcas_ado_launch_t,
        state: *mut *mut c_void,
    ) -> mcas_status_t,
    pub do_work:
        unsafe extern "C" fn(state: *mut c_void, work: *const mcas_ado_work_t) -> mcas_status_t,
    pub cluster_event: unsafe extern "C" fn(
        state: *mut c_void,
        sender: *const c_char,
        kind: *const c_char,
        message: *const c_char,
    ),
    pub pool_deleted: unsafe extern "C" fn(state: *mut c_void),
    pub shutdown: unsafe extern "C" fn(state: *mut c_void),
}

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_reference_t {
    pub key: mcas_bytes_t,
    pub value: mcas_bytes_t,
    pub written_ns: i64,
}

pub type mcas_ado_visitor_t = Option<
    unsafe extern "C" fn(context: *mut c_void, reference: *const mcas_ado_reference_t) -> i32,
>;

#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct mcas_ado_host_t {
    pub struct_size: u64,
    pub abi_version: u64,
    pub fail: unsafe extern "C" fn(
        mcas_ado_call_t,
        status: mcas_status_t,
        text: *const c_char,
    ) -> mcas_status_t,
    pub last_error: unsafe extern "C" fn(mcas_ado_call_t) -> *const c_char,
    pub respond:
        unsafe extern "C" fn(mcas_ado_call_t, data: *const c_void, length: u64) -> mcas_status_t,
    pub commit: unsafe extern "C" fn(mcas_ado_call_t) -> mcas_status_t,
    pub get_pool_info:
        unsafe extern "C" fn(mcas_ado_call_t, info: *mut *const mcas_pool_info_t) -> mcas_status_t,
    pub create_key: unsafe extern "C" fn(
        mcas_ado_call_t,
        key: *const c_void,
        key_length: u64,
        size: u64,
        flags: u32,
        value: *mut mcas_ado_value_t,
    ) -> mcas_status_t,
    pub open_key: unsafe extern "C" fn(
        mcas_ado_call_t,
        key: *const c_void,
        key_length: u64,
        flags: u32,
        value: *mut mcas_ado_value_t,
    ) -> mcas_status_t,
    pub erase_key:
        unsafe extern "C" fn(mcas_ado_call_t, key: *const c_void, key_length: u64) -> mcas_status_t,
    pub unlock_key:
        unsafe extern "C" fn(mcas_ado_call_t, key: *const c_void, key_length: u64) -> mcas_status_t,
    pub allocate_memory: unsafe extern "C" fn(
        mcas_ado_call_t,
        size: u64,
        value: *mut mcas_ado_value_t,
    ) -> mcas_status_t,
    pub open_memory: unsafe extern "C" fn(
        mcas_ado_call_t,
        id: u64,
        flags: u32,
        value: *mut mcas_ado_value_t,
    ) -> mcas_status_t,
    pub free_memory: unsafe extern "C" fn(mcas_ado_call_t, id: u64) -> mcas_status_t,
    pub memory_id:
        unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_value_t, id: *mut u64) -> mcas_status_t,
    pub length:
        unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_value_t, length: *mut u64) -> mcas_status_t,
    pub read: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_value_t,
        offset: u64,
        length: u64,
        bytes: *mut mcas_bytes_t,
    ) -> mcas_status_t,
    pub edit: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_value_t,
        offset: u64,
        length: u64,
        bytes: *mut mcas_buffer_t,
    ) -> mcas_status_t,
    pub resize:
        unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_value_t, length: u64) -> mcas_status_t,
    pub stat_tensor: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_value_t,
        info: *mut mcas_tensor_info_t,
        offset: *mut u64,
    ) -> mcas_status_t,
    pub iterate: unsafe extern "C" fn(
        mcas_ado_call_t,
        from_ns: i64,
        to_ns: i64,
        visitor: mcas_ado_visitor_t,
        context: *mut c_void,
    ) -> mcas_status_t,
    pub get_references: unsafe extern "C" fn(
        mcas_ado_call_t,
        from_ns: i64,
        to_ns: i64,
        references: *mut *const mcas_ado_reference_t,
        count: *mut u64,
    ) -> mcas_status_t,
    pub find_key: unsafe extern "C" fn(
        mcas_ado_call_t,
        expression: *const c_void,
        expression_length: u64,
        position: u64,
        key: *mut mcas_bytes_t,
        key_position: *mut u64,
    ) -> mcas_status_t,
    pub heap_open: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_value_t,
        heap: *mut mcas_ado_heap_t,
    ) -> mcas_status_t,
    pub heap_root:
        unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_heap_t, offset: *mut u64) -> mcas_status_t,
    pub heap_allocate_root: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_heap_t,
        size: u64,
        offset: *mut u64,
    ) -> mcas_status_t,
    pub heap_allocate: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_heap_t,
        size: u64,
        offset: *mut u64,
    ) -> mcas_status_t,
    pub heap_free:
        unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_heap_t, offset: u64) -> mcas_status_t,
    pub heap_read: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_heap_t,
        offset: u64,
        length: u64,
        bytes: *mut mcas_bytes_t,
    ) -> mcas_status_t,
    pub heap_edit: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_heap_t,
        offset: u64,
        length: u64,
        bytes: *mut mcas_buffer_t,
    ) -> mcas_status_t,
    pub heap_commit: unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_heap_t) -> mcas_status_t,
    pub heap_rollback: unsafe extern "C" fn(mcas_ado_call_t, mcas_ado_heap_t) -> mcas_status_t,
    pub heap_ensure_root: unsafe extern "C" fn(
        mcas_ado_call_t,
        mcas_ado_heap_t,
        size: u64,
        offset: *mut u64,
    ) -> mcas_status_t,
}

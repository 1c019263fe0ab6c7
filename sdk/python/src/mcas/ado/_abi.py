"""mcas_ado.h in ctypes."""

from ctypes import (
    CFUNCTYPE,
    POINTER,
    Structure,
    c_char,
    c_char_p,
    c_int32,
    c_int64,
    c_uint32,
    c_uint64,
    c_void_p,
)
from typing import Any

ABI_VERSION = 1 << 16
OK = 0
ERASE_TARGET = 3
OPEN_READ_ONLY = 1
OPEN_CREATE_ONLY = 4
OPEN_KEEP_LOCKED = 8
TO_END = (1 << 64) - 1
MAX_TENSOR_RANK = 64


class Bytes(Structure):
    """mcas_bytes_t and mcas_buffer_t."""

    _fields_ = (("data", c_void_p), ("length", c_uint64))


class PoolInfo(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("name", Bytes),
        ("size", c_uint64),
        ("used", c_uint64),
        ("count", c_uint64),
        ("backend", c_char_p),
        ("medium", c_char_p),
        ("survives", c_char_p),
        ("fault", c_char_p),
        ("partitions", c_uint64),
        ("replicas", c_uint64),
        ("evict", c_int32),
        ("reserved", c_uint32),
    )


class TensorInfo(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("length", c_uint64),
        ("rank", c_uint64),
        ("dtype", c_char * 32),
        ("shape", c_int64 * MAX_TENSOR_RANK),
    )


class Param(Structure):
    _fields_ = (("name", Bytes), ("value", Bytes))


class Reference(Structure):
    _fields_ = (("key", Bytes), ("value", Bytes), ("written_ns", c_int64))


Visitor = CFUNCTYPE(c_int32, c_void_p, POINTER(Reference))

_U64 = c_uint64
_OUT = POINTER(c_uint64)
_OUT_BYTES = POINTER(Bytes)


def _callback(*arguments: Any) -> Any:
    return CFUNCTYPE(c_int32, c_uint64, *arguments)


class Host(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("abi_version", c_uint64),
        ("fail", _callback(c_int32, c_char_p)),
        ("last_error", CFUNCTYPE(c_char_p, c_uint64)),
        ("respond", _callback(c_void_p, _U64)),
        ("commit", _callback()),
        ("get_pool_info", _callback(POINTER(POINTER(PoolInfo)))),
        ("create_key", _callback(c_void_p, _U64, _U64, c_uint32, _OUT)),
        ("open_key", _callback(c_void_p, _U64, c_uint32, _OUT)),
        ("erase_key", _callback(c_void_p, _U64)),
        ("unlock_key", _callback(c_void_p, _U64)),
        ("allocate_memory", _callback(_U64, _OUT)),
        ("open_memory", _callback(_U64, c_uint32, _OUT)),
        ("free_memory", _callback(_U64)),
        ("memory_id", _callback(_U64, _OUT)),
        ("length", _callback(_U64, _OUT)),
        ("read", _callback(_U64, _U64, _U64, _OUT_BYTES)),
        ("edit", _callback(_U64, _U64, _U64, _OUT_BYTES)),
        ("resize", _callback(_U64, _U64)),
        ("stat_tensor", _callback(_U64, POINTER(TensorInfo), _OUT)),
        ("iterate", _callback(c_int64, c_int64, Visitor, c_void_p)),
        ("get_references", _callback(c_int64, c_int64, POINTER(POINTER(Reference)), _OUT)),
        ("find_key", _callback(c_void_p, _U64, _U64, _OUT_BYTES, _OUT)),
        ("heap_open", _callback(_U64, _OUT)),
        ("heap_root", _callback(_U64, _OUT)),
        ("heap_allocate_root", _callback(_U64, _U64, _OUT)),
        ("heap_allocate", _callback(_U64, _U64, _OUT)),
        ("heap_free", _callback(_U64, _U64)),
        ("heap_read", _callback(_U64, _U64, _U64, _OUT_BYTES)),
        ("heap_edit", _callback(_U64, _U64, _U64, _OUT_BYTES)),
        ("heap_commit", _callback(_U64)),
        ("heap_rollback", _callback(_U64)),
        ("heap_ensure_root", _callback(_U64, _U64, _OUT)),
    )


class Launch(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("host", POINTER(Host)),
        ("call", c_uint64),
        ("pool", POINTER(PoolInfo)),
        ("params", POINTER(Param)),
        ("param_count", c_uint64),
        ("layer", c_uint64),
    )


class Work(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("host", POINTER(Host)),
        ("call", c_uint64),
        ("key", Bytes),
        ("request", Bytes),
        ("value", c_uint64),
        ("detached", c_uint64),
        ("signal", c_uint32),
        ("new_root", c_uint32),
    )


OnLaunch = CFUNCTYPE(c_int32, POINTER(Launch), c_void_p)
OnWork = CFUNCTYPE(c_int32, c_void_p, POINTER(Work))
OnClusterEvent = CFUNCTYPE(None, c_void_p, c_char_p, c_char_p, c_char_p)
OnNotice = CFUNCTYPE(None, c_void_p)


class Plugin(Structure):
    _fields_ = (
        ("struct_size", c_uint64),
        ("abi_version", c_uint64),
        ("launch", OnLaunch),
        ("do_work", OnWork),
        ("cluster_event", OnClusterEvent),
        ("pool_deleted", OnNotice),
        ("shutdown", OnNotice),
    )

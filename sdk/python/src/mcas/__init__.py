"""MCAS is a key-value server on persistent memory. A write is durable when its call returns.

with mcas.Server("data") as server, mcas.connect(server.address) as client:
    pool = client.create_pool("weights", size=1 << 30)
    pool.put("key", b"value")
"""

import importlib as _importlib
import os as _os
import typing as _typing

from mcas import _exports, _native
from mcas._bundle import get_include
from mcas._client import Client, connect
from mcas._credentials import Credentials
from mcas._dma_buf import DmaBuf
from mcas._errors import (
    IO,
    Busy,
    Canceled,
    Corrupt,
    Disconnected,
    DiskFull,
    Error,
    Fail,
    Forked,
    InsufficientBuffer,
    Invalid,
    KeyExists,
    KeyNotFound,
    MaxReached,
    NotSupported,
    OutOfBounds,
    PermissionDenied,
    PluginCrashed,
    PluginFailed,
    PoolExists,
    PoolFull,
    PoolInUse,
    PoolNotFound,
    Protocol,
    QuotaExceeded,
    ReadOnly,
    ServerError,
    TensorMismatch,
    Timeout,
    TooLarge,
    Unauthenticated,
    Unreachable,
    VersionMismatch,
)
from mcas._info import (
    ADO,
    Attribute,
    ClusterInfo,
    KeyInfo,
    NodeInfo,
    PartitionInfo,
    PoolInfo,
    Response,
    TensorInfo,
)
from mcas._native import (
    MAX_ADO_REQUEST_LENGTH,
    MAX_ADO_RESPONSE_LENGTH,
    MAX_BATCH_ITEMS,
    MAX_KEY_LENGTH,
    MAX_OPERATIONS,
    MAX_PARTITIONS,
    MAX_POOL_NAME_LENGTH,
    MAX_REPLICAS,
    MAX_TENSOR_RANK,
    MAX_TTL,
    Operation,
    Registration,
)
from mcas._pool import Pool
from mcas._server import Server
from mcas._session import Session, SessionPool, allocate_direct_memory, free_direct_memory, version

__version__: str = _native.VERSION

# The thread that forks becomes the child's main one, which is the one that hears Ctrl-C.
_os.register_at_fork(after_in_child=_native.adopt_main_thread)

__all__ = [
    "ADO",
    "IO",
    "MAX_ADO_REQUEST_LENGTH",
    "MAX_ADO_RESPONSE_LENGTH",
    "MAX_BATCH_ITEMS",
    "MAX_KEY_LENGTH",
    "MAX_OPERATIONS",
    "MAX_PARTITIONS",
    "MAX_POOL_NAME_LENGTH",
    "MAX_REPLICAS",
    "MAX_TENSOR_RANK",
    "MAX_TTL",
    "Attribute",
    "Busy",
    "Canceled",
    "Client",
    "ClusterInfo",
    "Corrupt",
    "Credentials",
    "Disconnected",
    "DiskFull",
    "DmaBuf",
    "Error",
    "Fail",
    "Forked",
    "InsufficientBuffer",
    "Invalid",
    "KeyExists",
    "KeyInfo",
    "KeyNotFound",
    "MaxReached",
    "NodeInfo",
    "NotSupported",
    "Operation",
    "OutOfBounds",
    "PartitionInfo",
    "PermissionDenied",
    "PluginCrashed",
    "PluginFailed",
    "Pool",
    "PoolExists",
    "PoolFull",
    "PoolInUse",
    "PoolInfo",
    "PoolNotFound",
    "Protocol",
    "QuotaExceeded",
    "ReadOnly",
    "Registration",
    "Response",
    "Server",
    "ServerError",
    "Session",
    "SessionPool",
    "TensorInfo",
    "TensorMismatch",
    "Timeout",
    "TooLarge",
    "Unauthenticated",
    "Unreachable",
    "VersionMismatch",
    "allocate_direct_memory",
    "connect",
    "free_direct_memory",
    "get_include",
    "version",
]

_exports.publish(globals())

if not _typing.TYPE_CHECKING:  # A checker would take any name for valid.

    def __getattr__(name):
        """Import a submodule at its first use, since most programs need none of them."""
        if name in ("ado", "aio", "tensor", "versioning"):
            return _importlib.import_module(f"mcas.{name}")
        raise AttributeError(f"module 'mcas' has no attribute {name!r}")

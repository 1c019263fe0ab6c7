"""MCAS is a key-value server on persistent memory. A write is durable when its call returns.

with mcas.Server("data") as server, mcas.connect(server.address) as client:
    pool = client.create_pool("weights", size=1 << 30)
    pool.put("key", b"value")
"""

import importlib as _importlib
import os as _os
import typing as _typing

from mcas import _native
from mcas._client import Client, connect
from mcas._credentials import Credentials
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
from mcas._info import ADO, Attribute, KeyInfo, PoolInfo, Response, TensorInfo
from mcas._native import Operation, Registration
from mcas._pool import Pool
from mcas._server import Server, get_include
from mcas._session import Session, SessionPool, allocate_direct_memory, free_direct_memory, version

__version__: str = _native.VERSION

# The thread that forks becomes the child's main one, which is the one that hears Ctrl-C.
_os.register_at_fork(after_in_child=_native.adopt_main_thread)

__all__ = [
    "ADO",
    "IO",
    "Attribute",
    "Busy",
    "Canceled",
    "Client",
    "Corrupt",
    "Credentials",
    "Disconnected",
    "DiskFull",
    "Error",
    "Fail",
    "Forked",
    "InsufficientBuffer",
    "Invalid",
    "KeyExists",
    "KeyInfo",
    "KeyNotFound",
    "MaxReached",
    "NotSupported",
    "Operation",
    "OutOfBounds",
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

# Tracebacks and pickles then use the public names.
for _name in set(__all__) - {"Operation", "Registration"}:
    globals()[_name].__module__ = __name__
del _name

if not _typing.TYPE_CHECKING:  # A checker would take any name for valid.

    def __getattr__(name):
        """Import a submodule at its first use, since most programs need none of them."""
        if name in ("ado", "aio", "tensor", "versioning"):
            return _importlib.import_module(f"mcas.{name}")
        raise AttributeError(f"module 'mcas' has no attribute {name!r}")

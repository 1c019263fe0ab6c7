"""MCAS is a key-value server on persistent memory. A write is durable when its call returns.

with mcas.Server("data") as server, mcas.connect(server.address) as client:
    pool = client.create_pool("weights", size=1 << 30)
    pool.put("key", b"value")
"""

from mcas import _native
from mcas._client import Client, connect
from mcas._errors import (
    IO,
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
    PoolExists,
    PoolFull,
    PoolInUse,
    PoolNotFound,
    Protocol,
    ReadOnly,
    ServerError,
    TensorMismatch,
    Timeout,
    TooLarge,
    Unreachable,
    VersionMismatch,
)
from mcas._info import Attribute, KeyInfo, PoolInfo, TensorInfo
from mcas._native import Registration
from mcas._pool import Pool
from mcas._server import Server

__version__: str = _native.VERSION

__all__ = [
    "IO",
    "Attribute",
    "Canceled",
    "Client",
    "Corrupt",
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
    "OutOfBounds",
    "Pool",
    "PoolExists",
    "PoolFull",
    "PoolInUse",
    "PoolInfo",
    "PoolNotFound",
    "Protocol",
    "ReadOnly",
    "Registration",
    "Server",
    "ServerError",
    "TensorInfo",
    "TensorMismatch",
    "Timeout",
    "TooLarge",
    "Unreachable",
    "VersionMismatch",
    "connect",
]

# Tracebacks and pickles then use the public names.
for _name in set(__all__) - {"Registration"}:
    globals()[_name].__module__ = __name__
del _name

"""What the server tells about pools, keys, tensors, invocations and its cluster."""

import enum
from dataclasses import dataclass
from typing import TypeVar

_T = TypeVar("_T")


@dataclass(frozen=True, slots=True, kw_only=True)
class PoolInfo:
    """A description of a pool."""

    name: str
    size: int
    """In bytes."""
    used: int
    """In bytes, by values, keys and the table."""
    count: int
    """The number of keys."""
    backend: str
    """One of "hstore", "hstore-cc" and "mapstore"."""
    medium: str
    """One of "file", "tmpfs", "fsdax", "devdax" and "dram"."""
    survives: str
    """The worst that a write survives: "power", "process" or "nothing"."""
    fault: str
    """Why the pool cannot be opened or takes no writes. It is empty for a healthy pool."""
    evict: bool
    """Whether it is a cache pool."""
    partitions: int
    """0 for a pool that is not spread."""
    replicas: int
    """The copies of each partition, or 0 for a pool that is not replicated."""
    min_replicas: int = 0
    """The current copies that a write needs, or 0 for a pool that is not replicated."""
    degraded: str = ""
    """Why the pool is less safe than it should be. It is empty if all is well."""
    damaged: int = 0
    """The number of values that are known to be damaged."""


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyInfo:
    """A description of a key's value."""

    length: int
    """In bytes."""
    crc32: int
    """As zlib.crc32 computes it."""
    written_ns: int
    """The time of the last write, on the scale of time.time_ns."""
    expires_ns: int | None
    """When the key expires, on the same scale, or None for never."""
    pinned: bool
    """Whether it is kept from eviction."""


@dataclass(frozen=True, slots=True)
class TensorInfo:
    """A description of a stored tensor."""

    dtype: str
    shape: tuple[int, ...]
    nbytes: int
    """The length of the elements, without the header."""


@dataclass(frozen=True, slots=True, kw_only=True)
class NodeInfo:
    """A server in a cluster."""

    name: str
    address: str
    """Where it gossips."""
    state: str
    """One of "alive", "left" and "failed"."""
    shards: list[str]
    """Their addresses."""


@dataclass(frozen=True, slots=True, kw_only=True)
class PartitionInfo:
    """Which shards, by their addresses, have a partition of a replicated pool."""

    pool: str
    index: int
    epoch: int
    """It rises with each new primary."""
    primary: str
    backups: list[str]
    """They have every acknowledged write."""
    joining: list[str]
    """They become backups once they have caught up."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ClusterInfo:
    """A cluster as one of its nodes sees it."""

    group: str
    nodes: list[NodeInfo]
    partitions: list[PartitionInfo]
    """Those of the replicated pools."""


def from_fields(kind: type[_T], *values: object) -> _T:
    """Make a description from the extension's values, which are in the order of its fields."""
    return kind(**dict(zip(vars(kind)["__slots__"], values, strict=True)))


class Attribute(enum.IntEnum):
    """A fact about a key or a pool, by its number in the original MCAS."""

    VALUE_LEN = 1
    COUNT = 2
    CRC32 = 3
    AUTO_HASHTABLE_EXPANSION = 4
    PERCENT_USED = 5
    WRITE_EPOCH_TIME = 6
    MEMORY_TYPE = 7
    MEMORY_SIZE = 8


@dataclass(frozen=True, slots=True)
class Response:
    """One answer of a plugin."""

    layer: int
    """The plugin's place in the server's list, from 0."""
    data: bytes


class ADO(enum.IntFlag):
    """The flags of an invocation."""

    ASYNC = 1
    """Return once the server has queued the call. Responses are dropped, and failures logged."""
    CREATE_ON_DEMAND = 2
    """Create a missing key even if its size is 0."""
    CREATE_ONLY = 4
    """Create the key and call no plugin. An existing key raises KeyExists."""
    NO_OVERWRITE = 8
    """Keep an existing value instead of the one that is put."""
    DETACHED = 16
    """Give the value that is put to the plugins as pool memory, apart from the key."""
    READ_ONLY = 32
    """Let the plugins only read the key, which others can then read too."""
    ZERO_NEW_VALUE = 64
    """No effect: a new value is always zeroed."""

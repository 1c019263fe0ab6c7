"""The connection to a server."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

from mcas import _native
from mcas._credentials import Credentials
from mcas._dma_buf import DmaBuf, Lease
from mcas._errors import Invalid
from mcas._info import ClusterInfo, NodeInfo, PartitionInfo, PoolInfo, from_fields
from mcas._pool import Pool
from mcas._server import is_own_server
from mcas._text import to_bytes, to_text

if TYPE_CHECKING:
    from _typeshed import FileDescriptorLike

_LONGEST_TIMEOUT_MS = 2**32 - 1


class Client(_native.Client):
    """A connection, made by connect().

    It is safe to share between threads, and outlasts a restart of the server. In a forked child,
    or after unpickling, it connects anew at its first use, with the same credentials; so a pickle
    holds the token. It closes when it and its pools are dropped.
    """

    __slots__ = ("__weakref__",)

    def create_pool(
        self,
        name: str | bytes,
        size: int,
        *,
        expected_count: int = 0,
        create_only: bool = False,
        read_only: bool = False,
        evict: bool = False,
        partitions: int = 0,
        replicas: int = 0,
        min_replicas: int = 0,
        verify: bool = False,
    ) -> Pool:
        """Create and open a pool of size bytes, rounded up to a multiple of 32 MiB.

        A pool that exists is opened as it is, or raises PoolExists with create_only. The table
        starts with room for expected_count keys, and grows by itself.

        With evict it is a cache pool, which makes room by dropping the least recently used values.
        partitions divides it over the client's shards; 0 means one a shard if there are several.
        replicas of 2 or more keeps that many copies, on different nodes of a cluster. While a
        partition has fewer current copies than min_replicas, a write waits and then raises Timeout.
        verify is as for open_pool.
        """
        pool = Pool._new(self, to_bytes(name, "a pool's name"), read_only, verify)
        pool._create(size, expected_count, create_only, evict, partitions, replicas, min_replicas)
        return pool

    def open_pool(
        self, name: str | bytes, *, read_only: bool = False, verify: bool = False
    ) -> Pool:
        """Open a pool, or raise PoolNotFound.

        With verify, the server checks a value against its checksum at every read through this Pool.
        """
        pool = Pool._new(self, to_bytes(name, "a pool's name"), read_only, verify)
        pool._open()
        return pool

    def delete_pool(self, name: str | bytes) -> None:
        """Wipe and remove a pool. It raises PoolInUse while any client has the pool open."""
        self._delete_pool(to_bytes(name, "a pool's name"))

    def list_pools(self) -> list[PoolInfo]:
        """Describe the server's pools, in the order of their names."""
        return [from_fields(PoolInfo, to_text(one[0]), *one[1:]) for one in self._list_pools()]

    def statistics(self) -> dict[str, int]:
        """Return the server's counters, which start at zero when it starts."""
        return dict(self._statistics())

    def cluster_info(self) -> ClusterInfo:
        """Describe the server's cluster. One that is in none raises NotSupported."""
        group, nodes, partitions = self._cluster_info()
        return ClusterInfo(
            group=group,
            nodes=[from_fields(NodeInfo, *node) for node in nodes],
            partitions=[from_fields(PartitionInfo, to_text(p[0]), *p[1:]) for p in partitions],
        )

    def register_dma_buf(
        self, fd: "FileDescriptorLike", offset: int, length: int, /, *, require_direct: bool = False
    ) -> DmaBuf:
        """Make a range of a dma-buf a buffer for this client's pools.

        You keep fd, and see to it that the device is done with the memory before each call. With
        require_direct, memory that RDMA cannot reach raises NotSupported, which says why.
        """
        registration, address, size = self._register_dma_buf(fd, offset, length, require_direct)
        return DmaBuf(Lease(self, registration), range(address, address + size))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[str, int, Credentials]]:
        if self.closed:
            raise Invalid("the client is closed")
        return self._new, (self.address, self._timeout_ms, self._credentials)

    def __repr__(self) -> str:
        return f"<mcas.Client {self.address!r}{' closed' if self.closed else ''}>"


def connect(
    address: str | Sequence[str], *, timeout: float = 30, credentials: Credentials | None = None
) -> Client:
    """Connect to the server at "host:port", or raise Unreachable at once.

    It takes the fastest transport that works; "shm://", "rdma://" or "tcp://" before the address
    insists on one. The timeout, in seconds, bounds each later call from start to last byte.

    With several addresses, as a list or with commas between them, one must answer, and the pools
    that the client creates are spread over them all.

    The default credentials are the environment's, or none if this program runs every Server named.
    """
    if not timeout > 0:
        raise Invalid(f"the timeout must be above zero, not {timeout}")
    address = _joined(address)
    if credentials is None:
        all_own = all(is_own_server(one.strip()) for one in address.split(","))
        credentials = Credentials() if all_own else Credentials.from_environment()
    elif not isinstance(credentials, Credentials):
        raise TypeError(f"credentials must be mcas.Credentials, not {type(credentials).__name__}")
    timeout_ms = math.ceil(min(timeout * 1000, _LONGEST_TIMEOUT_MS))
    client = Client._new(address, timeout_ms, credentials)
    client._connect()
    return client


def _joined(address: str | Sequence[str]) -> str:
    addresses = [address] if isinstance(address, str) else address
    if not isinstance(addresses, Sequence) or not all(isinstance(a, str) for a in addresses):
        raise TypeError(f"an address is a str such as '127.0.0.1:11911', not {address!r}")
    if not addresses:
        raise Invalid("the list of addresses is empty")
    return ",".join(addresses)

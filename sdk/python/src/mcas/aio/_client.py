"""The connection to a server, for asyncio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import mcas
from mcas.aio._pool import Pool
from mcas.aio._waiting import in_thread

if TYPE_CHECKING:
    from _typeshed import FileDescriptorLike

    from mcas._native import _Buffer


class Client:
    """An mcas.Client whose calls are awaited. It works in any event loop, or in several."""

    def __init__(self, client: mcas.Client, /) -> None:
        self._client = client

    @property
    def sync(self) -> mcas.Client:
        """The same connection, with calls that block."""
        return self._client

    @property
    def address(self) -> str:
        """The address as it was given, or several with commas between them."""
        return self._client.address

    @property
    def closed(self) -> bool:
        """Whether close() was called."""
        return self._client.closed

    @property
    def transport(self) -> str:
        """The transport in use: "shm", "rdma" or "tcp"."""
        return self._client.transport

    async def create_pool(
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
        """Create and open a pool. One that exists is opened, or with create_only is refused."""
        return Pool(
            await in_thread(
                lambda: self._client.create_pool(
                    name,
                    size,
                    expected_count=expected_count,
                    create_only=create_only,
                    read_only=read_only,
                    evict=evict,
                    partitions=partitions,
                    replicas=replicas,
                    min_replicas=min_replicas,
                    verify=verify,
                )
            )
        )

    async def open_pool(
        self, name: str | bytes, *, read_only: bool = False, verify: bool = False
    ) -> Pool:
        """Open a pool, or raise PoolNotFound."""
        return Pool(
            await in_thread(
                lambda: self._client.open_pool(name, read_only=read_only, verify=verify)
            )
        )

    async def delete_pool(self, name: str | bytes) -> None:
        """Wipe and remove a pool. It raises PoolInUse while any client has the pool open."""
        await in_thread(lambda: self._client.delete_pool(name))

    async def list_pools(self) -> list[mcas.PoolInfo]:
        """Describe the server's pools, in the order of their names."""
        return await in_thread(self._client.list_pools)

    async def statistics(self) -> dict[str, int]:
        """Return the server's counters."""
        return await in_thread(self._client.statistics)

    async def cluster_info(self) -> mcas.ClusterInfo:
        """Describe the server's cluster. One that is in none raises NotSupported."""
        return await in_thread(self._client.cluster_info)

    async def register_direct_memory(
        self, buffer: _Buffer, /, *, require_direct: bool = False
    ) -> mcas.Registration:
        """Prepare a buffer for direct calls, until the Registration is closed or dropped."""
        return await in_thread(
            lambda: self._client.register_direct_memory(buffer, require_direct=require_direct)
        )

    async def register_dma_buf(
        self, fd: FileDescriptorLike, offset: int, length: int, /, *, require_direct: bool = False
    ) -> mcas.DmaBuf:
        """Make a range of a dma-buf a buffer for this client's pools."""
        return await in_thread(
            lambda: self._client.register_dma_buf(fd, offset, length, require_direct=require_direct)
        )

    async def close(self) -> None:
        """End the connection, and with it the client's pools. Calls in progress raise Canceled."""
        await in_thread(self._client.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return repr(self._client).replace("mcas.", "mcas.aio.", 1)


async def connect(
    address: str | Sequence[str],
    *,
    timeout: float = 30,
    credentials: mcas.Credentials | None = None,
) -> Client:
    """Connect as mcas.connect does. The timeout, in seconds, bounds each later call."""
    return Client(
        await in_thread(lambda: mcas.connect(address, timeout=timeout, credentials=credentials))
    )

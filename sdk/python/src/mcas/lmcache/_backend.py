"""LMCache's storage interface over a cache pool."""

import asyncio
import concurrent.futures
import itertools
import threading
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, TypeVar

from lmcache.utils import CacheEngineKey
from lmcache.v1.config import LMCacheEngineConfig
from lmcache.v1.memory_management import MemoryObj
from lmcache.v1.metadata import LMCacheMetadata
from lmcache.v1.storage_backend.abstract_backend import StoragePluginInterface
from lmcache.v1.storage_backend.local_cpu_backend import LocalCPUBackend

import mcas
import mcas.aio
from mcas.lmcache._chunks import Chunks, bytes_of
from mcas.lmcache._connection import Connection, logger
from mcas.lmcache._settings import read_settings

_T = TypeVar("_T")
_Callback = Callable[[CacheEngineKey], None]

# One call moves about this much, so that the timeout need not grow with the prompt.
_CALL_BYTES = 128 << 20
_ERASES_PER_CALL = 1024


class _Blocking:
    """The reads of mcas.aio.Pool, made on the spot, so that one coroutine serves both callers."""

    def __init__(self, pool: mcas.Pool) -> None:
        self._pool = pool

    async def count_leading(self, keys: list[str]) -> int:
        return self._pool.count_leading(keys)

    async def exists_many(self, keys: list[str]) -> list[bool]:
        return self._pool.exists_many(keys)

    async def get_direct_many(self, items: list[tuple[str, memoryview]]) -> list[int | None]:
        return self._pool.get_direct_many(items)


_Calls = type[_Blocking] | type[mcas.aio.Pool]


def _run(blocking: Coroutine[Any, Any, _T]) -> _T:
    try:
        blocking.send(None)
    except StopIteration as end:
        result: _T = end.value
        return result
    raise AssertionError("a blocking call waited for an event loop")


class MCASBackend(StoragePluginInterface):
    """Keeps LMCache's chunks in a cache pool. After it is made, a failure of MCAS is a miss.

    A chunk is of no use without those before it, so every call goes through a prompt's chunks
    from last to first. The pool then evicts a prompt from its end.
    """

    loop: asyncio.AbstractEventLoop

    def __init__(
        self,
        dst_device: str,
        config: LMCacheEngineConfig,
        metadata: LMCacheMetadata,
        local_cpu_backend: LocalCPUBackend | None,
        loop: asyncio.AbstractEventLoop,
    ) -> None:
        super().__init__(dst_device, config, metadata, local_cpu_backend, loop)
        if config.use_layerwise:
            raise mcas.NotSupported(
                "use_layerwise must be off: in that mode LMCache takes a chunk that was evicted "
                "after its lookup for a hit, and the engine would compute with stale memory"
            )
        self._settings = read_settings(config.storage_plugins or [], config.extra_config or {})
        self._chunks = Chunks(metadata, config.chunk_size)
        self._lock = threading.Lock()
        self._pending: dict[CacheEngineKey, concurrent.futures.Future[None]] = {}
        self._closing = False
        self._has_refused = False
        self._one_writer = asyncio.Lock()  # so that a read queues behind one call at most
        # A scheduler has no memory of LMCache's, and only looks up.
        allocator = local_cpu_backend.get_memory_allocator() if local_cpu_backend else None
        self._connection = Connection(self._settings, getattr(allocator, "buffer", None))
        if allocator is not None:
            self._close_before(allocator)

    def _close_before(self, allocator: Any) -> None:
        """LMCache frees its memory before it closes plugins, whose calls may still be using it."""
        free = allocator.close

        def close() -> None:
            self.close()
            free()

        allocator.close = close

    def __str__(self) -> str:
        return "MCASBackend"

    def get_allocator_backend(self) -> LocalCPUBackend:
        """Return the backend in whose memory chunks come and go."""
        if self.local_cpu_backend is None:
            raise mcas.NotSupported("LMCache has no CPU memory here; see max_local_cpu_size")
        return self.local_cpu_backend

    def close(self) -> None:
        """Finish the puts that were submitted, and disconnect."""
        with self._lock:
            self._closing = True
            puts = set(self._pending.values())
        self._await_puts(puts)
        self._connection.close()

    # Lookups

    def contains(self, key: CacheEngineKey, pin: bool = False) -> bool:
        """Say whether the pool has a chunk. See pin() for what becomes of pin."""
        return self.batched_contains([key]) == 1

    def batched_contains(self, keys: list[CacheEngineKey], pin: bool = False) -> int:
        """Return how many leading chunks the pool has, and make them its most recently used."""
        return _run(self._count(keys, _Blocking))

    async def batched_async_contains(
        self, lookup_id: str, keys: list[CacheEngineKey], pin: bool = False
    ) -> int:
        """Like batched_contains, through the completion queue."""
        return await self._count(keys, mcas.aio.Pool)

    async def _count(self, keys: Sequence[CacheEngineKey], calls: _Calls) -> int:
        names = [self._chunks.name(key) for key in keys]
        with self._connection.use() as pool:
            if pool is not None:
                count = await calls(pool).count_leading(names)
                if count > 1:
                    await calls(pool).count_leading(names[:count][::-1])
                return count
        return 0

    def pin(self, key: CacheEngineKey) -> bool:
        """Make a chunk the last to be evicted, and say whether the pool has it.

        The pool's own pins will not do. They are durable flags, so a crashed engine would leave
        them for good, and one engine's unpin would undo another's pin.
        """
        return self.contains(key)

    def unpin(self, key: CacheEngineKey) -> bool:
        """Succeed, since pin() holds nothing."""
        return True

    def touch_cache(self) -> None:
        """Leave the order of eviction as it is, since lookups have already set it."""

    # Reads

    def get_blocking(self, key: CacheEngineKey) -> MemoryObj | None:
        """Return a chunk, or None."""
        return self.batched_get_blocking([key])[0]

    def batched_get_blocking(self, keys: list[CacheEngineKey]) -> list[MemoryObj | None]:
        """Return each chunk, or None where it is missing or LMCache has no memory for it."""
        return _run(self._read(keys, _Blocking))

    def get_non_blocking(
        self, key: CacheEngineKey, location: str | None = None
    ) -> concurrent.futures.Future[MemoryObj | None]:
        """Start get_blocking."""

        async def read() -> MemoryObj | None:
            return (await self._read([key], mcas.aio.Pool))[0]

        return asyncio.run_coroutine_threadsafe(read(), self.loop)

    async def batched_get_non_blocking(
        self, lookup_id: str, keys: list[CacheEngineKey], transfer_spec: Any = None
    ) -> list[MemoryObj]:
        """Return the chunks before the first miss, through the completion queue."""
        chunks = await self._read(keys, mcas.aio.Pool)
        leading = [*chunks, None].index(None)
        _release(chunks[leading:])
        return [chunk for chunk in chunks[:leading] if chunk is not None]

    async def _read(self, keys: Sequence[CacheEngineKey], calls: _Calls) -> list[MemoryObj | None]:
        names = [self._chunks.name(key) for key in keys]
        chunks: list[MemoryObj | None] = [None] * len(keys)
        rooms: dict[int, MemoryObj] = {}
        memory = self.local_cpu_backend
        with self._connection.use() as pool:
            if pool is None or memory is None:
                return chunks
            try:
                # Room for a missing chunk would push another out of LMCache's own cache.
                present = await calls(pool).exists_many(names)
                for index in itertools.compress(range(len(keys)), present):
                    if (room := self._chunks.allocate(memory, self._chunks.chunk_tokens)) is None:
                        break
                    rooms[index] = room
                for part in self._from_the_end(list(rooms)):
                    items = [(names[index], bytes_of(rooms[index])) for index in part]
                    try:
                        lengths = await calls(pool).get_direct_many(items)
                    except mcas.InsufficientBuffer as error:  # Such a value is not a chunk.
                        lengths = list(error.results)
                    for index, length in zip(part, lengths, strict=True):
                        if length is not None:
                            chunks[index] = self._chunks.fit(memory, rooms[index], length)
            except BaseException:
                _release(chunks)
                chunks = [None] * len(keys)
                raise
            finally:
                _release(list(rooms.values()))
        return chunks

    def _from_the_end(self, items: list[_T]) -> Iterator[list[_T]]:
        step = max(1, _CALL_BYTES // self._chunks.size(self._chunks.chunk_tokens))
        backwards = items[::-1]
        return (backwards[first : first + step] for first in range(0, len(items), step))

    # Writes

    def exists_in_put_tasks(self, key: CacheEngineKey) -> bool:
        """Say whether a chunk is on its way to the pool."""
        with self._lock:
            return key in self._pending

    def batched_submit_put_task(
        self,
        keys: Sequence[CacheEngineKey],
        objs: list[MemoryObj],
        transfer_spec: Any = None,
        on_complete_callback: _Callback | None = None,
    ) -> list[concurrent.futures.Future[None]] | None:
        """Start storing chunks, and hold them until that ends. The callback hears of successes."""
        offered = {k: c for k, c in zip(keys, objs, strict=True) if self._accepts(c)}
        with self._lock:
            chunks = {key: chunk for key, chunk in offered.items() if key not in self._pending}
            if self._closing or not chunks:
                return None
            for chunk in chunks.values():
                chunk.ref_count_up()
            writing = self._write(chunks, on_complete_callback)
            future = asyncio.run_coroutine_threadsafe(writing, self.loop)
            self._pending.update(dict.fromkeys(chunks, future))
        return [future]

    async def async_batched_submit_put_task(
        self,
        keys: Sequence[CacheEngineKey],
        objs: list[MemoryObj],
        transfer_spec: Any = None,
        on_complete_callback: _Callback | None = None,
    ) -> None:
        """Like batched_submit_put_task, and wait for the end."""
        for put in self.batched_submit_put_task(keys, objs, None, on_complete_callback) or []:
            await asyncio.shield(asyncio.wrap_future(put))

    def _accepts(self, chunk: MemoryObj) -> bool:
        accepted = self._chunks.can_restore(chunk)
        if not accepted and not self._has_refused:
            self._has_refused = True
            logger.warning("MCAS stores only the model's KV chunks, not %s", chunk.metadata)
        return accepted

    async def _write(
        self, chunks: dict[CacheEngineKey, MemoryObj], callback: _Callback | None
    ) -> None:
        keys = list(chunks)
        stored: list[CacheEngineKey] = []
        try:
            async with self._one_writer:
                held = await self._count(keys, mcas.aio.Pool)
                stored += keys[:held]
                for part in self._from_the_end(keys[held:]):
                    items = [(self._chunks.name(key), bytes_of(chunks[key])) for key in part]
                    with self._connection.use() as pool:
                        if pool is not None:
                            await mcas.aio.Pool(pool).put_many(items, ttl=self._settings.ttl_s)
                            stored += part
                if 0 < held < len(keys):
                    await self._count(keys, mcas.aio.Pool)
        finally:
            _release(list(chunks.values()))
            with self._lock:
                for key in keys:
                    del self._pending[key]
        for key in stored:
            try:
                if callback is not None:
                    callback(key)
            except Exception:
                logger.exception("The callback for %s failed", key)

    def _await_puts(self, puts: set[concurrent.futures.Future[None]]) -> None:
        while concurrent.futures.wait(puts, timeout=0.1).not_done and self.loop.is_running():
            pass

    # Removal

    def remove(self, key: CacheEngineKey, force: bool = True) -> bool:
        """Erase a chunk, and say whether the pool had it."""
        return self.batched_remove([key]) == 1

    def batched_remove(self, keys: list[CacheEngineKey], force: bool = True) -> int:
        """Erase chunks, also those still on their way, and return how many the pool had."""
        with self._lock:
            puts = {self._pending[key] for key in keys if key in self._pending}
        self._await_puts(puts)
        with self._connection.use() as pool:
            if pool is not None:
                return sum(pool.erase_many([self._chunks.name(key) for key in keys]))
        return 0

    def clear(self) -> int:
        """Erase all chunks of this model, and return their tokens, counting each chunk as full."""
        with self._lock:
            puts = set(self._pending.values())
        self._await_puts(puts)
        erased = 0
        with self._connection.use() as pool:
            if pool is not None:
                names = pool.find(prefix=self._chunks.model_prefix)
                while page := list(itertools.islice(names, _ERASES_PER_CALL)):
                    erased += sum(pool.erase_many(page))
        return erased * self._chunks.chunk_tokens


def _release(chunks: Sequence[MemoryObj | None]) -> None:
    for chunk in chunks:
        if chunk is not None:
            chunk.ref_count_down()

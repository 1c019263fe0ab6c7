"""An open pool, for asyncio."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

import mcas
from mcas import _tensors
from mcas._mapping import PAGE_KEYS
from mcas._pool import RESHAPES_FOLLOWED, search_expression
from mcas._text import to_bytes
from mcas._view import Lending
from mcas.aio._waiting import end_block, finish, in_thread

if TYPE_CHECKING:
    from mcas._info import Response
    from mcas._native import _Buffer, _Data, _Destinations, _Invocations, _Key, _Pairs
    from mcas._tensors import Tensor

_T = TypeVar("_T")
_Out = TypeVar("_Out", bound="Tensor")

_REQUIRED: Any = object()


class Pool:
    """An mcas.Pool whose calls are awaited. It works in any event loop, or in several."""

    def __init__(self, pool: mcas.Pool, /) -> None:
        self._pool = pool

    @property
    def sync(self) -> mcas.Pool:
        """The same pool, with calls that block."""
        return self._pool

    @property
    def name(self) -> str:
        """The pool's name."""
        return self._pool.name

    @property
    def closed(self) -> bool:
        """Whether close() was called."""
        return self._pool.closed

    @property
    def read_only(self) -> bool:
        """Whether writes are refused."""
        return self._pool.read_only

    @overload
    async def get(self, key: _Data, /) -> bytes: ...
    @overload
    async def get(self, key: _Data, default: _T, /) -> bytes | _T: ...
    async def get(self, key: _Data, default: object = _REQUIRED, /) -> object:
        """Return the value of key. A miss returns default, or without one raises KeyNotFound."""
        try:
            return await finish(self._pool.async_get(key))
        except mcas.KeyNotFound:
            if default is _REQUIRED:
                raise
            return default

    async def exists(self, key: _Data, /) -> bool:
        """Return whether key has a value."""
        return (await self.exists_many([key]))[0]

    async def put(
        self, key: _Data, value: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a value durably. With overwrite=False, an existing key raises KeyExists."""
        await finish(self._pool.async_put(key, value, overwrite=overwrite, ttl=ttl))

    async def erase(self, key: _Data, /) -> None:
        """Remove key, or raise KeyNotFound. It works in a full pool."""
        await finish(self._pool.async_erase(key))

    async def rename(self, key: _Data, new_key: _Data, /, *, overwrite: bool = True) -> None:
        """Move a value to another key in one step."""
        await finish(self._pool.async_rename(key, new_key, overwrite=overwrite))

    async def get_direct(self, key: _Data, buffer: _Buffer, /) -> int:
        """Move the value to the start of buffer, and return its length."""
        return await finish(self._pool.async_get_direct(key, buffer))

    async def put_direct(
        self, key: _Data, buffer: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a value straight from buffer."""
        await finish(self._pool.async_put_direct(key, buffer, overwrite=overwrite, ttl=ttl))

    async def get_direct_offset(self, key: _Data, offset: int, buffer: _Buffer, /) -> None:
        """Fill buffer with the value's bytes from offset on, or raise OutOfBounds."""
        await finish(self._pool.async_get_direct_offset(key, offset, buffer))

    async def put_direct_offset(self, key: _Data, offset: int, buffer: _Data, /) -> None:
        """Replace the value's bytes from offset on, all or none, or raise OutOfBounds."""
        await finish(self._pool.async_put_direct_offset(key, offset, buffer))

    async def get_scatter(self, key: _Data, buffers: Iterable[_Buffer], /) -> int:
        """Like get_direct, filling each buffer before the next."""
        return await finish(self._pool.async_get_scatter(key, buffers))

    async def put_gather(
        self,
        key: _Data,
        buffers: Iterable[_Data],
        /,
        *,
        overwrite: bool = True,
        ttl: float | None = None,
    ) -> None:
        """Like put_direct of the buffers joined in order."""
        await finish(self._pool.async_put_gather(key, buffers, overwrite=overwrite, ttl=ttl))

    async def get_many(self, keys: Iterable[_Data], /) -> list[bytes | None]:
        """Return each key's value, or None where it is missing."""
        return await finish(self._pool.async_get_many(keys))

    async def put_many(
        self, items: _Pairs[_Key], /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store the items in order. Error.failures lists those that failed."""
        await finish(self._pool.async_put_many(items, overwrite=overwrite, ttl=ttl))

    async def get_direct_many(self, items: _Destinations[_Key], /) -> list[int | None]:
        """Fill each key's buffer. Return each value's length, or None where it is missing."""
        return await finish(self._pool.async_get_direct_many(items))

    async def exists_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Return whether each key has a value."""
        return await finish(self._pool.async_exists_many(keys))

    async def erase_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Remove the keys, and return whether each had a value."""
        return await finish(self._pool.async_erase_many(keys))

    async def count_leading(self, keys: Iterable[_Data], /) -> int:
        """Return how many keys exist before the first that does not."""
        return await finish(self._pool.async_count_leading(keys))

    async def set_ttl(self, key: _Data, ttl: float | None, /) -> None:
        """Make a cache pool's key expire ttl seconds from now, or with None never."""
        await finish(self._pool.async_set_ttl(key, ttl))

    async def pin(self, key: _Data, /) -> None:
        """Keep a cache pool from evicting key until unpin. It can still expire or be erased."""
        await finish(self._pool.async_pin(key))

    async def unpin(self, key: _Data, /) -> None:
        """Let a cache pool evict key again, however often it was pinned."""
        await finish(self._pool.async_unpin(key))

    async def invoke_ado(
        self, key: _Data, request: _Data, /, *, value_size: int = 0, flags: int = 0
    ) -> list[Response]:
        """Lock key, give request to the server's plugins, and return their responses."""
        return await finish(
            self._pool.async_invoke_ado(key, request, value_size=value_size, flags=flags)
        )

    async def invoke_put_ado(
        self, key: _Data, request: _Data, value: _Data, /, *, root_len: int = 0, flags: int = 0
    ) -> list[Response]:
        """Put value, and then invoke_ado. The put stands even if a plugin fails."""
        return await finish(
            self._pool.async_invoke_put_ado(key, request, value, root_len=root_len, flags=flags)
        )

    async def invoke_ado_many(
        self, items: _Invocations[_Key], /, *, value_size: int = 0, flags: int = 0
    ) -> list[list[Response]]:
        """Invoke each (key, request) pair in order, and return the responses to each."""
        return await finish(
            self._pool.async_invoke_ado_many(items, value_size=value_size, flags=flags)
        )

    async def put_tensor(
        self, key: _Data, tensor: Tensor, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a NumPy array or another library's tensor, with its type and shape."""
        await finish(self._pool.async_put_tensor(key, tensor, overwrite=overwrite, ttl=ttl))

    @overload
    async def get_tensor(self, key: _Data, /, *, out: None = None) -> _tensors.Array: ...
    @overload
    async def get_tensor(self, key: _Data, /, *, out: _Out) -> _Out: ...
    async def get_tensor(self, key: _Data, /, *, out: Tensor | None = None) -> Any:
        """Return a stored tensor as a new NumPy array, or fill out in place and return that."""
        if out is not None:
            return await finish(self._pool.async_get_tensor(key, out=out))
        # A writer may give the key another shape between the look and the read.
        for _ in range(RESHAPES_FOLLOWED):
            array = _tensors.allocate(await self.stat_tensor(key))
            with contextlib.suppress(mcas.TensorMismatch):
                return await self.get_tensor(key, out=array)
        return await self.get_tensor(key, out=array)

    async def stat_tensor(self, key: _Data, /) -> mcas.TensorInfo:
        """Describe a tensor without moving it."""
        return await in_thread(lambda: self._pool.stat_tensor(key))

    async def stat(self, key: _Data, /) -> mcas.KeyInfo:
        """Describe a value without moving it."""
        return await in_thread(lambda: self._pool.stat(key))

    async def get_attribute(self, attribute: mcas.Attribute, key: _Data = b"", /) -> int:
        """Return one attribute of the key or the pool."""
        return await in_thread(lambda: self._pool.get_attribute(attribute, key))

    async def count(self) -> int:
        """Return the number of keys."""
        return await in_thread(self._pool.__len__)

    async def info(self) -> mcas.PoolInfo:
        """Describe the pool."""
        return await in_thread(self._pool.info)

    async def find(
        self,
        *,
        prefix: str | bytes | None = None,
        regex: str | bytes | None = None,
        start: str | bytes = b"",
    ) -> AsyncIterator[bytes]:
        """Give `async for` the keys that match and are not below start, in order."""
        expression = search_expression(prefix, regex)
        more: bytes | None = to_bytes(start, "start")
        while more is not None:
            keys, more = await self._page(expression, more)
            for key in keys:
                yield key

    async def _page(self, expression: bytes, start: bytes) -> tuple[list[bytes], bytes | None]:
        return await in_thread(lambda: self._pool._scan(expression, start, PAGE_KEYS))

    async def find_at(
        self,
        position: int,
        /,
        *,
        prefix: str | bytes | None = None,
        regex: str | bytes | None = None,
    ) -> tuple[bytes, int]:
        """Return the first match at or after a position in key order, and its position."""
        return await in_thread(lambda: self._pool.find_at(position, prefix=prefix, regex=regex))

    @contextlib.asynccontextmanager
    async def view(self, key: _Data, /) -> AsyncIterator[memoryview]:
        """Lend a value, as it is now, to an `async with` block."""
        view = await in_thread(lambda: self._pool._open_view(key))
        lending = Lending(view)
        try:
            yield lending.memory
        finally:
            lending.take_back()
            await end_block(view.release_if_unused, sys.exception())

    async def grow(self, size: int, /) -> None:
        """Enlarge the pool to size bytes while it is in use."""
        await in_thread(lambda: self._pool.grow(size))

    async def configure(self, setting: str, /) -> None:
        """Build the index with "AddIndex::VolatileTree", or free it with "RemoveIndex::"."""
        await in_thread(lambda: self._pool.configure(setting))

    async def close(self) -> None:
        """Close the pool."""
        await in_thread(self._pool.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, _kind: object, error: BaseException | None, _traceback: object
    ) -> None:
        await end_block(self._pool.close, error)

    def __repr__(self) -> str:
        return repr(self._pool).replace("mcas.", "mcas.aio.", 1)

"""The Python interface of the original MCAS, as a layer over Client."""

from __future__ import annotations

import contextlib
import mmap
from typing import TYPE_CHECKING

from mcas import _native
from mcas._client import connect
from mcas._errors import InsufficientBuffer, Invalid, KeyNotFound, TooLarge
from mcas._info import Attribute, Response
from mcas._pool import Pool
from mcas._text import to_bytes, to_text

if TYPE_CHECKING:
    from mcas._native import _Data

_ATTRIBUTES = {"length": Attribute.VALUE_LEN, "crc32": Attribute.CRC32}
_GROWTHS_FOLLOWED = 64


def version() -> str:
    """Return the release, as __version__ has it."""
    return _native.VERSION


def allocate_direct_memory(size: int, zero: bool = False) -> memoryview:
    """Return writable memory that starts at a page boundary. It is zeroed whatever zero says."""
    if size < 0:
        raise Invalid(f"the size must be 0 or more, not {size}")
    try:
        return memoryview(mmap.mmap(-1, size, mmap.MAP_PRIVATE) if size else bytearray())
    except (OSError, OverflowError) as error:
        raise TooLarge(f"cannot allocate {size} bytes: {error}") from error


def free_direct_memory(memory: memoryview) -> None:
    """Release a memoryview. Its memory goes once no array, slice or call uses it."""
    if not isinstance(memory, memoryview):
        raise Invalid(f"direct memory is a memoryview, not {type(memory).__name__}")
    with contextlib.suppress(BufferError):
        memory.release()


def _raw(data: _Data) -> _Data:
    """Let text that came from get or find_key go back as the same bytes."""
    return to_bytes(data, "text") if isinstance(data, str) else data


def _first(responses: list[Response]) -> bytearray | None:
    return bytearray(responses[0].data) if responses else None


class SessionPool:
    """A pool with the original's manners, from a Session."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def put(self, key: _Data, value: _Data, no_stomp: bool = False) -> None:
        """Store a value. With no_stomp, an existing key raises."""
        self._pool.put(_raw(key), _raw(value), overwrite=not no_stomp)

    def get(self, key: _Data) -> str | None:
        """Return the value as text, or None. Bytes that are not UTF-8 become lone surrogates."""
        value = self._pool.get(_raw(key), None)
        return None if value is None else to_text(value)

    def put_direct(self, key: _Data, value: _Data) -> None:
        """Store a value straight from a buffer."""
        self._pool.put_direct(_raw(key), _raw(value))

    def get_direct(self, key: _Data) -> memoryview:
        """Return the value in new direct memory."""
        size = self.get_size(key)
        for _ in range(_GROWTHS_FOLLOWED):  # A writer may come between the look and the read.
            memory = allocate_direct_memory(size)
            try:
                return memory[: self._pool.get_direct(_raw(key), memory)]
            except InsufficientBuffer as error:
                size = error.needed
        return memoryview(bytearray(self._pool.get(_raw(key))))

    def free_direct_memory(self, memory: memoryview) -> None:
        """Release what get_direct returned."""
        free_direct_memory(memory)

    def erase(self, key: _Data) -> None:
        """Remove a key. A missing one raises."""
        self._pool.erase(_raw(key))

    def count(self) -> int:
        """Return the number of keys."""
        return len(self._pool)

    def get_size(self, key: _Data) -> int:
        """Return the length of a value."""
        return self.get_attribute(key, "length")

    def get_attribute(self, key: _Data, attr: str) -> int:
        """Return a value's "length" or "crc32"."""
        if attr not in _ATTRIBUTES:
            raise Invalid(f"the attribute must be 'length' or 'crc32', not {attr!r}")
        return self._pool.get_attribute(_ATTRIBUTES[attr], _raw(key))

    def configure(self, setting: str) -> None:
        """Apply "AddIndex::VolatileTree" or "RemoveIndex::"."""
        self._pool.configure(setting)

    def find_key(self, expr: str | bytes, offset: int = 0) -> tuple[str, int] | tuple[None, None]:
        """Return the first match at or after a position and its position, or (None, None).

        The expression is "next:", "exact:KEY", "prefix:PREFIX" or "regex:PATTERN".
        """
        try:
            key, position = self._pool._find(to_bytes(expr, "the expression"), offset)
        except KeyNotFound:
            return None, None
        return to_text(key), position

    def invoke_ado(
        self, key: _Data, command: _Data, ondemand_size: int = 64, flags: int = 0
    ) -> bytearray | None:
        """Call the plugins, and return the first response if there is one."""
        key, command = _raw(key), _raw(command)
        return _first(self._pool.invoke_ado(key, command, value_size=ondemand_size, flags=flags))

    def invoke_put_ado(self, key: _Data, command: _Data, value: _Data) -> bytearray | None:
        """Put a value, call the plugins, and return the first response if there is one."""
        return _first(self._pool.invoke_put_ado(_raw(key), _raw(command), _raw(value)))

    def close(self) -> None:
        """Close the pool."""
        self._pool.close()


class Session:
    """A connection for scripts that were written for the original MCAS. New code uses connect().

    The transport is chosen by itself, so device, extra and debug are accepted and ignored.
    Credentials come from the environment.
    """

    def __init__(
        self,
        ip: str,
        port: int = 11911,
        device: str | None = None,
        extra: str | None = None,
        debug: int = 0,
    ) -> None:
        is_bare_ipv6 = ip.count(":") > 1 and "[" not in ip
        self._client = connect(f"[{ip}]:{port}" if is_bare_ipv6 else f"{ip}:{port}")

    def create_pool(
        self, name: str | bytes, size: int, objcount: int = 0, create_only: bool = False
    ) -> SessionPool:
        """Create a pool, or open it if it exists and create_only is not set."""
        pool = self._client.create_pool(
            name, size, expected_count=objcount, create_only=create_only
        )
        return SessionPool(pool)

    def open_pool(self, name: str | bytes, readonly: bool = False) -> SessionPool:
        """Open a pool."""
        return SessionPool(self._client.open_pool(name, read_only=readonly))

    def delete_pool(self, name: str | bytes) -> None:
        """Wipe and remove a pool that nobody has open."""
        self._client.delete_pool(name)

    def get_stats(self) -> dict[str, int]:
        """Return the server's counters, such as op_request_count."""
        return self._client.statistics()

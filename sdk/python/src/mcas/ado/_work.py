"""One call, with its callbacks."""

import ctypes
import enum
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mcas._errors import Invalid, KeyNotFound
from mcas._info import PoolInfo
from mcas._text import to_bytes, to_text
from mcas.ado import _abi
from mcas.ado._call import Call, copy, release, unsigned
from mcas.ado._value import Value

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_LAST_NS = (1 << 63) - 1


@dataclass(frozen=True, slots=True, kw_only=True)
class Launch:
    """What a plugin's __init__ is told, if it takes an argument."""

    pool: PoolInfo
    params: Mapping[str, str]
    """The server's ado_params."""
    layer: int
    """The plugin's place in the server's list, from 0."""


class Signal(enum.IntEnum):
    """Which plain call a plugin is being told of. A rename is an erase and a put."""

    NONE = 0
    POST_PUT = 1
    POST_GET = 2
    POST_ERASE = 3


@dataclass(frozen=True, slots=True)
class Reference:
    """A key and its value, for reading."""

    key: bytes
    value: memoryview
    written_ns: int
    """On the scale of time.time_ns."""


def pool_info(info: _abi.PoolInfo) -> PoolInfo:
    """Copy the host's description of a pool."""
    return PoolInfo(
        name=to_text(copy(info.name)),
        size=info.size,
        used=info.used,
        count=info.count,
        backend=info.backend.decode(),
        medium=info.medium.decode(),
        survives=info.survives.decode(),
        fault=info.fault.decode(),
        evict=bool(info.evict),
        partitions=info.partitions,
        replicas=info.replicas,
    )


def _counted(text: str | bytes, name: str = "a key") -> tuple[bytes, int]:
    data = to_bytes(text, name)
    return data, len(data)


def _flags(read_only: bool = False, create_only: bool = False, keep_locked: bool = False) -> int:
    return (
        (_abi.OPEN_READ_ONLY if read_only else 0)
        | (_abi.OPEN_CREATE_ONLY if create_only else 0)
        | (_abi.OPEN_KEEP_LOCKED if keep_locked else 0)
    )


def _period(*ends: int | None) -> list[int]:
    # To the host, 0 is an open end.
    return [0 if end is None else min(max(operator.index(end), 1), _LAST_NS) for end in ends]


class Work:
    """One call, which is a transaction. It ends when do_work returns.

    When every layer has succeeded, all that the call changed becomes durable at once. After an
    exception or a crash, the pool is as it was at the call's start or its last commit. If an
    mcas.Error from a callback is not caught, the caller gets the same class of error.
    """

    __slots__ = ("_call", "_erases_target", "_shown", "key", "new_root", "request", "signal")

    def __init__(self, call: Call, shown: _abi.Work) -> None:
        self._call = call
        self._shown = shown
        self._erases_target = False
        self.key: bytes = copy(shown.key)
        self.request: bytes = copy(shown.request)
        """The caller's message. For a signal it is b"ADO::Signal::post-put" or the like."""
        self.signal: Signal = Signal(shown.signal)
        self.new_root: bool = bool(shown.new_root)
        """Whether this call has created the key."""

    @property
    def value(self) -> Value | None:
        """The key's value. It is None for the empty key, and once erased or unlocked."""
        return self._value(self._current().value)

    @property
    def detached(self) -> Value | None:
        """The pool memory that holds a detached put. It stays allocated until it is freed."""
        return self._value(self._current().detached)

    def _current(self) -> _abi.Work:
        if self._shown.call != self._call.number:
            raise Invalid("the call has ended")
        return self._shown

    def _value(self, handle: int) -> Value | None:
        return Value(self._call, handle) if handle else None

    def _open(self, callback: Callable[..., int], *arguments: object) -> Value:
        return Value(self._call, self._call.ask(callback, *arguments))

    def respond(self, data: "str | Value | ReadableBuffer") -> None:
        """Add a copy of bytes, a Value or an array to the responses. Text goes as UTF-8."""
        if not isinstance(data, str | bytes):
            data = bytes(data) if isinstance(data, Value) else memoryview(data).tobytes()
        self._call.do(self._call.host.respond, *_counted(data, "a response"))

    def erase_target(self) -> None:
        """Erase the call's key once every layer has succeeded."""
        self._current()
        self._erases_target = True

    def create(
        self, key: str | bytes, size: int, *, create_only: bool = False, keep_locked: bool = False
    ) -> Value:
        """Open a key, and first give it size zero bytes if it is missing.

        With create_only, an existing key raises KeyExists.
        """
        flags = _flags(create_only=create_only, keep_locked=keep_locked)
        size = unsigned(size, "a size")
        return self._open(self._call.host.create_key, *_counted(key), size, flags)

    def open(
        self, key: str | bytes, *, read_only: bool = False, keep_locked: bool = False
    ) -> Value:
        """Lock a key until the call ends, or raise KeyNotFound.

        With read_only, clients can still read it. With keep_locked, the lock lasts until unlock or
        the host's end.
        """
        flags = _flags(read_only=read_only, keep_locked=keep_locked)
        return self._open(self._call.host.open_key, *_counted(key), flags)

    def erase(self, key: str | bytes) -> None:
        """Remove a key, or raise KeyNotFound."""
        self._call.do(self._call.host.erase_key, *_counted(key))

    def unlock(self, key: str | bytes) -> None:
        """End the use of a key's Value. If that has changed, the lock lasts until a commit."""
        self._call.do(self._call.host.unlock_key, *_counted(key))

    def allocate(self, size: int) -> Value:
        """Return size zero bytes of pool memory, which belong to no key. Keep their id."""
        return self._open(self._call.host.allocate_memory, unsigned(size, "a size"))

    def open_memory(
        self, memory_id: int, *, read_only: bool = False, keep_locked: bool = False
    ) -> Value:
        """Return allocated memory, or raise KeyNotFound."""
        flags = _flags(read_only=read_only, keep_locked=keep_locked)
        return self._open(self._call.host.open_memory, unsigned(memory_id, "an id"), flags)

    def free(self, memory_id: int) -> None:
        """Release allocated memory, or raise KeyNotFound."""
        self._call.do(self._call.host.free_memory, unsigned(memory_id, "an id"))

    def iterate(
        self,
        visit: Callable[[Reference], bool | None],
        *,
        from_ns: int | None = None,
        to_ns: int | None = None,
    ) -> None:
        """Call visit for each committed key that was last written in the period, in no order.

        It stops if visit returns False. Each Reference's value lasts only for its visit. A key that
        exists throughout comes once, or twice if the table shrinks meanwhile.
        """
        raised: list[BaseException] = []

        def visitor(_: object, lent: Any) -> bool:
            try:
                reference = self._reference(lent[0])
                stop = visit(reference) is False
                release(reference.value)
            except BaseException as error:  # It cannot pass through the host.
                raised.append(error)
                return True
            return stop

        period = _period(from_ns, to_ns)
        self._call.do(self._call.host.iterate, *period, _abi.Visitor(visitor), None)
        if raised:
            raise raised.pop()

    def references(
        self, *, from_ns: int | None = None, to_ns: int | None = None
    ) -> list[Reference]:
        """Return all that iterate would visit. They last until the call ends."""
        first = ctypes.POINTER(_abi.Reference)()
        count = self._call.ask(self._call.host.get_references, *_period(from_ns, to_ns), first)
        return [self._reference(first[i]) for i in range(count)]

    def _reference(self, lent: _abi.Reference) -> Reference:
        return Reference(copy(lent.key), self._call.lend(lent.value), lent.written_ns)

    def find(self, expression: str | bytes, position: int = 0) -> tuple[bytes, int] | None:
        """Return the first committed key that matches at or after position, and its position.

        An expression is "next:", "exact:KEY", "prefix:PREFIX" or "regex:PATTERN".
        """
        key, text = _abi.Bytes(), _counted(expression, "an expression")
        position = unsigned(position, "a position")
        try:
            found = self._call.ask(self._call.host.find_key, *text, position, key)
        except KeyNotFound:
            return None
        return copy(key), found

    def pool_info(self) -> PoolInfo:
        """Describe the pool."""
        info = ctypes.POINTER(_abi.PoolInfo)()
        self._call.do(self._call.host.get_pool_info, info)
        return pool_info(info[0])

    def commit(self) -> None:
        """Make the changes so far durable. If it fails, so does the call.

        That is one step for up to 128 keys, 16 large values that are edited and 192 KiB of names.
        More go in several steps, also at the call's end.
        """
        self._call.do(self._call.host.commit)

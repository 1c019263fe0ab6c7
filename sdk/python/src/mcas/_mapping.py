"""The methods of a mapping, made of a pool's own calls, for a pool that others also change."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import ItemsView, Iterable, Iterator, KeysView, MutableMapping, ValuesView
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

from mcas import _native
from mcas._errors import KeyExists, KeyNotFound

if TYPE_CHECKING:
    from mcas._native import _Data, _Key, _Pairs

    _Mapping = MutableMapping[bytes, bytes]
else:
    _Mapping = object

_T = TypeVar("_T")

PAGE_KEYS = 4096
_BATCH_ITEMS = 1024
_REQUIRED: Any = object()


def _batches(items: Iterable[_T]) -> Iterator[list[_T]]:
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, _BATCH_ITEMS)):
        yield batch


class _Items(ItemsView[bytes, bytes]):
    _mapping: MutableMapping[bytes, bytes]

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        for key in self._mapping:
            if (value := self._mapping.get(key, None)) is not None:
                yield key, value


class _Values(ValuesView[bytes]):
    _mapping: MutableMapping[bytes, bytes]

    def __iter__(self) -> Iterator[bytes]:
        return (value for _, value in self._mapping.items())

    def __contains__(self, value: object) -> bool:
        return any(value == stored for stored in self)


@MutableMapping.register
class PoolMapping(_native.Pool, _Mapping):  # type: ignore[misc]  # A miss of get(key) raises.
    """It does not inherit Mapping's methods, whose == would fetch two whole pools."""

    __slots__ = ()
    __reversed__ = None

    def __iter__(self) -> Iterator[bytes]:
        return self._keys(b"next:", b"")

    def _keys(self, expression: bytes, start: bytes, limit: int = PAGE_KEYS) -> Iterator[bytes]:
        # The first page is fetched now, so that a bad search raises where it was written.
        return self._keys_from(expression, limit, *self._scan(expression, start, limit))

    def _keys_from(
        self, expression: bytes, limit: int, keys: list[bytes], more: bytes | None
    ) -> Iterator[bytes]:
        yield from keys
        while more is not None:
            keys, more = self._scan(expression, more, limit)
            yield from keys

    def keys(self) -> KeysView[bytes]:
        """Return a view of the keys, in order."""
        return KeysView(self)

    def items(self) -> ItemsView[bytes, bytes]:
        """Return a view of the keys and values. It passes over a key that is erased meanwhile."""
        return _Items(self)

    def values(self) -> ValuesView[bytes]:
        """Return a view of the values, in the order of their keys."""
        return _Values(self)

    @overload
    def pop(self, key: _Data, /) -> bytes: ...
    @overload
    def pop(self, key: _Data, default: _T, /) -> bytes | _T: ...
    def pop(self, key: _Data, default: object = _REQUIRED, /) -> object:
        """Get and then erase a key. A put between the two steps is lost."""
        try:
            value = self.get(key)
            self.erase(key)
        except KeyNotFound:
            if default is _REQUIRED:
                raise
            return default
        return value

    def popitem(self) -> tuple[bytes, bytes]:
        """Pop the first key, and return it with its value."""
        for key in self._keys(b"next:", b"", limit=1):
            if (value := self.pop(key, None)) is not None:
                return key, value
        raise KeyNotFound("the pool is empty")

    def setdefault(self, key: _Data, default: _Data, /) -> bytes:
        """Store default unless the key has a value, in one step, and return the key's value."""
        while (value := self.get(key, None)) is None:
            with contextlib.suppress(KeyExists):
                self.put(key, default, overwrite=False)
        return value

    def update(self, items: _Pairs[_Key] = (), /, **named: _Data) -> None:  # type: ignore[override]
        """Store a mapping or pairs of any number, in batches."""
        pairs = items.items() if hasattr(items, "items") else items
        for batch in _batches(itertools.chain(pairs, named.items())):
            self.put_many(cast("list[tuple[_Data, _Data]]", batch))

    def clear(self) -> None:
        """Erase every key, in batches."""
        for batch in _batches(self):
            self.erase_many(batch)

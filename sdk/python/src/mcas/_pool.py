"""An open pool. The calls that must be quick are inherited from the extension."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar, overload

from mcas import _native, _tensors
from mcas._errors import Canceled, Invalid, TensorMismatch
from mcas._info import Attribute, KeyInfo, PoolInfo, TensorInfo, from_fields
from mcas._mapping import PoolMapping
from mcas._text import to_bytes, to_text
from mcas._view import Lending

if TYPE_CHECKING:
    from mcas._native import _Data
    from mcas._tensors import Tensor

_Out = TypeVar("_Out", bound="Tensor")

RESHAPES_FOLLOWED = 64


class Pool(PoolMapping):
    """A set of keys with its own space, from Client.create_pool or Client.open_pool.

    A key or value is a str, stored as UTF-8, or any buffer. A pool is also a mutable mapping from
    bytes to bytes, in key order. It is safe to share between threads. In a forked child, or after
    unpickling, it opens anew at its first use. It closes when it is dropped.
    """

    __slots__ = ("__weakref__",)

    @property
    def name(self) -> str:
        """The pool's name."""
        return to_text(self._name)

    def info(self) -> PoolInfo:
        """Describe the pool."""
        return from_fields(PoolInfo, self.name, *self._info()[1:])

    def count(self) -> int:
        """Return the number of keys, as len does."""
        return len(self)

    def exists(self, key: _Data, /) -> bool:
        """Return whether key has a value, as `in` does."""
        return key in self

    def stat(self, key: _Data, /) -> KeyInfo:
        """Describe a value without moving it."""
        return from_fields(KeyInfo, *self._stat(key))

    def get_attribute(self, attribute: Attribute, key: _Data = b"", /) -> int:
        """Return one attribute of the key or the pool. info() and stat() give the same by name."""
        return self._get_attribute(Attribute(attribute), key)

    def find(
        self,
        *,
        prefix: str | bytes | None = None,
        regex: str | bytes | None = None,
        start: str | bytes = b"",
    ) -> Iterator[bytes]:
        """Iterate in order over the keys that match and are not below start, a page at a time.

        A regex has RE2 syntax and must match the whole key. A key that exists during the whole
        iteration comes exactly once.
        """
        return self._keys(search_expression(prefix, regex), to_bytes(start, "start"))

    def find_at(
        self,
        position: int,
        /,
        *,
        prefix: str | bytes | None = None,
        regex: str | bytes | None = None,
    ) -> tuple[bytes, int]:
        """Return the first match at or after a position in key order, and its position.

        At the end it raises KeyNotFound.
        """
        return self._find(search_expression(prefix, regex), position)

    @contextlib.contextmanager
    def view(self, key: _Data, /) -> Iterator[memoryview]:
        """Lend a value, as it is now, to a with block. On the same host it is rarely a copy.

        The read-only memoryview is released at the end of the block. An array or slice made from
        it stays valid, and holds on to the value's space until it is dropped. If there is none,
        the end of the block raises Disconnected where a lost server may have changed the bytes.
        """
        view = self._open_view(key)
        lending = Lending(view)
        try:
            yield lending.memory
        finally:
            lending.take_back()
            _end_block(view.release_if_unused, sys.exception())

    def put_tensor(
        self, key: _Data, tensor: Tensor, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a NumPy array or another library's tensor, with its type and shape.

        It may have any layout. On a GPU, one with gaps needs a contiguous() method, as in PyTorch.
        """
        self._put_tensor(key, *_tensors.source(tensor), overwrite, ttl)

    @overload
    def get_tensor(self, key: _Data, /, *, out: None = None) -> _tensors.Array: ...
    @overload
    def get_tensor(self, key: _Data, /, *, out: _Out) -> _Out: ...
    def get_tensor(self, key: _Data, /, *, out: Tensor | None = None) -> Any:
        """Return a stored tensor as a new NumPy array, or fill out in place and return that.

        Unless out has exactly the stored type and shape, it is left alone and TensorMismatch is
        raised. It must be writable, contiguous in row-major order and in native byte order.
        It may be any tensor with DLPack or __cuda_array_interface__, on the CPU or a CUDA GPU.
        """
        if out is not None:
            self._get_tensor(key, *_tensors.destination(out))
            return out
        # A writer may give the key another shape between the look and the read.
        for _ in range(RESHAPES_FOLLOWED):
            array = _tensors.allocate(self.stat_tensor(key))
            with contextlib.suppress(TensorMismatch):
                return self.get_tensor(key, out=array)
        return self.get_tensor(key, out=array)

    def async_put_tensor(
        self, key: _Data, tensor: Tensor, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> _native.Operation[None]:
        """Start put_tensor, and return its Operation."""
        return self._async_put_tensor(key, *_tensors.source(tensor), overwrite, ttl)

    def async_get_tensor(self, key: _Data, /, *, out: _Out) -> _native.Operation[_Out]:
        """Start get_tensor into out, and return its Operation."""
        return self._async_get_tensor(out, key, *_tensors.destination(out))

    def stat_tensor(self, key: _Data, /) -> TensorInfo:
        """Describe a tensor without moving it. Any other value raises TensorMismatch."""
        dtype, shape, nbytes = self._stat_tensor(key)
        return TensorInfo(dtype, tuple(shape), nbytes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        _end_block(self.close, error)

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[_native.Client, bytes, bool, bool]]:
        if self.closed:
            raise Invalid("the pool is closed")
        return self._new, (self._client, self._name, self.read_only, self._verify)

    def __repr__(self) -> str:
        closed = " closed" if self.closed else ""
        return f"<mcas.Pool {self.name!r} at {self._client.address!r}{closed}>"


_native.adopt_pool_methods(Pool)


def close_in_haste(close: Callable[[], None]) -> None:
    """Close something, but give up soon on a server that is silent."""
    with contextlib.suppress(Canceled):
        _native.call_until(bytearray([1]), close)


def _end_block(close: Callable[[], None], error: BaseException | None) -> None:
    if isinstance(error, KeyboardInterrupt):
        close_in_haste(close)
    else:
        close()


def search_expression(prefix: str | bytes | None, regex: str | bytes | None) -> bytes:
    """Return a search in the library's form."""
    if regex is None:
        return b"next:" if prefix is None else b"prefix:" + to_bytes(prefix, "prefix")
    if prefix is not None:
        raise Invalid("give a prefix or a regex, not both")
    return b"regex:" + to_bytes(regex, "regex")

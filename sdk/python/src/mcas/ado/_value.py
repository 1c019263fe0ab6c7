"""A value as a memoryview or a NumPy array."""

from __future__ import annotations

import ctypes
from typing import TYPE_CHECKING, Any

from mcas._optional import require
from mcas.ado import _abi
from mcas.ado._call import Call, unsigned
from mcas.ado._heap import Heap

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray


class Value:
    """A key's value or a piece of pool memory, until do_work returns.

    Its views and arrays are the host's memory, not copies. They end with the call too, and a call
    that keeps one for later fails. Keep bytes(view) or array.copy() instead.
    """

    __slots__ = ("_call", "_handle")

    def __init__(self, call: Call, handle: int) -> None:
        self._call = call
        self._handle = handle

    def __len__(self) -> int:
        return self._call.ask(self._call.host.length, self._handle)

    def __bool__(self) -> bool:
        # An empty value is still there, which `if work.value` asks.
        return True

    def __bytes__(self) -> bytes:
        return bytes(self.read())

    @property
    def id(self) -> int:
        """The number that names pool memory for good. It is 0 for a key's value."""
        return self._call.ask(self._call.host.memory_id, self._handle)

    def read(self, offset: int = 0, length: int | None = None) -> memoryview:
        """Return a read-only view, by default to the end. It need not show later edits."""
        return self._view(offset, length, edit=False)

    def edit(self, offset: int = 0, length: int | None = None) -> memoryview:
        """Return a writable view, or raise ReadOnly.

        A commit looks only at what was asked for, so small ranges keep a change to a large value
        cheap.
        """
        return self._view(offset, length, edit=True)

    def _view(self, offset: int, length: int | None, *, edit: bool) -> memoryview:
        host = self._call.host
        span = unsigned(offset, "an offset"), _length_or_rest(length)
        return self._call.view(host.edit if edit else host.read, self._handle, *span, writable=edit)

    def resize(self, length: int) -> None:
        """Cut the value short or add zeros. Earlier views and arrays are no longer the value."""
        self._call.do(self._call.host.resize, self._handle, unsigned(length, "a length"))

    def array(self, dtype: DTypeLike = "uint8", *, edit: bool = False) -> NDArray[Any]:
        """Return all the bytes as a flat NumPy array, which is writable with edit."""
        return _array(self._view(0, None, edit=edit), dtype)

    def tensor(self, *, edit: bool = False) -> NDArray[Any]:
        """Return what put_tensor stored, with its type and shape, or raise TensorMismatch."""
        info = _abi.TensorInfo(ctypes.sizeof(_abi.TensorInfo))
        offset = self._call.ask(self._call.host.stat_tensor, self._handle, info)
        dtype = info.dtype.decode()
        if dtype.startswith(("bfloat", "float8")):
            require("ml_dtypes", "this array")  # It teaches NumPy these names.
        return _array(self._view(offset, None, edit=edit), dtype).reshape(info.shape[: info.rank])

    def heap(self) -> Heap:
        """Open the ccpm heap in this value, which ends an earlier Heap of it.

        A value of 4096 or more zeros becomes an empty heap. One that is no heap raises Corrupt.
        """
        return Heap(self._call, self._call.ask(self._call.host.heap_open, self._handle))


def _length_or_rest(length: int | None) -> int:
    return _abi.TO_END if length is None else min(unsigned(length, "a length"), _abi.TO_END - 1)


def _array(view: memoryview, dtype: DTypeLike) -> NDArray[Any]:
    array: NDArray[Any] = require("numpy", "this array").frombuffer(view, dtype)
    return array

"""One call's way to the host, and the views of the host's memory that it has lent."""

import contextlib
import ctypes
import gc
import operator
import weakref
from collections.abc import Callable
from typing import Any

from mcas._errors import Invalid, from_status
from mcas.ado import _abi

# ctypes makes a class for each length of array, which is slow. A view is a slice of this one.
_Anywhere = ctypes.c_ubyte * (1 << 48)
_FIRST_SWEEP = 1024


def unsigned(number: int, name: str) -> int:
    """Refuse what ctypes would wrap around in silence."""
    number = operator.index(number)
    if not 0 <= number <= _abi.TO_END:
        raise Invalid(f"{name} cannot be {number}")
    return number


def copy(data: _abi.Bytes) -> bytes:
    """Return the bytes of a key or another short text."""
    return ctypes.string_at(data.data, data.length)


class Call:
    """A launch or a do_work. The host refuses its number once it has ended."""

    def __init__(self, host: _abi.Host, number: int) -> None:
        self.host = host
        self.number = number
        # Each view, and the object that stays alive for as long as anything made from it does.
        self._loans: list[tuple[weakref.ref[memoryview], weakref.ref[Any]]] = []
        self._sweep_at = _FIRST_SWEEP

    def do(self, callback: Callable[..., int], *arguments: object) -> None:
        """Make a callback, and raise its failure."""
        if status := callback(self.number, *arguments):
            raise from_status(status, self.host.last_error(self.number).decode(errors="replace"))

    def ask(self, callback: Callable[..., int], *arguments: object) -> int:
        """Make a callback that gives a number."""
        result = ctypes.c_uint64()
        self.do(callback, *arguments, result)
        return result.value

    def view(self, callback: Callable[..., int], *arguments: object, writable: bool) -> memoryview:
        """Make a callback that gives bytes."""
        data = _abi.Bytes()
        self.do(callback, *arguments, data)
        return self.lend(data, writable=writable)

    def lend(self, data: _abi.Bytes, *, writable: bool = False) -> memoryview:
        """Return a view that ends with the call."""
        source = _Anywhere.from_address(data.data)
        view = memoryview(source).cast("B")[: data.length]
        if not writable:
            view = view.toreadonly()
        if len(self._loans) == self._sweep_at:
            self._loans = [loan for loan in self._loans if loan[1]() is not None]
            self._sweep_at = max(_FIRST_SWEEP, 2 * len(self._loans))
        self._loans.append((weakref.ref(view), weakref.ref(source)))
        return view

    def end(self) -> bool:
        """Release the views. Return False if the plugin has kept something that uses one."""
        loans, self._loans = self._loans, []
        for lent, _ in loans:
            if (view := lent()) is not None:
                release(view)
        # Garbage in a cycle is not kept. The young generations are quick to collect.
        for generation in range(3):
            if all(source() is None for _, source in loans):
                return True
            gc.collect(generation)
        return all(source() is None for _, source in loans)


def release(view: memoryview) -> None:
    """End a view, unless something has borrowed it in turn. Call.end notices that."""
    with contextlib.suppress(BufferError):
        view.release()

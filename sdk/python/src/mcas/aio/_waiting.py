"""The two ways in which a task waits for the library."""

import asyncio
import itertools
import weakref
from collections.abc import Callable
from typing import TypeVar

from mcas import _native
from mcas._pool import close_in_haste

_T = TypeVar("_T")


class _Dispatcher:
    """One event loop's completion queue. It lasts until the loop and its tasks have ended."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._queue = _native.Queue()
        self._tags = itertools.count()
        self._waiters: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self._queue.fileno(), self._deliver)

    def _deliver(self) -> None:
        for tag in self._queue.take():
            waiter = self._waiters.pop(tag, None)
            if waiter is not None and not waiter.done():
                waiter.set_result(None)

    def _completion(self, tag: int) -> asyncio.Future[None]:
        self._waiters[tag] = waiter = self._loop.create_future()
        return waiter

    async def wait(self, operation: _native.Operation[object]) -> None:
        tag = next(self._tags)
        try:
            self._queue.watch(operation, tag)
            await self._completion(tag)
        except asyncio.CancelledError:
            operation._request_cancel()
            if tag in self._waiters:  # Other tasks can run while it lets go of its buffers.
                await self._completion(tag)
            raise
        finally:
            self._waiters.pop(tag, None)


# A dispatcher keeps its loop alive, so the id is not reused while the entry lasts.
_dispatchers: weakref.WeakValueDictionary[int, _Dispatcher] = weakref.WeakValueDictionary()


def _dispatcher() -> _Dispatcher:
    loop = asyncio.get_running_loop()
    dispatcher = _dispatchers.get(id(loop))
    if dispatcher is None:
        dispatcher = _dispatchers[id(loop)] = _Dispatcher(loop)
    return dispatcher


async def finish(operation: _native.Operation[_T]) -> _T:
    """Return an operation's result. However this ends, the operation has ended too."""
    try:
        await _dispatcher().wait(operation)
    except BaseException:  # Also a second cancellation, or the end of a task whose loop closed.
        operation.cancel()
        raise
    return operation.wait()


async def in_thread(call: Callable[[], _T]) -> _T:
    """Make a call that has no asynchronous form in the loop's executor, and end it if canceled."""
    stop = bytearray(1)
    try:
        return await asyncio.to_thread(_native.call_until, stop, call)
    finally:
        stop[0] = 1


async def end_block(close: Callable[[], None], error: BaseException | None) -> None:
    """Close what an `async with` block had. If it was canceled, give up soon on a silent server."""
    if isinstance(error, (asyncio.CancelledError, KeyboardInterrupt)):
        await asyncio.to_thread(close_in_haste, close)
    else:
        await in_thread(close)

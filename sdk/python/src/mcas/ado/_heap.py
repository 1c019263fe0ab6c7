"""ccpm, the crash-consistent heap."""

import contextlib
from collections.abc import Iterator

from mcas._errors import Error
from mcas.ado._call import Call, unsigned


class Heap:
    """A heap inside one value, whose blocks are named by offsets. Value.heap opens it.

    A transaction starts at each open, commit or rollback. Whatever of it reaches the pool before
    its own commit, the next open undoes. After an error, roll back or let the call fail.
    """

    __slots__ = ("_call", "_handle")

    def __init__(self, call: Call, handle: int) -> None:
        self._call = call
        self._handle = handle

    @property
    def root(self) -> int:
        """The block from which the plugin finds all others, or 0 if there is none yet."""
        return self._call.ask(self._call.host.heap_root, self._handle)

    def allocate_root(self, size: int) -> int:
        """Allocate a block and make it the root, or raise Invalid if there is one."""
        call = self._call
        return call.ask(call.host.heap_allocate_root, self._handle, unsigned(size, "a size"))

    def ensure_root(self, size: int) -> int:
        """Return the root, and first allocate it if there is none. A shorter one raises Invalid."""
        call = self._call
        return call.ask(call.host.heap_ensure_root, self._handle, unsigned(size, "a size"))

    def allocate(self, size: int) -> int:
        """Return the offset of size zero bytes, or raise PoolFull."""
        return self._call.ask(self._call.host.heap_allocate, self._handle, unsigned(size, "a size"))

    def free(self, offset: int) -> None:
        """Release a block when the transaction commits."""
        self._call.do(self._call.host.heap_free, self._handle, unsigned(offset, "an offset"))

    def read(self, offset: int, length: int) -> memoryview:
        """Return a read-only view. It need not show later edits."""
        span = unsigned(offset, "an offset"), unsigned(length, "a length")
        return self._call.view(self._call.host.heap_read, self._handle, *span, writable=False)

    def edit(self, offset: int, length: int) -> memoryview:
        """Save a range in the undo log, and return it for writing until the transaction ends."""
        span = unsigned(offset, "an offset"), unsigned(length, "a length")
        return self._call.view(self._call.host.heap_edit, self._handle, *span, writable=True)

    def commit(self) -> None:
        """End the transaction and make it durable, with all else that the call has changed."""
        self._call.do(self._call.host.heap_commit, self._handle)

    def rollback(self) -> None:
        """Undo the transaction's edits, allocations and frees."""
        self._call.do(self._call.host.heap_rollback, self._handle)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit at the end of a with block, or roll back if it raises. These do not nest."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(Error):  # The first error is the one that matters.
                self.rollback()
            raise
        self.commit()

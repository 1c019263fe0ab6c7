"""Lends a view's memory to a with block."""

import contextlib
import sys
import weakref

from mcas import _native


class Lending:
    """The memoryview of one block.

    torch.frombuffer keeps just an address and a reference to the memoryview, and takes no notice of
    its release. So the bytes stay mapped as long as that object lives. The `as` variable lives on
    too, and must not hold on to the value, so only a further reference counts as a borrower.
    """

    def __init__(self, view: _native.View) -> None:
        self._view = view
        self.memory = view.memory()
        self._lender = self.memory.obj
        self._references_after_as = sys.getrefcount(self.memory) + 1

    def take_back(self) -> None:
        """Release the memoryview. The view's own release_if_unused comes next."""
        is_borrowed = sys.getrefcount(self.memory) > self._references_after_as
        kept = self._lender if is_borrowed else self._view
        weakref.finalize(self.memory, id, kept).atexit = False
        with contextlib.suppress(BufferError):
            self.memory.release()
        del self.memory, self._lender

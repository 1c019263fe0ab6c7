"""A file that is open for writing. One put stores it, so it appears whole or not at all."""

import abc
import atexit
import errno
import io
import opcode
import operator
import os
import sys
import traceback
import warnings
import weakref
from typing import TYPE_CHECKING

from fsspec.transaction import Transaction

from mcas.fsspec._spool import Spool
from mcas.fsspec._store import Store, failure

if TYPE_CHECKING:
    from typing_extensions import Buffer

_CALLING_EXIT = bytes([opcode.opmap["WITH_EXCEPT_START"]])
# What follows that in an async with statement, up to where it awaits __aexit__.
_AWAITING = bytes(
    opcode.opmap[name]
    for name in ("GET_AWAITABLE", "EXTENDED_ARG", "LOAD_CONST", "SEND", "CACHE", "YIELD_VALUE")
)


def _ends_a_with_block(error: BaseException) -> bool:
    """Tell whether a with statement is calling __exit__ or __aexit__ for this exception.

    fsspec.open, TextIOWrapper, gzip and pandas all turn that call into a plain close(). An except
    clause that calls close() means to keep the file, so a current exception is not sign enough.
    """
    running = {frame for frame, _ in traceback.walk_stack(sys._getframe())}
    return any(
        frame.f_code.co_code[: frame.f_lasti + 1 : 2].rstrip(_AWAITING).endswith(_CALLING_EXIT)
        for frame, _ in traceback.walk_tb(error.__traceback__)
        if frame in running
    )


class WholeFile(io.BufferedIOBase):
    """A file that is stored only if its writer finishes it."""

    path: str
    mode: str
    _owner: int
    _dropped = False

    def writable(self) -> bool:
        """Return True."""
        return True

    @abc.abstractmethod
    def discard(self) -> None:
        """Close the file and store nothing."""

    @abc.abstractmethod
    def _finish(self) -> None:
        """Close a file that is still open."""

    def close(self) -> None:
        """End the writing, and with autocommit store the file."""
        if self._dropped:
            self._abandon("dropped without being closed")
        elif not self.closed:
            self._finish()

    def _abandon(self, reason: str) -> None:
        if not self.closed:
            self.discard()
            if os.getpid() == self._owner:
                words = f"not stored, because {reason}: {self.path}"
                warnings.warn(words, RuntimeWarning, stacklevel=1)

    def _dealloc_warn(self, _: object) -> None:
        """Note that a text or buffer layer was dropped. It calls this, and then close()."""
        self._dropped = True

    def __del__(self) -> None:
        self._dropped = True
        self.close()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # An ExitStack passes on a callback's failure, which close() cannot see.
        if kind is not None and not self.closed:
            self.discard()
        self.close()

    def __repr__(self) -> str:
        return f"<mcas file {self.path!r}, mode {self.mode!r}>"


class Writer(WholeFile):
    """With autocommit, close stores the file. Without, commit does, as in a transaction."""

    def __init__(self, store: Store, path: str, mode: str, autocommit: bool) -> None:
        self.path = path
        self.mode = mode
        self.autocommit = autocommit
        self._store = store
        self._spool: Spool | None = Spool()
        self._position = 0
        self._owner = os.getpid()
        # A file that is opened to report a failure is not cut short by it.
        self._earlier_error = sys.exception()
        _writers.add(self)

    def seekable(self) -> bool:
        """Return True: a format may go back to fill in its header."""
        return True

    def write(self, data: "Buffer", /) -> int:
        """Add bytes to the file. If that fails, the file is discarded."""
        spool = self._open_spool()
        memory = memoryview(data)
        if not memory.nbytes:
            return 0
        memory = memory.cast("B") if memory.c_contiguous else memoryview(memory.tobytes())
        position = spool.size if self.mode == "ab" else self._position
        try:
            spool.write(position, memory)
        except BaseException:
            self.discard()
            raise
        self._position = position + len(memory)
        return len(memory)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        """Move to where the next write goes."""
        origins = {
            os.SEEK_SET: 0,
            os.SEEK_CUR: self._position,
            os.SEEK_END: self._open_spool().size,
        }
        if whence not in origins:
            raise ValueError(f"whence must be 0, 1 or 2, not {whence}")
        position = origins[whence] + operator.index(offset)
        if position < 0:
            raise failure(errno.EINVAL, self.path, "a seek before the start of the file")
        self._position = position
        return position

    def _finish(self) -> None:
        error = sys.exception()
        is_new = error is not self._earlier_error
        if os.getpid() != self._owner or (
            error is not None and is_new and _ends_a_with_block(error)
        ):
            self.discard()
        elif self.autocommit:
            self.commit()
        else:
            io.BufferedIOBase.close(self)

    def commit(self) -> None:
        """Store the file, unless it was stored or discarded before."""
        try:
            if (spool := self._spool) is not None and os.getpid() == self._owner:
                with (
                    spool.content() as content,
                    self._store.at(self.path, write=True, size=spool.size) as (pool, key),
                ):
                    pool.put_direct(key, content, overwrite=self.mode != "xb")
        finally:
            self.discard()

    def discard(self) -> None:
        """Close the file and store nothing."""
        if self._spool is not None:
            self._spool.close()
        self._spool = self._earlier_error = None
        io.BufferedIOBase.close(self)

    def _open_spool(self) -> Spool:
        if self.closed or self._spool is None:
            raise ValueError(f"I/O operation on closed file {self.path!r}")
        if os.getpid() != self._owner:
            raise failure(errno.EBADF, self.path, "only the process that opened it can write it")
        return self._spool


class ClosedFilesOnly(Transaction):
    """A transaction holds on to its files, so one that was dropped half written is still open."""

    def complete(self, commit: bool = True) -> None:
        """Store the files that were closed, or none."""
        try:
            for file in self.files:
                if commit and isinstance(file, Writer):
                    file._abandon("still open when its transaction ended")
        except BaseException:  # The warning may be an error.
            commit = False
            raise
        finally:
            super().complete(commit)


_writers: weakref.WeakSet[Writer] = weakref.WeakSet()


@atexit.register
def _discard_unfinished() -> None:
    """Warn while that still works, and before a library's last clean-up closes a file."""
    unfinished = [writer for writer in _writers if not writer.closed]
    for writer in unfinished:
        writer.discard()
    if paths := [writer.path for writer in unfinished if writer._owner == os.getpid()]:
        words = f"not stored, because still open when the program ended: {', '.join(paths)}"
        warnings.warn(words, RuntimeWarning, stacklevel=1)

"""Where a file's bytes wait until it is complete."""

import contextlib
import io
import mmap
import os
import tempfile
from collections.abc import Iterator

MEMORY_BYTES = 64 << 20
_BUFFER_BYTES = 1 << 20


class Spool:
    """Bytes in memory or, past MEMORY_BYTES, in a nameless file, which no crash can leave behind.

    tempfile.SpooledTemporaryFile would not do: a forked child that exits flushes its copy of the
    buffer into the parent's file.
    """

    def __init__(self) -> None:
        self.size = 0
        self._file: io.FileIO | None = None
        self._pending = bytearray()
        self._pending_at = 0

    def write(self, position: int, data: memoryview) -> None:
        """Place data at position. A gap before it reads as zeros."""
        limit = MEMORY_BYTES if self._file is None else _BUFFER_BYTES
        start = position - self._pending_at
        if start == len(self._pending) and start + len(data) <= limit:
            self._pending += data
        elif 0 <= start <= len(self._pending) and start + len(data) <= limit:
            self._pending[start : start + len(data)] = data
        else:
            self._spill(self._pending_at, self._pending)
            self._spill(position, data)
            self._pending, self._pending_at = bytearray(), position + len(data)
        self.size = max(self.size, position + len(data))

    @contextlib.contextmanager
    def content(self) -> Iterator[bytearray | mmap.mmap]:
        """Lend all the bytes as one buffer."""
        if self._file is None:
            yield self._pending
            return
        self._spill(self._pending_at, self._pending)
        with mmap.mmap(self._file.fileno(), self.size, prot=mmap.PROT_READ) as mapped:
            yield mapped

    def close(self) -> None:
        """Free the memory and the file."""
        self._pending = bytearray()
        if self._file is not None:
            self._file.close()

    def _spill(self, position: int, data: bytearray | memoryview) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            done = 0
            while done < len(data):
                done += os.pwrite(self._file.fileno(), memoryview(data)[done:], position + done)
        except OSError as error:
            words = f"{error.strerror}, in the folder where a large file waits (set TMPDIR)"
            raise OSError(error.errno, words, tempfile.tempdir) from error

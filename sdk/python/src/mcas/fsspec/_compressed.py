"""A compressor that owns the file under it."""

import contextlib
import os
from collections.abc import Callable
from typing import IO, TYPE_CHECKING

from mcas.fsspec._writer import WholeFile, Writer

if TYPE_CHECKING:
    from typing_extensions import Buffer


class Compressed(WholeFile):
    """Closes or discards the Writer with its compressor. fsspec's compressors only drop it."""

    def __init__(self, file: Writer, compress: Callable[..., IO[bytes]]) -> None:
        self._file = file
        self.path, self.mode, self._owner = file.path, file.mode, file._owner
        try:
            self._compressor = compress(file, mode=file.mode[0])
        except BaseException:
            file.discard()
            raise

    @property
    def closed(self) -> bool:
        """Whether the writing has ended."""
        return self._file.closed

    def seekable(self) -> bool:
        """Tell whether the compressor can seek."""
        return self._compressor.seekable()

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        """Move in the plain bytes, if the compressor can."""
        return self._compressor.seek(offset, whence)

    def tell(self) -> int:
        """Return the position in the plain bytes."""
        return self._compressor.tell()

    def write(self, data: "Buffer", /) -> int:
        """Add bytes to the file. If that fails, the file is discarded."""
        if self.closed:
            raise ValueError(f"I/O operation on closed file {self.path!r}")
        memory = memoryview(data)
        try:
            self._compressor.write(memory if memory.c_contiguous else memory.tobytes())
        except BaseException:
            self.discard()
            raise
        return memory.nbytes

    def _finish(self) -> None:
        if os.getpid() != self._owner:
            self.discard()
            return
        try:
            self._compressor.close()
        except BaseException:
            self._file.discard()
            raise
        self._file.close()

    def discard(self) -> None:
        """Close the file and store nothing."""
        self._file.autocommit = False  # Some compressors do close their file.
        try:
            # Left open, it would write its trailer to a closed file when it is dropped.
            with contextlib.suppress(OSError, ValueError):
                self._compressor.close()
        finally:
            self._file.discard()

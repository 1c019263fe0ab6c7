"""A file that is open for reading."""

import errno
import io
import zlib
from typing import TYPE_CHECKING, Any

from fsspec.spec import AbstractBufferedFile, AbstractFileSystem

import mcas
from mcas.fsspec._listing import file_details
from mcas.fsspec._store import Store, failure
from mcas.fsspec._writer import Writer

if TYPE_CHECKING:
    from typing_extensions import Buffer

BLOCK_BYTES = 1 << 20
_DIRECT_BYTES = 128 << 10
_LINE_BYTES = 1 << 10


class Version:
    """A file as it is now, or was at info. It gives those bytes or ESTALE, never later ones."""

    def __init__(self, store: Store, path: str, info: mcas.KeyInfo | None = None) -> None:
        self._store = store
        self._path = path
        if info is None:
            with store.at(path) as (pool, key):
                info = pool.stat(key)
        self.info = info

    def read(self, start: int, end: int) -> bytes:
        """Return the part of a range that lies within the file."""
        size = min(end, self.info.length) - start
        if size <= 0:
            return b""
        # Unlike bytes(bytearray), getvalue does not copy.
        result = io.BytesIO(bytes(size))
        with result.getbuffer() as memory:
            self.read_into(start, memory)
        return result.getvalue()

    def read_into(self, start: int, memory: memoryview) -> None:
        """Fill memory from a range that lies within the file."""
        with self._store.at(self._path, size=len(memory)) as (pool, key):
            try:
                if len(memory) == self.info.length:  # The server verifies only a whole value.
                    pool.get_direct(key, memory)
                else:
                    pool.get_direct_offset(key, start, memory)
            except (mcas.KeyNotFound, mcas.OutOfBounds, mcas.InsufficientBuffer) as error:
                raise self._stale() from error
        self.require_current()

    def is_current(self) -> bool:
        """Tell whether the file is still this version."""
        with self._store.at(self._path) as (pool, key):
            try:
                now = pool.stat(key)
            except mcas.KeyNotFound:
                return False
        then = self.info
        return (now.length, now.crc32, now.written_ns) == (then.length, then.crc32, then.written_ns)

    def require_current(self) -> None:
        """Raise ESTALE if the file has changed."""
        if not self.is_current():
            raise self._stale()

    def _stale(self) -> OSError:
        return failure(errno.ESTALE, self._path, "the file was changed or removed while being read")


class Reader(AbstractBufferedFile):
    """Small reads go through fsspec's cache, and large ones straight to the caller's memory."""

    DEFAULT_BLOCK_SIZE = BLOCK_BYTES
    loc: int
    size: int

    def __init__(
        self,
        fs: AbstractFileSystem,
        path: str,
        version: Version,
        content: bytes | None,
        **options: Any,
    ) -> None:
        self._version = version
        self._content = content
        self._details = file_details(path, version.info)
        if content is not None:
            self._details["size"] = len(content)
        options.pop("size", None)
        # A pickle keeps the options, so the copy goes on with the same version.
        super().__init__(fs, path, "rb", _info=version.info, **options)

    def copy_to(self, target: Writer) -> None:
        """Copy the whole file, or raise EIO if it is damaged.

        The server does not verify the ranges of a large file, and the copy gets a new checksum.
        """
        crc32 = 0
        while block := self.read(self.fs.blocksize):
            crc32 = zlib.crc32(block, crc32)
            target.write(block)
        if crc32 == self._version.info.crc32:
            return
        # A small file is read in one call, which may have met a later version.
        if self._content is None or self._version.is_current():
            raise failure(errno.EIO, self.path, "the file fails its checksum")

    def _fetch_range(self, start: int, end: int) -> bytes:
        if self._content is not None:
            return self._content[start:end]
        return self._version.read(start, end)

    def _direct_size(self, wanted: int) -> int:
        """Return how much to read past the cache, which is 0 if the cache should serve."""
        # Any other cache was chosen by the caller, and may be meant to keep what is read.
        if self.closed or self._content is not None or self.cache.name not in ("readahead", "none"):
            return 0
        size = min(wanted, self.size - self.loc)
        return size if size >= _DIRECT_BYTES else 0

    def read(self, length: int | None = -1) -> bytes:
        """Return up to length bytes, or all the rest."""
        left = max(self.size - self.loc, 0)
        wanted = left if length is None or length < 0 else min(int(length), left)
        if not (size := self._direct_size(wanted)):
            cached: bytes = super().read(wanted)
            return cached
        data = self._version.read(self.loc, self.loc + size)
        self.loc += size
        return data

    read1 = read

    def readinto(self, b: "Buffer") -> int:
        """Fill a buffer as far as the file goes, and return the count."""
        memory = memoryview(b)
        if not memory.nbytes:
            return len(self.read(0))
        memory = memory.cast("B")
        if not (size := self._direct_size(len(memory))):
            return int(super().readinto(memory))
        self._version.read_into(self.loc, memory[:size])
        self.loc += size
        return size

    def readline(self, size: int | None = -1) -> bytes:
        """Return the next line, or its first size bytes. fsspec's own copies a block for each."""
        left = self.size if size is None or size < 0 else size
        parts = []
        while part := self.read(min(left, _LINE_BYTES)):
            line, newline, rest = part.partition(b"\n")
            parts.append(line + newline)
            left -= len(part)
            if newline:
                self.loc -= len(rest)
                break
        return b"".join(parts)

"""The keys of one checkpoint, and the order of writes that keeps it whole.

    PATH/.dcp/data/PART/ITEM.PIECE   A piece of a tensor or object. It never changes.
    PATH/.dcp/open/PART              A ticket, put before the part's data.
    PATH/.dcp/{commit}.SAVE          A record that waits to be committed.
    PATH/.dcp/{commit}               The record of the checkpoint.

A part is what one rank writes in one save. A record is a line of JSON that names the parts, and
then PyTorch's metadata. The braces keep both records in one partition, so that rename works.

A save puts its record, checks its tickets, and renames the record. A sweep erases the tickets, then
the waiting records, and only then looks at what is committed. So a save that a sweep overlaps
either commits in time to be spared, or cannot commit at all.
"""

import contextlib
import json
import time
import uuid
import warnings
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from mcas._errors import (
    Corrupt,
    Disconnected,
    Error,
    KeyExists,
    KeyNotFound,
    Timeout,
    Unreachable,
    VersionMismatch,
)
from mcas._pool import Pool
from mcas._text import to_text
from mcas.torch._batches import repeated

FOLDER = ".dcp"
COMMIT = "{commit}"
FORMAT = 1
# Part of the format. Pieces spread evenly over partitions, and fit the gaps of a used pool.
PIECE_BYTES = 4 << 20

_ERASED_AT_ONCE = 1024
_SERVER_IS_AWAY = (Disconnected, Timeout, Unreachable)


class Record(NamedTuple):
    """What a commit publishes."""

    save: str
    saved_ns: int
    parts: list[str]
    metadata: bytes

    def encode(self) -> bytes:
        """Return the stored form."""
        head = {"format": FORMAT, "save": self.save, "saved_ns": self.saved_ns, "parts": self.parts}
        return json.dumps(head).encode() + b"\n" + self.metadata


def decode(value: bytes, url: str) -> Record:
    """Parse a record, or raise Corrupt or VersionMismatch."""
    line, _, metadata = value.partition(b"\n")
    try:
        head = json.loads(line)
    except (ValueError, RecursionError):
        head = None
    match head:
        case {"format": int(version)} if version != FORMAT:
            raise VersionMismatch(f"{url} has format {version}, and this release reads {FORMAT}")
        case {"format": int(), "save": str(save), "saved_ns": int(ns), "parts": list(parts)}:
            if all(isinstance(part, str) for part in parts):
                return Record(save, ns, parts, metadata)
    raise Corrupt(f"the record of the checkpoint {url} is damaged")


def new_id() -> str:
    """Return a name that no other save has, however the program seeds its generators."""
    return uuid.uuid4().hex


def pieces(start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Yield each piece that a range of an item touches: its number, and its share of the range."""
    while start < stop:
        number = start // PIECE_BYTES
        end = min(stop, (number + 1) * PIECE_BYTES)
        yield number, start, end
        start = end


class Store:
    """One path in a pool."""

    def __init__(self, pool: Pool, path: str, url: str) -> None:
        self.pool, self.url = pool, url
        self.folder = f"{path}/" if path else ""
        self._root = f"{self.folder}{FOLDER}/"
        self._committed = self._root + COMMIT

    def piece_key(self, part: str, item: int, piece: int) -> str:
        """Return where a piece lies."""
        return f"{self._root}data/{part}/{item}.{piece}"

    def record(self) -> Record | None:
        """Return what is committed."""
        value = self.pool.get(self._committed, None)
        return None if value is None else decode(value, self.url)

    def refuse_existing(self) -> None:
        """Raise KeyExists if there is a checkpoint."""
        if self._committed.encode() in self.pool:
            raise KeyExists(f"the checkpoint {self.url} exists, and overwrite is False")

    @contextlib.contextmanager
    def new_part(self) -> Iterator[str]:
        """Give a part to a with block, and take its data back if the block fails."""
        part = new_id()
        try:
            repeated(lambda: self.pool.put(self._ticket(part), b""))
            yield part
        except _SERVER_IS_AWAY:
            raise
        except Exception:
            with contextlib.suppress(Error):  # The first failure is the one to report.
                self._discard([part])
            raise

    def commit(self, save: str, parts: Collection[str], metadata: bytes, overwrite: bool) -> None:
        """Make the parts the checkpoint, in one step, and free the one before."""
        record = Record(save, time.time_ns(), sorted(parts), metadata)
        waiting = f"{self._committed}.{save}"
        previous = self.record()
        try:
            self._publish(record, waiting, overwrite)
        except _SERVER_IS_AWAY:
            raise
        except Error:
            # Once this key is gone, no rename that is still on its way can apply.
            self._erase([waiting])
            # A repeated rename fails if the first one worked.
            if (now := self.record()) != record:
                self._discard(set(parts).difference(now.parts if now else []))
                raise
        try:
            self._erase(map(self._ticket, parts))
            self._discard(previous.parts if previous else [])
        except Error as error:
            message = f"{self.url} is saved, but the old checkpoint is not yet freed: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def sweep(self) -> None:
        """Make unfinished saves fail, and erase all data but the checkpoint's."""
        self.record()  # If this release cannot read it, nothing here is known to be a leftover.
        data = self._data()
        self._erase(self.pool.find(prefix=self._ticket("")))
        self._erase(self.pool.find(prefix=f"{self._committed}."))
        record = self.record()
        kept = set(record.parts if record else [])
        self._erase(key for key, part in data.items() if part not in kept)

    def delete(self) -> bool:
        """Erase the checkpoint and all leftovers. Return whether there was a checkpoint."""
        existed = self._committed.encode() in self.pool
        self._erase([self._committed])
        self.sweep()
        return existed

    def _publish(self, record: Record, waiting: str, overwrite: bool) -> None:
        overtaken = KeyNotFound(
            f"the save to {self.url} lost its data before it could commit: another save, reclaim "
            "or delete_checkpoint began there, or the ranks gave different URLs"
        )
        repeated(lambda: self.pool.put(waiting, record.encode()))
        if not all(self.pool.exists_many(map(self._ticket, record.parts))):
            raise overtaken
        try:
            repeated(lambda: self.pool.rename(waiting, self._committed, overwrite=overwrite))
        except KeyNotFound:
            raise overtaken from None
        except KeyExists:
            self.refuse_existing()
            raise

    def _ticket(self, part: str) -> str:
        return f"{self._root}open/{part}"

    def _discard(self, parts: Collection[str]) -> None:
        if doomed := set(parts):
            self._erase(key for key, part in self._data().items() if part in doomed)
            self._erase(map(self._ticket, doomed))

    def _data(self) -> dict[bytes, str]:
        """Return the key of every piece, with its part."""
        keys = self.pool.find(prefix=f"{self._root}data/")
        return {key: to_text(key.rsplit(b"/", 2)[1]) for key in keys}

    def _erase(self, keys: Iterable[str | bytes]) -> None:
        listed = list(keys)
        for first in range(0, len(listed), _ERASED_AT_ONCE):
            repeated(partial(self.pool.erase_many, listed[first : first + _ERASED_AT_ONCE]))

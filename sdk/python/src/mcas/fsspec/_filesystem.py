"""The file system's operations."""

import collections
import contextlib
import dataclasses
import datetime
import errno
import functools
import glob
import itertools
import mmap
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.compression import compr
from fsspec.core import get_compression
from fsspec.spec import AbstractFileSystem, _Cached

import mcas
from mcas.fsspec import _paths
from mcas.fsspec._compressed import Compressed
from mcas.fsspec._listing import Details, directory_details, entries, file_details, has_keys
from mcas.fsspec._reader import BLOCK_BYTES, Reader, Version
from mcas.fsspec._spool import MEMORY_BYTES
from mcas.fsspec._store import Store, failure
from mcas.fsspec._writer import ClosedFilesOnly, Writer

_REWRITES_FOLLOWED = 64
_KEYS_PER_ERASE = 4096
_COMPRESSORS: Mapping[Any, Any] = compr
_WRITING = ("wb", "xb", "ab")


class _CachedByCredentials(_Cached):
    """fsspec shares instances by the repr of their options, and Credentials hides its token."""

    def __call__(cls, *args: Any, **options: Any) -> Any:
        if isinstance(options.get("credentials"), mcas.Credentials):
            options["credentials"] = dataclasses.asdict(options["credentials"])
        return super().__call__(*args, **options)


class MCASFileSystem(AbstractFileSystem, metaclass=_CachedByCredentials):
    """The pools at an address, as files with the paths "pool/key".

    The address is as for mcas.connect, and defaults to MCAS_SERVER. The timeout, in seconds, bounds
    each call, and counts anew for each 64 MiB. credentials may also be a dict of their fields. With
    pool_size, a write to a missing pool creates it with that many bytes. With verify, the server
    checks every read against the file's checksum.
    """

    protocol = "mcas"
    transaction_type = ClosedFilesOnly

    def __init__(
        self,
        address: str | Sequence[str] | None = None,
        *,
        timeout: float = 30,
        credentials: mcas.Credentials | Mapping[str, Any] | None = None,
        pool_size: int | None = None,
        verify: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        if not (address := os.environ.get("MCAS_SERVER") if address is None else address):
            raise ValueError("name the server in the URL, the option address or MCAS_SERVER")
        if isinstance(credentials, Mapping):
            credentials = mcas.Credentials(**credentials)
        self._address = address if isinstance(address, str) else ",".join(address)
        # fsspec's settings from the environment are strings.
        size = None if pool_size is None else int(pool_size)
        verify = str(verify).lower() not in ("false", "no", "off", "0", "", "none")
        self._store = Store(self._address, float(timeout), credentials, size, verify)
        # The class's method cannot tell that a URL names another server.
        vars(self)["_strip_protocol"] = functools.partial(_paths.strip, self._address)

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        return _paths.strip(None, path)

    @staticmethod
    def _get_kwargs_from_urls(path: str) -> dict[str, str]:
        address, _ = _paths.split_url(path)
        return {"address": address} if address else {}

    def unstrip_protocol(self, name: str) -> str:
        """Return a path's URL."""
        addresses = ",".join(_paths.hosts(self._address))
        return f"{_paths.SCHEME}{addresses}/{self._strip_protocol(name)}"

    # Looking

    def info(self, path: str, **_: Any) -> Details:
        """Return name, type and size, and for a file also mtime and crc32."""
        if not (path := self._strip_protocol(path)):
            return directory_details(path)
        with self._store.at(path) as (pool, key):
            if key:
                with contextlib.suppress(mcas.KeyNotFound):
                    return file_details(path, pool.stat(key))
                if not has_keys(pool, _paths.prefix_of(key)):
                    raise failure(errno.ENOENT, path)
        return directory_details(path)

    def _type(self, path: str) -> str | None:
        """Unlike fsspec's own tests for a path, this does not take a lost server for a miss."""
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None

    def exists(self, path: str, **_: Any) -> bool:
        """Tell whether a file or directory is there."""
        return self._type(path) is not None

    def isfile(self, path: str) -> bool:
        """Tell whether a file is there."""
        path = self._strip_protocol(path)
        if "/" in path:
            with contextlib.suppress(FileNotFoundError), self._store.at(path) as (pool, key):
                return key in pool
        return False

    def isdir(self, path: str) -> bool:
        """Tell whether a directory is there."""
        return self._type(path) == "directory"

    def modified(self, path: str) -> datetime.datetime:
        """Return when a file was last written."""
        with self._reading(path) as path:
            seconds = Version(self._store, path).info.written_ns / 1e9
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC)

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        """List a directory. The root holds the pools."""
        path = self._strip_protocol(path)
        found = list(self._below(path, 1, detail))
        if not found and (own := self.info(path))["type"] == "file":
            found = [own]
        found.sort(key=lambda entry: entry["name"])
        return found if detail else list(dict.fromkeys(entry["name"] for entry in found))

    def find(
        self,
        path: str,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **_: Any,
    ) -> Any:
        """List everything below path, with one search instead of one for each directory."""
        if maxdepth is not None and maxdepth < 1:
            raise ValueError("maxdepth must be at least 1")
        path = self._strip_protocol(path)
        found: dict[str, Details] = {}
        with contextlib.suppress(FileNotFoundError):
            own = [self.info(path)] if path else []
            for entry in itertools.chain(own, self._below(path, maxdepth, detail)):
                if entry["type"] == "file":
                    found[entry["name"]] = entry
                elif withdirs:
                    found.setdefault(entry["name"], entry)
        return dict(sorted(found.items())) if detail else sorted(found)

    def _below(self, path: str, depth: int | None, detail: bool) -> Iterator[Details]:
        if not path:
            for name in self._store.pool_names():
                yield directory_details(name)
                if depth != 1:
                    yield from self._below(name, depth and depth - 1, detail)
            return
        with self._store.at(path) as (pool, directory):
            for key, is_directory in entries(pool, _paths.prefix_of(directory), depth):
                name = _paths.join(pool.name, key)
                if is_directory:
                    yield directory_details(name)
                elif not detail:
                    yield {"name": name, "type": "file"}
                else:
                    with contextlib.suppress(mcas.KeyNotFound):  # It was erased meanwhile.
                        yield file_details(name, pool.stat(key))

    # Reading and writing

    def _file_path(self, path: str) -> str:
        path = str(self._strip_protocol(path))
        if "/" not in path:
            raise failure(errno.EISDIR, path, "a file's path is pool/key")
        return path

    @contextlib.contextmanager
    def _reading(self, path: str) -> Iterator[str]:
        path = self._file_path(path)
        try:
            yield path
        except FileNotFoundError:
            # A miss stays one if the search fails, as it does when a cache has lost a shard.
            is_directory = False
            with contextlib.suppress(OSError):
                is_directory = self.isdir(path)
            if is_directory:
                raise failure(errno.EISDIR, path) from None
            raise

    def open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: dict[str, Any] | None = None,
        compression: str | None = None,
        **options: Any,
    ) -> Any:
        """Open a file. Closing a text or compression layer closes the file under it."""
        compression = get_compression(self._strip_protocol(path), compression)
        # For text, fsspec calls this method again with the binary mode.
        if compression is None or mode not in _WRITING:
            return super().open(path, mode, block_size, cache_options, compression, **options)
        file = super().open(path, mode, block_size, cache_options, **options)
        return Compressed(file, _COMPRESSORS[compression])

    def _open(
        self,
        path: str,
        mode: str = "rb",
        block_size: int | None = None,
        autocommit: bool = True,
        cache_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> Reader | Writer:
        if mode in _WRITING:
            return self._writer(self._file_path(path), mode, autocommit)
        if mode != "rb":
            raise NotImplementedError(f"the mode must be r, w, x or a, not {mode!r}")
        unpickled, content = options.pop("_info", None), None
        with self._reading(path) as path:
            version = Version(self._store, path, unpickled)
            if unpickled is None and version.info.length <= BLOCK_BYTES:
                with self._store.at(path) as (pool, key):
                    content = pool.get(key)
        options.update(block_size=block_size, cache_options=cache_options)
        return Reader(self, path, version, content, **options)

    def _writer(self, path: str, mode: str, autocommit: bool) -> Writer:
        # What is sure to fail does so now, and not after all the writing.
        with self._store.at(path, write=True, create=True) as (pool, key):
            exists = mode != "wb" and key in pool
        if exists and mode == "xb":
            raise failure(errno.EEXIST, path)
        writer = Writer(self._store, path, mode, autocommit)
        if exists and mode == "ab":
            try:
                with self.open(path) as reader:
                    reader.copy_to(writer)
            except BaseException:
                writer.discard()
                raise
        return writer

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **_: Any
    ) -> bytes:
        """Return a file, or the range that a slice with these bounds would. It is one version's."""
        with self._reading(path) as path:
            for remaining in reversed(range(_REWRITES_FOLLOWED)):
                version = Version(self._store, path)
                if not start and end is None:
                    with self._store.at(path, size=version.info.length) as (pool, key):
                        return pool.get(key)
                try:
                    return version.read(*slice(start, end).indices(version.info.length)[:2])
                except OSError as error:
                    if error.errno != errno.ESTALE or not remaining:
                        raise
        raise AssertionError("the last try returns or raises")

    def pipe_file(self, path: str, value: Any, mode: str = "overwrite", **_: Any) -> None:
        """Store a file straight from a buffer. With mode="create" it must not exist."""
        path = self._file_path(path)
        if self._intrans:
            with self.open(path, "xb" if mode == "create" else "wb") as file:
                file.write(value)
            return
        size = memoryview(value).nbytes
        with self._store.at(path, write=True, create=True, size=size) as (pool, key):
            pool.put_direct(key, value, overwrite=mode != "create")

    def put_file(
        self,
        lpath: str,
        rpath: str,
        callback: Callback = DEFAULT_CALLBACK,
        mode: str = "overwrite",
        **_: Any,
    ) -> None:
        """Store a local file. A large one is mapped, so it needs no temporary copy."""
        if Path(lpath).is_dir():
            self.makedirs(rpath, exist_ok=True)
            return
        with Path(lpath).open("rb") as local:
            size = os.fstat(local.fileno()).st_size
            callback.set_size(size)
            if size > MEMORY_BYTES:
                with mmap.mmap(local.fileno(), size, prot=mmap.PROT_READ) as mapped:
                    self.pipe_file(rpath, mapped, mode)
            else:
                with self.open(rpath, "xb" if mode == "create" else "wb") as file:
                    shutil.copyfileobj(local, file, self.blocksize)
            callback.relative_update(size)

    # Directories

    def mkdir(self, path: str, create_parents: bool = True, **_: Any) -> None:
        """Make a directory that exists even while it is empty."""
        if not create_parents and not self.isdir(self._parent(path)):
            raise failure(errno.ENOENT, self._parent(path))
        self.makedirs(path)

    def makedirs(self, path: str, exist_ok: bool = False) -> None:
        """Make a directory. Its parents exist because it does."""
        path = self._strip_protocol(path)
        if not exist_ok and self.exists(path):
            raise failure(errno.EEXIST, path)
        if not path:
            return
        with self._store.at(path, write=True, create=True) as (pool, key):
            if not key or _paths.prefix_of(key) in pool:
                return
            parents = [key[:end] for end, byte in enumerate(key) if byte == ord("/")]
            is_file, *parents_are_files = pool.exists_many([key, *parents])
            if is_file or any(parents_are_files):
                raise failure(errno.EEXIST if is_file else errno.ENOTDIR, path)
            with contextlib.suppress(mcas.KeyExists):
                pool.put(_paths.prefix_of(key), b"", overwrite=False)

    def rmdir(self, path: str) -> None:
        """Remove an empty directory. A pool stays."""
        path = self._strip_protocol(path)
        if self.info(path)["type"] != "directory":
            raise failure(errno.ENOTDIR, path)
        if next(self._below(path, 1, False), None):
            raise failure(errno.ENOTEMPTY, path)
        self._unmark(path)

    def _unmark(self, path: str) -> bool:
        """Erase a directory's own key, and tell whether it had one."""
        if "/" not in path:
            return False
        with self._store.at(path, write=True) as (pool, key):
            return pool.erase_many([_paths.prefix_of(key)])[0]

    # Removing, copying and moving

    def rm_file(self, path: str) -> None:
        """Remove one file."""
        with self._reading(path) as path, self._store.at(path, write=True) as (pool, key):
            pool.erase(key)

    def rm(self, path: Any, recursive: bool = False, maxdepth: int | None = None) -> None:
        """Remove files, or with recursive directories too. A pool is emptied, and stays."""
        given = self._strip_protocol(path if isinstance(path, list) else [path])
        if "" in given:
            raise failure(errno.EPERM, "/", "name the pools that are to be emptied")
        if not given:
            return
        if recursive and maxdepth is None:
            tree = None
            for one in sorted(self.expand_path(given), key=lambda one: one.split("/")):
                if tree is None or not one.startswith(f"{tree}/"):
                    self._remove_tree(tree := one)
            return
        # Parents come first, since a directory may vanish with its last file.
        for one in self.expand_path(given, recursive=recursive, maxdepth=maxdepth):
            if recursive and self.isdir(one):
                self._unmark(one)
            else:
                self.rm_file(one)

    def _remove_tree(self, path: str) -> None:
        with self._store.at(path, write=True) as (pool, key):
            found = not key or pool.erase_many([key])[0]
            keys = pool.find(prefix=_paths.prefix_of(key))
            while batch := list(itertools.islice(keys, _KEYS_PER_ERASE)):
                pool.erase_many(batch)
                found = True
        if not found:
            raise failure(errno.ENOENT, path)

    def cp_file(self, path1: str, path2: str, **options: Any) -> None:
        """Copy one file, through this process."""
        path1, path2 = self._strip_protocol([path1, path2])
        if (plan := options.get("_plan")) is not None:
            plan.append((path1, path2))
        elif self.isdir(path1):
            self.makedirs(path2, exist_ok=True)
        else:
            with self.open(path1) as source, self.open(path2, "wb") as target:
                source.copy_to(target)

    def copy(
        self,
        path1: Any,
        path2: Any,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        """Copy files or directories."""
        plan = self._plan(path1, path2, recursive, maxdepth)
        sources, targets = [old for old, _ in plan], [new for _, new in plan]
        super().copy(sources, targets, recursive, maxdepth, on_error, **options)

    def _plan(
        self, path1: Any, path2: Any, recursive: bool, maxdepth: int | None
    ) -> list[tuple[str, str]]:
        """Return each source with its target, in an order that overwrites no source too early."""
        # fsspec's rules for what goes where are only to be had by calling copy.
        plan: list[tuple[str, str]] = []
        super().copy(path1, path2, recursive, maxdepth, on_error="raise", _plan=plan)
        if not isinstance(path2, list):
            # When a tree goes up, a file must leave before a deeper one takes its name.
            plan.sort(key=lambda step: len(step[0]))
        turns = {old: turn for turn, (old, _) in enumerate(plan)}
        for turn, (old, new) in enumerate(plan):
            if old != new and turns.get(new, turn) > turn:
                raise failure(errno.EINVAL, new, f"it is a source, and {old} would overwrite it")
        return plan

    def mv(
        self, path1: Any, path2: Any, recursive: bool = False, maxdepth: int | None = None, **_: Any
    ) -> None:
        """Move files or directories. Within a partition, each file moves in one step."""
        path1, path2 = (p if isinstance(p, list) else os.fspath(p) for p in (path1, path2))
        source, target = self._strip_protocol([path1, path2])
        if isinstance(source, list):
            for one in filter(self.isdir, source):
                raise failure(errno.EISDIR, one, "a list can hold only files")
        elif not glob.has_magic(source) and self.info(source)["type"] == "directory":
            if target == source:
                return
            if not source or (isinstance(target, str) and target.startswith(f"{source}/")):
                raise failure(errno.EINVAL, source, "a directory cannot move into itself")
            recursive = True
        plan = self._plan(path1, path2, recursive, maxdepth)
        for new, count in collections.Counter(new for _, new in plan).items():
            if count > 1:
                raise failure(errno.EEXIST, new, "two of the paths would get the same name")
        for old, new in plan:
            if old != new:
                self._move(old, new)

    def _move(self, source: str, target: str) -> None:
        if not self.isfile(source):
            if not self.isdir(source):
                raise failure(errno.ENOENT, source)
            if not self.ls(source, detail=False):
                self.makedirs(target, exist_ok=True)
            self._unmark(source)
            return
        target_pool, target_key = _paths.split(self._file_path(target))
        with self._store.at(source, write=True) as (pool, key):
            if pool.name == target_pool:
                with contextlib.suppress(mcas.NotSupported):  # They lie in different partitions.
                    pool.rename(key, target_key)
                    return
            version = Version(self._store, source)
            # Even in a transaction, the copy must be stored before the source goes.
            with self.open(source) as reader, self._open(target, "wb") as writer:
                reader.copy_to(writer)
            version.require_current()
            pool.erase(key)

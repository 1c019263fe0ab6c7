"""Directories, as seen in a pool's flat and ordered keys."""

import re
from collections.abc import Iterator
from typing import Any

import mcas

Details = dict[str, Any]

# Extra slashes belong to the name after them, so that a key like "/a" or "a//b" has a place too.
_NAME = re.compile(rb"/*[^/]+")
# A new search costs a page, so it pays only for passing over a large directory.
_KEYS_BEFORE_SKIPPING = 256


def file_details(path: str, info: mcas.KeyInfo) -> Details:
    """Describe a file as fsspec does."""
    mtime = info.written_ns / 1e9
    return {"name": path, "type": "file", "size": info.length, "mtime": mtime, "crc32": info.crc32}


def directory_details(path: str) -> Details:
    """Describe a directory as fsspec does."""
    return {"name": path, "type": "directory", "size": 0}


def has_keys(pool: mcas.Pool, prefix: bytes) -> bool:
    """Tell whether any key starts with prefix."""
    return prefix in pool or next(pool.find(prefix=prefix), None) is not None


def entries(pool: mcas.Pool, prefix: bytes, depth: int | None) -> Iterator[tuple[bytes, bool]]:
    """Yield each key down to depth levels below prefix, and whether it is a directory's."""
    directories: set[bytes] = set()
    keys, passed = pool.find(prefix=prefix), 0
    while (key := next(keys, None)) is not None:
        for level, name in enumerate(_NAME.finditer(key, len(prefix)), 1):
            if name.end() == len(key):
                yield key, False
                break
            directory = key[: name.end()]
            if directory not in directories:
                directories.add(directory)
                passed = 0
                yield directory, True
            if level == depth:
                passed += 1
                if passed == _KEYS_BEFORE_SKIPPING:
                    keys = pool.find(prefix=prefix, start=directory + b"0")  # "0" follows "/".
                break

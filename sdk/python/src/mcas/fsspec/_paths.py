"""URLs, and the paths "pool/key" that the file system works with."""

import os
from typing import Any

from fsspec.utils import stringify_path

from mcas._text import to_bytes, to_text

SCHEME = "mcas://"


def split_url(url: str | os.PathLike[str]) -> tuple[str, str]:
    """Return the addresses, if any, and the path. Nothing is unquoted: ?, # and % are plain."""
    path, addresses = stringify_path(url), ""
    if not isinstance(path, str):
        raise TypeError(f"a path must be a str, not {type(url).__name__}")
    if path.startswith(SCHEME):
        addresses, _, path = path.removeprefix(SCHEME).partition("/")
    return addresses, path.strip("/")


def hosts(addresses: str) -> list[str]:
    """Return each "host:port" of a list with commas, without its transport."""
    return [one.strip().rpartition("://")[2] for one in addresses.split(",")]


def strip(own_addresses: str | None, url: Any) -> Any:
    """Return the path of a URL, or those of a list. Refuse one that names another server."""
    if isinstance(url, list):
        return [strip(own_addresses, one) for one in url]
    addresses, path = split_url(url)
    if addresses and own_addresses and set(hosts(addresses)).isdisjoint(hosts(own_addresses)):
        raise ValueError(f"{url} is not on this file system's server, {own_addresses}")
    return path


def split(path: str) -> tuple[str, bytes]:
    """Return the pool's name and the key."""
    pool, _, key = path.partition("/")
    return pool, to_bytes(key, "a path")


def join(pool: str, key: bytes) -> str:
    """Undo split."""
    return f"{pool}/{to_text(key)}"


def prefix_of(directory: bytes) -> bytes:
    """Return what a directory's keys start with. As a key, it marks a directory made by mkdir."""
    return directory and directory + b"/"

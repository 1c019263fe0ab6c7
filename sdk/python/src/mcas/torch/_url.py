"""A checkpoint's URL, and the connection that it leads to."""

import os
import re
from typing import NamedTuple, TypeAlias

from mcas._client import connect
from mcas._credentials import Credentials
from mcas._errors import Invalid, NotSupported
from mcas._pool import Pool
from mcas.torch._store import FOLDER, Store

CheckpointId: TypeAlias = str | os.PathLike[str]

TIMEOUT_S = 120

_URL = re.compile(r"mcas://([^/]+)/([^/]+)(/.*)?", re.DOTALL)


class Url(NamedTuple):
    """The parts of mcas://address/pool/path. The path has no slash at its ends."""

    address: str
    pool: str
    path: str

    def __str__(self) -> str:
        return f"mcas://{self.address}/{self.pool}/{self.path}".removesuffix("/")


def parse(url: CheckpointId) -> Url:
    """Split a URL, or raise Invalid."""
    text = os.fspath(url)
    if not (match := _URL.fullmatch(text)):
        raise Invalid(f"{text!r} is not of the form mcas://host:port/pool/path")
    names = [name for name in (match[3] or "").split("/") if name]
    path = "/".join(names)
    # In a spread pool a brace would change which keys share a partition.
    if FOLDER in names or "{" in path:
        raise Invalid(f"a checkpoint's path cannot have '{{' or the name {FOLDER!r}: {text!r}")
    return Url(match[1], match[2], path)


def open_pool(
    url: Url, timeout: float, credentials: Credentials | None, read_only: bool, verify: bool = False
) -> Pool:
    """Connect to the pool that a URL names."""
    client = connect(url.address, timeout=timeout, credentials=credentials)
    pool = client.open_pool(url.pool, read_only=read_only, verify=verify)
    if pool.info().evict:
        raise NotSupported(f"{url.pool!r} is a cache pool, which could drop part of a checkpoint")
    return pool


class Endpoint:
    """What a writer and a reader share: a URL that may change, and a connection made on demand."""

    def __init__(
        self,
        checkpoint_id: CheckpointId | None,
        timeout: float,
        credentials: Credentials | None,
        read_only: bool,
        verify: bool = False,
    ) -> None:
        self._url = None if checkpoint_id is None else parse(checkpoint_id)
        self._settings = timeout, credentials, read_only, verify
        self._pool: Pool | None = None

    @property
    def checkpoint_id(self) -> str | None:
        """The URL of the checkpoint."""
        return None if self._url is None else str(self._url)

    def reset(self, checkpoint_id: CheckpointId | None = None) -> None:
        """Turn to another checkpoint. The connection stays if it is in the same pool."""
        if checkpoint_id is not None:
            url = parse(checkpoint_id)
            if self._url is None or (url.address, url.pool) != (self._url.address, self._url.pool):
                self._pool = None
            self._url = url

    @classmethod
    def validate_checkpoint_id(cls, checkpoint_id: CheckpointId) -> bool:
        """Return whether it is a URL that this class takes."""
        try:
            parse(checkpoint_id)
        except Invalid:
            return False
        return True

    def _store(self) -> Store:
        if self._url is None:
            raise Invalid(f"give a checkpoint_id to {type(self).__name__}(), or to save or load")
        if self._pool is None:
            self._pool = open_pool(self._url, *self._settings)
        return Store(self._pool, self._url.path, str(self._url))

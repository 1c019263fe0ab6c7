"""The connection and its open pools, with the errors that file systems raise."""

import contextlib
import errno
import os
from collections.abc import Iterator

import mcas
from mcas.fsspec._paths import split

BYTES_PER_TIMEOUT = 64 << 20

_ERRNO: dict[type[mcas.Error], int] = {
    mcas.Disconnected: errno.ECONNRESET,
    mcas.DiskFull: errno.ENOSPC,
    mcas.Invalid: errno.EINVAL,
    mcas.KeyExists: errno.EEXIST,
    mcas.KeyNotFound: errno.ENOENT,
    mcas.NotSupported: errno.ENOTSUP,
    mcas.PermissionDenied: errno.EACCES,
    mcas.PoolFull: errno.ENOSPC,
    mcas.PoolNotFound: errno.ENOENT,
    mcas.QuotaExceeded: errno.EDQUOT,
    mcas.ReadOnly: errno.EROFS,
    mcas.Timeout: errno.ETIMEDOUT,
    mcas.TooLarge: errno.EINVAL,
    mcas.Unauthenticated: errno.EACCES,
    mcas.Unreachable: errno.ECONNREFUSED,
}


def failure(number: int, path: str, words: str | None = None) -> OSError:
    """Return the subclass of OSError that goes with an errno."""
    return OSError(number, words or os.strerror(number), path)


class Store:
    """It connects at its first use. It has no lock, so a fork cannot leave one held."""

    def __init__(
        self,
        address: str,
        timeout: float,
        credentials: mcas.Credentials | None,
        pool_size: int | None,
        verify: bool,
    ) -> None:
        self._address = address
        self._timeout = timeout
        self._credentials = credentials
        self._pool_size = pool_size
        self._verify = verify
        self._client: mcas.Client | None = None
        self._pools: dict[tuple[str, bool], mcas.Pool] = {}

    def pool_names(self) -> list[str]:
        """Name the pools that a path can reach."""
        with self._as_os_errors(""):
            return [pool.name for pool in self._connected().list_pools() if "/" not in pool.name]

    @contextlib.contextmanager
    def at(
        self, path: str, *, write: bool = False, create: bool = False, size: int = 0
    ) -> Iterator[tuple[mcas.Pool, bytes]]:
        """Lend a path's pool and key to a block that moves up to size bytes in a call."""
        name, key = split(path)
        with self._as_os_errors(path):
            pool = self._pools.get((name, write))
            if pool is None:
                pool = self._pools[name, write] = self._open(name, write, create)
            if size <= BYTES_PER_TIMEOUT:
                yield pool, key
                return
            # A client has one timeout, and no single value suits both a stat and a huge file.
            timeout = self._timeout * size / BYTES_PER_TIMEOUT
            with mcas.connect(
                self._address, timeout=timeout, credentials=pool._client._credentials
            ) as slow:
                yield slow.open_pool(name, read_only=not write, verify=self._verify), key

    def _connected(self) -> mcas.Client:
        if self._client is None:
            self._client = mcas.connect(
                self._address, timeout=self._timeout, credentials=self._credentials
            )
        return self._client

    def _open(self, name: str, write: bool, create: bool) -> mcas.Pool:
        client = self._connected()
        try:
            # An identity may have the right to read and no other.
            return client.open_pool(name, read_only=not write, verify=self._verify)
        except mcas.PoolNotFound as error:
            if not create:
                raise
            if self._pool_size is None:
                words = "no such pool; create it, or give the option pool_size"
                raise failure(errno.ENOENT, name, words) from error
        return client.create_pool(name, self._pool_size, verify=self._verify)

    @contextlib.contextmanager
    def _as_os_errors(self, path: str) -> Iterator[None]:
        try:
            yield
        except mcas.Error as error:
            if isinstance(error, mcas.PoolNotFound):  # A later pool may take the name.
                for write in (False, True):
                    self._pools.pop((split(path)[0], write), None)
            words = None if isinstance(error, mcas.KeyNotFound | mcas.KeyExists) else str(error)
            raise failure(_ERRNO.get(type(error), errno.EIO), path, words) from error

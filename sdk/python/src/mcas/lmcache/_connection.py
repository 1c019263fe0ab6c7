"""A pool that may be away, so that an engine waits for a lost server only once."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

from lmcache.logging import init_logger

import mcas
from mcas.lmcache._settings import Settings

logger = init_logger("mcas.lmcache")

_RETRY_S = 1.0
_AWAY = (mcas.Unreachable, mcas.Disconnected, mcas.Timeout)
# A server that came back without the pool, or with other tokens, also needs a new start.
_LOST = (*_AWAY, mcas.Protocol, mcas.VersionMismatch, mcas.PoolNotFound, mcas.Unauthenticated)


class Connection:
    """Opens the cache pool, and opens it again in the background whenever it is lost.

    A server that is away at the start is waited for in the same way. Any other failure at the
    start is raised, because it is a mistake in the settings.
    """

    def __init__(self, settings: Settings, memory: Any | None) -> None:
        self._settings = settings
        self._memory = memory
        self._changed = threading.Condition()
        self._resources = contextlib.ExitStack()
        self._pool: mcas.Pool | None = None
        self._users = 0
        self._closed = False
        self._last_complaint: type[mcas.Error] | None = None
        try:
            self._pool = self._open()
        except _AWAY as error:
            self._complain(error)
        self._keeper = threading.Thread(target=self._keep, name="mcas-lmcache", daemon=True)
        self._keeper.start()

    @contextlib.contextmanager
    def use(self) -> Iterator[mcas.Pool | None]:
        """Lend the pool, or None while it is away. An mcas.Error ends the block and is logged."""
        with self._changed:
            pool = None if self._closed else self._pool
            self._users += 1
        try:
            yield pool
        except mcas.Error as error:
            self._complain(error)
            if isinstance(error, _LOST):
                with self._changed:
                    self._pool = None
        finally:
            with self._changed:
                self._users -= 1
                if self._pool is None or self._closed:
                    self._changed.notify_all()

    def close(self) -> None:
        """Return once no call touches LMCache's memory any more."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        self._keeper.join()

    def _open(self) -> mcas.Pool:
        settings = self._settings
        with contextlib.ExitStack() as stack:
            client = mcas.connect(settings.address, timeout=settings.timeout_s)
            stack.enter_context(client)
            pool = client.create_pool(
                settings.pool, math.ceil(settings.size_gb * 2**30), evict=True
            )
            if self._memory is not None:
                try:
                    stack.enter_context(client.register_direct_memory(self._memory))
                except mcas.Error as error:
                    logger.warning("MCAS goes on without registering LMCache's memory: %s", error)
            self._resources = stack.pop_all()
        logger.info("Connected to the MCAS pool %r at %s", settings.pool, settings.address)
        self._last_complaint = None
        return pool

    def _keep(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._pool is None)
                self._changed.wait_for(lambda: self._users == 0)
            with contextlib.suppress(mcas.Error):
                self._resources.close()
            with self._changed:
                if self._changed.wait_for(lambda: self._closed, _RETRY_S):
                    return
            try:
                pool = self._open()
            except mcas.Error as error:
                self._complain(error)
            else:
                with self._changed:
                    self._pool = pool

    def _complain(self, error: mcas.Error) -> None:
        # A fault that lasts would otherwise be logged for every request.
        if type(error) is not self._last_complaint:
            self._last_complaint = type(error)
            logger.warning("MCAS at %s fails, so chunks miss: %s", self._settings.address, error)

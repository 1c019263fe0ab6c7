"""The client of the versioning plugin."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mcas import _versioning_generated
from mcas._info import ADO, Response
from mcas._personality import Personality, new_builder

if TYPE_CHECKING:
    from mcas._native import _Data
    from mcas._pool import Pool

_schema: Any = _versioning_generated
_PLUGIN = Personality("versioning", b"MCVN")
_ROOT_BYTES = 8
_FARTHEST = (1 << 63) - 1


@dataclass(frozen=True, slots=True)
class Version:
    """One of a key's values."""

    value: bytes
    written_ns: int
    """When it was put, by the server's clock, on the scale of time.time_ns."""


class Versions:
    """The versioned keys of a pool.

    Use such a key only through this class: a plain put or erase of it would leave its versions
    allocated. A key with any other value raises Invalid, a missing one KeyNotFound, and a server
    without the plugin NotSupported.
    """

    def __init__(self, pool: Pool, /) -> None:
        self._pool = pool
        self._configured = False

    def put(self, key: _Data, value: _Data, /) -> None:
        """Make value the newest version, and drop those beyond the server's versioning_depth."""
        # Other plugins would let the put succeed, and nobody would own its memory.
        if not self._configured:
            self._read(b"", _request(_schema.Operation.Probe))
        request = _request(_schema.Operation.Put)
        self._own(
            self._pool.invoke_put_ado(key, request, value, root_len=_ROOT_BYTES, flags=ADO.DETACHED)
        )

    def get(self, key: _Data, /, version: int = 0) -> Version:
        """Return a version: 0 is the newest, -1 the one before. One not kept raises OutOfBounds."""
        version = max(-_FARTHEST, min(operator.index(version), _FARTHEST))
        own = self._read(key, _request(_schema.Operation.Get, version))
        with _PLUGIN.decoding():
            return Version(own[1], _schema.Reply.GetRootAs(own[0]).WrittenNs())

    def count(self, key: _Data, /) -> int:
        """Return how many versions a key has."""
        own = self._read(key, _request(_schema.Operation.Count))
        with _PLUGIN.decoding():
            return int(_schema.Reply.GetRootAs(own[0]).Count())

    def erase(self, key: _Data, /) -> None:
        """Remove a key and free all its versions."""
        self._own(self._pool.invoke_ado(key, _request(_schema.Operation.Erase), value_size=0))

    def _read(self, key: _Data, request: bytes) -> list[bytes]:
        return self._own(self._pool.invoke_ado(key, request, value_size=0, flags=ADO.READ_ONLY))

    def _own(self, responses: list[Response]) -> list[bytes]:
        self._configured = False
        own = _PLUGIN.own(responses)
        self._configured = True
        return own


@functools.lru_cache(maxsize=64)  # Building one takes longer than the call.
def _request(operation: int, version: int = 0) -> bytes:
    builder = new_builder(64)
    _schema.RequestStart(builder)
    _schema.RequestAddVersion(builder, version)
    _schema.RequestAddOperation(builder, operation)
    return bytes(_PLUGIN.finish(builder, _schema.RequestEnd(builder)))

"""One exception class for each status of the library."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

_SHOWN_KEY_BYTES = 80


class Error(RuntimeError):
    """The base of every failure that MCAS reports."""

    status: int = -1
    """The number that this condition has in every SDK."""

    may_have_been_applied: bool = False
    """Whether a write may have been applied in spite of the failure."""

    key: bytes | None = None
    """The key that the failed call was about, if there was one."""

    failures: Mapping[int, "Error"] = MappingProxyType({})
    """After a batch, the error of each item that failed, by its position."""

    results: Sequence[Any] = ()
    """After a batch, the list that it would have returned, with None where an item failed."""

    def __str__(self) -> str:
        # KeyError would put the message in quotes.
        return BaseException.__str__(self)


class Fail(Error):
    """A fault in MCAS itself."""

    status = -1


class Invalid(Error, ValueError):
    """An argument is bad, or an object was used after it was closed."""

    status = -2


class InsufficientBuffer(Error):
    """The buffer is shorter than the value, and was left as it is."""

    status = -7

    needed: int = 0
    """The length of the value, in bytes."""


class Busy(Error):
    """A wait ran out of time. The operation goes on."""

    status = -9


class NotSupported(Error):
    """This release or this installation cannot do what was asked."""

    status = -15


class OutOfBounds(Error):
    """A range does not lie within the value."""

    status = -16


class PoolFull(Error):
    """The pool has no room for the write. Erase keys, or grow it."""

    status = -23


class PoolExists(Error):
    """A pool has that name already."""

    status = -28


class Timeout(Error):
    """The call did not end within the client's timeout."""

    status = -30


class MaxReached(Error):
    """There are too many connections, handles, views or operations."""

    status = -31


class KeyExists(Error):
    """The key has a value, and the write was not to overwrite it."""

    status = -51


class KeyNotFound(Error, KeyError):
    """The key has no value."""

    status = -52


class PoolNotFound(Error):
    """No pool has that name."""

    status = -53


class TooLarge(Error):
    """An input is past a limit."""

    status = -55


class PoolInUse(Error):
    """The pool cannot be deleted, because a client has it open."""

    status = -56


class Unreachable(Error):
    """No server answers at the address."""

    status = -100


class Disconnected(Error):
    """The connection was lost at a point where the call could not be repeated."""

    status = -101


class Protocol(Error):
    """The peer sent a malformed message."""

    status = -102


class VersionMismatch(Error):
    """The two sides have versions that do not work together."""

    status = -103


class Canceled(Error):
    """The operation was canceled, or the client was closed during the call."""

    status = -104


class DiskFull(Error):
    """The server's storage has no room for the pool."""

    status = -105


class IO(Error):
    """The server's storage failed."""

    status = -106


class Corrupt(Error):
    """The pool is damaged."""

    status = -107


class ReadOnly(Error):
    """The pool was opened read-only."""

    status = -108


class TensorMismatch(Error):
    """The value is not a tensor, or not of the expected type and shape."""

    status = -109


class Forked(Error):
    """Only the parent process can do this."""

    status = -110


class PluginFailed(Error):
    """A plugin refused the request. The message has its words."""

    status = -111


class PluginCrashed(Error):
    """The plugins' process crashed or hung during the call. The next call starts a new one."""

    status = -112


class Unauthenticated(Error):
    """One end does not accept the other's credentials."""

    status = -113


class PermissionDenied(Error):
    """The client's identity lacks a right."""

    status = -114


class QuotaExceeded(Error):
    """The pools that an identity has created would pass its quota."""

    status = -115


_BY_STATUS = {kind.status: kind for kind in Error.__subclasses__()}


class ServerError(Error):
    """A Server did not start, or did not stop cleanly."""


def from_status(
    status: int,
    message: str,
    may_have_been_applied: bool = False,
    key: bytes | None = None,
    needed: int = 0,
) -> Error:
    """Make the exception for a status. The extension calls this."""
    kind = _BY_STATUS.get(status, Error)
    if key is not None and kind in (KeyNotFound, KeyExists):
        # The library leaves the key out of these, to keep them cheap.
        message += f": {key[:_SHOWN_KEY_BYTES]!r}{'...' if len(key) > _SHOWN_KEY_BYTES else ''}"
    error = kind(message)
    if kind is Error:  # It is from a later release.
        error.status = status
    error.may_have_been_applied = may_have_been_applied
    error.key = key
    if isinstance(error, InsufficientBuffer):
        error.needed = needed
    return error

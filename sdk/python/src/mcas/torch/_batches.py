"""Runs batches side by side, and repeats the writes that a restart or failover cuts short."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from mcas._errors import Error, Timeout
from mcas._native import Operation

_T = TypeVar("_T")

# These bound the copies that wait at one time, and the work that one timeout must cover.
MOST_BYTES = 512 << 20
MOST_PIECES = 4096

# A batch applies in order. With several, one is copied while another waits for the disk.
_LANES = 4
_ATTEMPTS = 3


def is_full(pieces: int, size: int) -> bool:
    """Return whether it is time to move the pieces that have gathered."""
    return pieces >= MOST_PIECES or size >= MOST_BYTES


def deal(items: list[_T]) -> list[list[_T]]:
    """Divide items among the batches that are to run together."""
    return [items[lane::_LANES] for lane in range(min(_LANES, len(items)))]


def wait_for_all(starts: Iterable[Operation[_T]]) -> list[_T]:
    """Return the results, or raise the first failure. Either way nothing is still running."""
    operations: list[Operation[_T]] = []
    results, failures = [], []
    try:
        operations.extend(starts)
        for operation in operations:
            try:
                results.append(operation.wait())
            except Error as error:
                failures.append(error)
    except BaseException:
        for operation in operations:
            operation.cancel()
        raise
    if failures:
        raise failures[0]
    return results


def repeated(write: Callable[[], _T]) -> _T:
    """Make a write that does no harm twice, and again while its outcome is unknown."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return write()
        except Error as error:
            is_unknown = any(e.may_have_been_applied for e in (error, *error.failures.values()))
            if not is_unknown or isinstance(error, Timeout):
                raise
    return write()

"""Listing and removing checkpoints."""

import warnings

from mcas._credentials import Credentials
from mcas._errors import Corrupt, Error, VersionMismatch
from mcas._text import to_text
from mcas.torch._store import FOLDER, Store
from mcas.torch._url import TIMEOUT_S, open_pool, parse

_UNREADABLE = (Corrupt, VersionMismatch)


def list_checkpoints(
    url: str, *, timeout: float = TIMEOUT_S, credentials: Credentials | None = None
) -> list[str]:
    """Return the URL of each whole checkpoint at or under url, oldest first.

    One whose record is damaged, or of a newer format, is left out with a warning.
    """
    saved = []
    for store in _stores_under(url, timeout, credentials, read_only=True):
        try:
            if record := store.record():
                saved.append((record.saved_ns, store.url))
        except _UNREADABLE as error:
            _warn_of_skipping(store, error)
    return [url for _, url in sorted(saved)]


def delete_checkpoint(
    url: str, *, timeout: float = TIMEOUT_S, credentials: Credentials | None = None
) -> bool:
    """Erase the checkpoint at url, and any unfinished save there. Return whether there was one."""
    place = parse(url)
    with open_pool(place, timeout, credentials, read_only=False) as pool:
        return Store(pool, place.path, str(place)).delete()


def reclaim(
    url: str, *, timeout: float = TIMEOUT_S, credentials: Credentials | None = None
) -> None:
    """Erase what unfinished saves left at or under url. A save that is still running may fail.

    A path whose record is damaged, or of a newer format, is left as it is, with a warning.
    """
    for store in _stores_under(url, timeout, credentials, read_only=False):
        try:
            store.sweep()
        except _UNREADABLE as error:
            _warn_of_skipping(store, error)


def _warn_of_skipping(store: Store, error: Error) -> None:
    warnings.warn(f"skipped {store.url}: {error}", RuntimeWarning, stacklevel=3)


def _stores_under(
    url: str, timeout: float, credentials: Credentials | None, read_only: bool
) -> list[Store]:
    place = parse(url)
    pool = open_pool(place, timeout, credentials, read_only)
    paths = set()
    for key in pool.find(prefix=f"{place.path}/" if place.path else ""):
        path, found, _ = f"/{to_text(key)}".partition(f"/{FOLDER}/")
        if found:
            paths.add(path[1:])
    return [Store(pool, path, str(place._replace(path=path))) for path in sorted(paths)]

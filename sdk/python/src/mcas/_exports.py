"""Gives what a package exports its public name."""

from typing import Any


def publish(package: dict[str, Any]) -> None:
    """Given a package's globals, make tracebacks and pickles name it, and no private module."""
    name = package["__name__"]
    for export in map(package.__getitem__, package["__all__"]):
        if callable(export) and export.__module__ != name:
            export.__module__ = name

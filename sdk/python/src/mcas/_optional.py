"""Imports the packages that only some calls need."""

import importlib
from types import ModuleType

from mcas._errors import NotSupported


def require(package: str, purpose: str) -> ModuleType:
    """Return a package, or raise NotSupported with the way to get it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise NotSupported(f"{purpose} needs {package}: pip install {package}") from error

"""Prepares the host's interpreter up to the point where mcas.ado can take over."""

# Unlike pathlib, os.path raises nothing for a folder that is closed altogether.
# ruff: noqa: PTH112, PTH113, PTH118

import importlib.machinery
import importlib.util
import json
import os
import sys
from importlib.machinery import ModuleSpec

SUFFIXES = [*importlib.machinery.EXTENSION_SUFFIXES, *importlib.machinery.SOURCE_SUFFIXES]


class BlindFinder:
    """Finds modules in a folder that the sandbox will not list, because the store is inside it."""

    def __init__(self, folder: str) -> None:
        try:
            os.close(os.open(folder, os.O_RDONLY | os.O_DIRECTORY))
        except PermissionError:
            self.folder = folder
            return
        except OSError:
            pass
        raise ImportError("the usual finders deal with this folder")

    def find_spec(self, name: str, target: object = None) -> ModuleSpec | None:
        """Try each file that could hold the module."""
        stem = os.path.join(self.folder, name.rpartition(".")[2])
        for start in os.path.join(stem, "__init__"), stem:
            for suffix in SUFFIXES:
                if os.path.isfile(start + suffix):
                    return importlib.util.spec_from_file_location(name, start + suffix)
        if not os.path.isdir(stem):
            return None
        portion = ModuleSpec(name, None)
        portion.submodule_search_locations = [stem]
        return portion


def import_mcas_lazily() -> None:
    """Put off the package's client library, a whole Go runtime, until a plugin uses it."""
    spec = importlib.util.find_spec("mcas")
    if spec is None or spec.loader is None:
        raise ModuleNotFoundError("the mcas package cannot be read in the sandbox")
    package, loader = importlib.util.module_from_spec(spec), spec.loader
    sys.modules["mcas"] = package
    plain_modules = [importlib.import_module(name) for name in ("mcas._errors", "mcas._info")]
    for module in plain_modules:
        for name, member in vars(module).items():
            if isinstance(member, type) and member.__module__ == module.__name__:
                setattr(package, name, member)
    importlib.import_module("mcas.ado")

    def finish_import(name: str) -> object:
        if name.startswith("_") and name not in ("__all__", "__version__"):
            raise AttributeError(name)
        loader.exec_module(package)
        vars(package).pop("__getattr__", None)
        return getattr(package, name)

    vars(package)["__getattr__"] = finish_import


def load(path_as_json: bytes, name: bytes) -> tuple[int, bytes]:
    """Return the address of a mcas_ado_plugin_t, or 0 and the reason."""
    if "mcas.ado" not in sys.modules:
        sys.path[:] = json.loads(path_as_json)
        sys.path_hooks.insert(0, BlindFinder)
        sys.path_importer_cache.clear()
        sys.stdout = sys.stderr
        if "mcas" not in sys.modules:  # A site's start-up files may have imported it.
            import_mcas_lazily()
    result: tuple[int, bytes] = importlib.import_module("mcas.ado._host").load(os.fsdecode(name))
    return result

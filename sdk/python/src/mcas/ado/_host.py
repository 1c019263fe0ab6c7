"""Presents a class to the host as a plugin of the C interface."""

import ctypes
import importlib
import importlib.util
import inspect
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from mcas._errors import Error, PluginFailed
from mcas._text import to_text
from mcas.ado import _abi
from mcas.ado._call import Call, copy
from mcas.ado._work import Launch, Work, pool_info

_OWN_FILES = (str(Path(__file__).parent.parent) + "/", "<frozen ", importlib.__file__)
_KEPT_A_VIEW = (
    b"it kept a view or an array of a value past the end of the call; "
    b"keep a copy instead, from bytes(view) or array.copy()"
)

_layers: list["_Layer"] = []  # The host holds their addresses.
_files: dict[Path, ModuleType] = {}


class _NoPluginError(Exception):
    """The name does not lead to a plugin."""


def load(name: str) -> tuple[int, bytes]:
    """Return the address of a mcas_ado_plugin_t, or 0 and the reason."""
    try:
        _layers.append(_Layer(_find_class(name)))
    except _NoPluginError as error:
        return 0, _encode(str(error))
    except BaseException as error:
        return 0, _describe(error)
    return ctypes.addressof(_layers[-1].description), b""


def _find_class(name: str) -> type[Any]:
    source, _, class_name = name.rpartition(":")
    if not source or not class_name:
        raise _NoPluginError("a Python plugin is named as file.py:Class or package.module:Class")
    module = _import_file(source) if source.endswith(".py") else importlib.import_module(source)
    found = getattr(module, class_name, None)
    if not isinstance(found, type):
        raise _NoPluginError(f"its module has no class {class_name!r}")
    do_work = getattr(found, "do_work", None)
    if not callable(do_work):
        raise _NoPluginError("its class has no method do_work(self, work)")
    if inspect.iscoroutinefunction(do_work) or inspect.isgeneratorfunction(do_work):
        raise _NoPluginError("do_work cannot be async or yield; use work.respond for each response")
    return found


def _import_file(source: str) -> ModuleType:
    path = Path(source)
    if path in _files:
        return _files[path]
    if not path.is_file():
        raise _NoPluginError("there is no such file")
    # Last, so that a plugin named random.py does not replace the module that NumPy needs.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    if _imports_as(path.stem) == path:
        module = importlib.import_module(path.stem)  # A sibling that imports it gets the same one.
    else:
        spec = importlib.util.spec_from_file_location(f"mcas_plugin_{len(_files)}", path)
        assert spec and spec.loader  # Every .py has them.
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    _files[path] = module
    return module


def _imports_as(name: str) -> Path | None:
    spec = importlib.util.find_spec(name) if name.isidentifier() and name != "__main__" else None
    return Path(spec.origin) if spec and spec.origin else None


def _encode(text: str) -> bytes:
    return " ".join(text.replace("\0", "\ufffd").splitlines()).encode(errors="replace")


def _describe(error: BaseException) -> bytes:
    """Return the type, text and line of an exception. Log the traceback of an unplanned one."""
    try:
        text = str(error)
    except Exception:
        text = ""
    if not isinstance(error, Error):
        text = f"{type(error).__name__}: {text}" if text else type(error).__name__
        traceback.print_exception(error)
    steps = [(f.f_code.co_filename, line) for f, line in traceback.walk_tb(error.__traceback__)]
    steps = [(file, line) for file, line in steps if not file.startswith(_OWN_FILES)]
    if steps:
        # The deepest line in the plugin's own folder says more than one in a library.
        folder = Path(steps[0][0]).parent
        file, line = [step for step in steps if Path(step[0]).parent == folder][-1]
        text += f" ({Path(file).name}:{line})"
    return _encode(text)


def _fail(call: Call, error: BaseException) -> int:
    status = error.status if isinstance(error, Error) else PluginFailed.status
    return int(call.host.fail(call.number, status, _describe(error)))


def _takes_launch(plugin_class: type[Any]) -> bool:
    try:
        inspect.signature(plugin_class).bind(None)
    except (TypeError, ValueError):
        return False
    return True


class _Layer:
    """One naming of a class, which the host launches at most once."""

    def __init__(self, plugin_class: type[Any]) -> None:
        self._class = plugin_class
        self.description = _abi.Plugin(
            ctypes.sizeof(_abi.Plugin),
            _abi.ABI_VERSION,
            _abi.OnLaunch(self._launch),
            _abi.OnWork(self._do_work),
            _abi.OnClusterEvent(lambda _, *texts: self._tell("cluster_event", *texts)),
            _abi.OnNotice(lambda _: self._tell("pool_deleted")),
            _abi.OnNotice(lambda _: self._tell("shutdown")),
        )

    def _launch(self, pointer: Any, _: object) -> int:
        told = pointer[0]
        self._host = told.host[0]
        try:
            pairs = told.params[: told.param_count]
            params = {to_text(copy(pair.name)): to_text(copy(pair.value)) for pair in pairs}
            launch = Launch(pool=pool_info(told.pool[0]), params=params, layer=told.layer)
            self._plugin = self._class(launch) if _takes_launch(self._class) else self._class()
        except BaseException as error:
            return _fail(Call(self._host, told.call), error)
        return _abi.OK

    def _do_work(self, _: object, pointer: Any) -> int:
        # ctypes would answer for an exception that left here with a number that may mean success.
        try:
            shown = pointer[0]
            call = Call(self._host, shown.call)
            status = self._serve(call, shown)
            if not call.end() and status >= _abi.OK:
                return int(call.host.fail(call.number, PluginFailed.status, _KEPT_A_VIEW))
        except BaseException:
            return PluginFailed.status
        return status

    def _serve(self, call: Call, shown: _abi.Work) -> int:
        """Its frame is gone, with the response and the traceback, before the views are counted."""
        try:
            work = Work(call, shown)
            response = self._plugin.do_work(work)
            if response is not None:
                _respond(work, response)
        except BaseException as error:
            return _fail(call, error)
        return _abi.ERASE_TARGET if work._erases_target else _abi.OK

    def _tell(self, upcall: str, *texts: bytes) -> None:
        try:
            if method := getattr(self._plugin, upcall, None):
                method(*map(to_text, texts))
        except BaseException:
            traceback.print_exc()  # Nobody waits for the result.


def _respond(work: Work, response: Any) -> None:
    try:
        work.respond(response)
    except TypeError:
        kind = type(response).__name__
        raise TypeError(f"do_work must return bytes, str, an array or None, not {kind}") from None

"""The bundled server as a child process."""

import os
import re
import subprocess
import tempfile
import time
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, Self

from mcas._bundle import BINARY, environment
from mcas._errors import Forked, Invalid, ServerError

_READY = re.compile(r"^listening on (\S+)\n", re.MULTILINE)
_POLL_SECONDS = 0.002
_LOG_TAIL_BYTES = 64 << 10


def _list_flag(name: str, items: Iterable[object]) -> list[str]:
    listed = [items] if isinstance(items, str | os.PathLike) else items
    texts = [os.fspath(item) if isinstance(item, os.PathLike) else str(item) for item in listed]
    for text in texts:
        if "," in text:
            raise Invalid(f"an item of {name} cannot contain a comma, as {text!r} does")
    return [f"--{name.replace('_', '-')}={','.join(texts)}"] if texts else []


def _param_flag(name: str, value: object) -> str:
    if "=" in name:
        raise Invalid(f"a name in ado_params cannot contain '=', as {name!r} does")
    return f"--ado-param={name}={value}"


class _Process:
    """One run of the binary. Its output goes to a nameless file, which cannot block it."""

    def __init__(self, arguments: list[str], folder: Path | None, timeout: float) -> None:
        self._parent = os.getpid()
        self._timeout = timeout
        with tempfile.TemporaryFile("ab+") as output:
            self.popen = subprocess.Popen(
                [BINARY, "serve", *arguments, f"--exit-with={self._parent}"],
                cwd=folder,
                env=environment(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                # Ctrl-C then reaches only the parent, whose clean-up may still need the server.
                start_new_session=True,
            )
            self._output = os.dup(output.fileno())
        weakref.finalize(self, os.close, self._output).atexit = False

    @property
    def inherited(self) -> bool:
        return os.getpid() != self._parent

    def log(self) -> str:
        start = max(0, os.fstat(self._output).st_size - _LOG_TAIL_BYTES)
        return os.pread(self._output, _LOG_TAIL_BYTES, start).decode(errors="replace")

    def failure(self, what: str) -> ServerError:
        return ServerError(f"the server {what}: {self.log().strip() or 'it printed nothing'}")

    def await_address(self) -> str:
        deadline = time.monotonic() + self._timeout
        while not (ready := _READY.search(self.log())):
            if self.popen.poll() is not None:
                raise self.failure(f"did not start (exit status {self.popen.returncode})")
            if not time.monotonic() < deadline:
                raise self.failure(f"was not ready after {self._timeout} seconds")
            time.sleep(_POLL_SECONDS)
        return ready[1]

    def kill(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def stop(self) -> bool:
        """End the process if it is ours and still runs. Return False if that went badly."""
        # In a child, poll finds no such process, which keeps Popen from warning that it still runs.
        if self.popen.poll() is not None or self.inherited:
            return True
        self.popen.terminate()
        try:
            return self.popen.wait(self._timeout) == 0
        except subprocess.TimeoutExpired:
            self.kill()
            return False


_by_address: weakref.WeakValueDictionary[str, _Process] = weakref.WeakValueDictionary()


def is_own_server(address: str) -> bool:
    """Tell whether a Server runs there. Credentials in the environment are meant for another."""
    process = _by_address.get(address.rpartition("://")[2])
    return process is not None and process.popen.returncode is None


class Server:
    """The bundled server, running as a child process over a data folder.

    It is ready when the constructor returns, and ServerError gives its own words if it cannot
    start. It stops at the end of a with block, when it is dropped, or when this process ends in any
    way. A forked child can use the server, but never stops it.

    The default of listen is a free port on loopback. Those of backend and durability are "hstore"
    and "power". The timeout, in seconds, bounds each start and each stop.

    ado lists the plugins, in the order of their layers: "passthru", "versioning", "tensor",
    "path/to/lib.so", "path/to/file.py:Class" or "package.module:Class". They are given ado_params,
    hear of ado_signals such as "post-put", and may connect only to the TCP ado_connect_ports.
    """

    def __init__(
        self,
        data: str | os.PathLike[str],
        *,
        listen: str = "127.0.0.1:0",
        backend: Literal["hstore", "hstore-cc", "mapstore"] | None = None,
        durability: Literal["power", "process"] | None = None,
        ado: Iterable[str | os.PathLike[str]] = (),
        ado_params: Mapping[str, str | int | float] | None = None,
        ado_signals: Iterable[str] = (),
        ado_connect_ports: Iterable[int] = (),
        timeout: float = 120,
    ) -> None:
        # A restart must find the same folder after a chdir. An empty name is left to be refused.
        folder = os.fspath(data) and Path(data).absolute()
        options = {"data": folder, "backend": backend, "durability": durability}
        self._arguments = [f"--{name}={v}" for name, v in options.items() if v is not None]
        plugins = _list_flag("ado", ado)
        self._arguments += [
            *plugins,
            *(_param_flag(name, value) for name, value in (ado_params or {}).items()),
            *_list_flag("ado_signals", ado_signals),
            *_list_flag("ado_connect_ports", ado_connect_ports),
        ]
        self._working_folder = Path.cwd() if plugins else None  # Their paths may be relative too.
        self._timeout = timeout
        self._start(listen)

    def _start(self, listen: str) -> None:
        arguments = [*self._arguments, f"--listen={listen}"]
        self._process = process = _Process(arguments, self._working_folder, self._timeout)
        try:
            self._address = process.await_address()
        except BaseException:
            process.kill()
            raise
        _by_address[self._address] = process
        self._stop_when_dropped = weakref.finalize(self, process.stop)

    @property
    def address(self) -> str:
        """Where the server listens, as "host:port". A restart keeps it."""
        return self._address

    @property
    def pid(self) -> int:
        """The process id of the latest start."""
        return self._process.popen.pid

    @property
    def log(self) -> str:
        """The last 64 KiB that the server has printed since its latest start."""
        return self._process.log()

    def stop(self) -> None:
        """Stop the server with SIGTERM, if it runs. Raise ServerError unless it ends cleanly."""
        if not self._process.stop():
            status = self._process.popen.returncode
            raise self._process.failure(f"did not stop cleanly (exit status {status})")

    def kill(self) -> None:
        """End the server with SIGKILL, as a crash would, and wait until it is gone."""
        self._require_parent("kill")
        self._process.kill()

    def restart(self) -> None:
        """Stop the server if it runs, and start it at the same address. Clients carry on."""
        self._require_parent("restart")
        self.stop()
        self._stop_when_dropped.detach()
        self._start(self._address)

    def _require_parent(self, action: str) -> None:
        if self._process.inherited:
            raise Forked(f"only the process that started the server can {action} it")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return f"<mcas.Server {self.address!r}>"

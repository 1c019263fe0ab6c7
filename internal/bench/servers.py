"""Starts our server and the peers, each on loopback and in a folder of its own."""

import getpass
import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from drivers import VALUE_BYTES, driver_name
from processes import TIMEOUT_S, BenchError, Process, turn_of

OURS = "ours"

# What a peer can switch off to be faster, without changing what the row asks of it.
REDIS_SETTINGS = {
    "save": "",
    "appendonly": "no",
    "latency-tracking": "no",
    "slowlog-log-slower-than": "-1",
    "rdbcompression": "no",
    "rdbchecksum": "no",
    "proto-max-bulk-len": "1gb",
}
REDIS_DURABLE = {"appendonly": "yes", "appendfsync": "always", "auto-aof-rewrite-percentage": "0"}
MEMCACHED_SETTINGS = (
    "-m 4096 -I 1024m -M -C -R 1024 -n 16 -f 1.08 -o no_lru_crawler,no_lru_maintainer"
)


def on_one_core() -> list[str]:
    """What pins a command to the core that all pinned commands share."""
    return ["taskset", "-c", str(max(os.sched_getaffinity(0)))]


@dataclass(frozen=True)
class Contender:
    """A server and how it is run."""

    name: str
    store: str  # the driver that speaks to it: mcas, redis or memcached
    program: Path
    tcp: bool = False  # otherwise shared memory for us, and a Unix socket for a peer
    durable: bool = False
    backend: str = "hstore"
    threads: int = 1
    value_bytes: int = VALUE_BYTES  # of a small value
    plugin: str = ""
    one_core: bool = False  # the server and its client are pinned to the same core
    enter: tuple[str, ...] = ()  # what puts the server and its clients in a namespace

    @property
    def driver(self) -> str:
        return driver_name(self.store, self.value_bytes)

    @property
    def prefix(self) -> list[str]:
        """What goes before the commands of the server and of its clients."""
        return [*self.enter, *(on_one_core() if self.one_core else [])]


class Server:
    """A running contender. It can be killed and started again on the same data."""

    process: Process
    address: str

    def __init__(self, contender: Contender, data: Path, sockets: Path, stack: ExitStack) -> None:
        self.contender = contender
        self._data = data
        self._socket = sockets / "socket"
        self._stack = stack

    def start(self) -> None:
        """Return as soon as the server takes connections."""
        self._socket.unlink(missing_ok=True)
        starters = {
            "mcas": self._start_mcas,
            "redis": self._start_redis,
            "memcached": self._start_memcached,
        }
        with turn_of(self.contender.name):
            self.address = starters[self.contender.store]()

    def _spawn(self, arguments: list[str], env: dict[str, str] | None = None) -> None:
        command = [*self.contender.prefix, str(self.contender.program), *arguments]
        self.process = self._stack.enter_context(Process(command, env))

    def _accepts(self) -> bool:
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self._socket)) == 0

    def _start_mcas(self) -> str:
        flags = {
            "data": self._data,
            "listen": "127.0.0.1:0",
            "backend": self.contender.backend,
            "durability": "power" if self.contender.durable else "process",
            "exit-with": os.getpid(),
        }
        if self.contender.plugin:
            flags["ado"] = self.contender.plugin
        self._spawn(["serve", *(f"--{name}={value}" for name, value in flags.items())])
        scheme = "tcp://" if self.contender.tcp else "shm://"
        return scheme + self.process.await_line("listening on ")

    def _start_redis(self) -> str:
        # It binds its port before its Unix socket, so that socket shows that the port is its own.
        port = _free_port() if self.contender.tcp else 0
        settings = REDIS_SETTINGS | {
            "bind": "127.0.0.1",
            "port": str(port),
            "unixsocket": str(self._socket),
            "dir": str(self._data),
            "logfile": "/dev/stderr",
        }
        if self.contender.durable:
            settings |= REDIS_DURABLE
        if self.contender.threads > 1:
            settings |= {"io-threads": str(self.contender.threads), "io-threads-do-reads": "yes"}
        self._spawn([word for name, value in settings.items() for word in (f"--{name}", value)])
        self.process.await_listening(self._accepts)
        return f"127.0.0.1:{port}" if port else str(self._socket)

    def _start_memcached(self) -> str:
        flags = [*MEMCACHED_SETTINGS.split(), "-t", str(self.contender.threads)]
        if os.geteuid() == 0:
            flags += ["-u", getpass.getuser()]
        if not self.contender.tcp:
            self._spawn([*flags, "-s", str(self._socket)])
            self.process.await_listening(self._accepts)
            return str(self._socket)
        ports = self._data / "ports"
        self._spawn(
            [*flags, "-l", "127.0.0.1", "-p", "-1"], {"MEMCACHED_PORT_FILENAME": str(ports)}
        )
        self.process.await_listening(ports.exists)
        return "127.0.0.1:" + ports.read_text().split()[-1]

    def tell_redis(self, command: str) -> None:
        """Send a command that answers OK."""
        with turn_of(self.contender.name), socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            connection.connect(str(self._socket))
            connection.sendall(command.encode() + b"\r\n")
            if (reply := connection.recv(4096)) != b"+OK\r\n":
                raise BenchError(f"{self.contender.name} answered {command} with {reply!r}")


def _free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


@contextmanager
def serve(contender: Contender, parent: Path) -> Iterator[Server]:
    """Run a contender on no data. Its files go with it, so none is written back in a later run."""
    with ExitStack() as stack:
        data = stack.enter_context(tempfile.TemporaryDirectory(dir=parent))
        # Apart from the data, whose path may be too long for a socket.
        sockets = stack.enter_context(tempfile.TemporaryDirectory(prefix="mcas-bench-"))
        server = Server(contender, Path(data), Path(sockets), stack)
        server.start()
        yield server

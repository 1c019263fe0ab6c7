"""What all rows share: the sizes of the work, the contenders and the driver."""

import importlib.util
import os
import shutil
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

from drivers import Drivers
from latency import with_percentiles
from processes import BenchError, Figures, Process, output_of, turn_of
from servers import OURS, Contender, Server, serve

MIB = 1 << 20


@dataclass(frozen=True)
class Sizes:
    repeats: int = 5
    seconds: float = 0.2  # of one run with one client; slower and crowded works take a multiple
    keys: int = 100_000
    many_keys: int = 10_000_000
    growth_keys: int = 2_000_000
    large_bytes: int = 64 * MIB
    huge_bytes: int = 1024 * MIB
    rounds: int = 8
    most_clients: int = 500


FULL = Sizes()
QUICK = Sizes(
    repeats=1,
    seconds=0.01,
    keys=2_000,
    many_keys=100_000,
    growth_keys=20_000,
    large_bytes=MIB,
    huge_bytes=20 * MIB,
    rounds=2,
    most_clients=8,
)


def pool_bytes_for(keys: int, value_bytes: int) -> int:
    """Room for small pairs, and for the old and the new table during growth."""
    return 64 * MIB + (224 + 2 * value_bytes) * keys


@dataclass(eq=False)
class Rig:
    """Rows that need the same measurement share it through a cache, with the rig as its key."""

    sizes: Sizes
    folder: Path
    drivers: Drivers
    ours: Contender
    peers: list[Contender] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    wants_peers: bool = False

    def find_peers(self) -> None:
        """Add each peer that runs here, and note the others as missing."""
        self.wants_peers = True
        for name, store, package in (
            ("Redis", "redis", "redis-server"),
            ("Valkey", "redis", "valkey-server"),
            ("memcached", "memcached", "memcached"),
        ):
            # `make bench-peers` installs newer releases there than a distribution has.
            own = self.drivers.build / "peers" / package / "bin"
            program = shutil.which(package, path=own) or shutil.which(package)
            if program is None:
                self.missing.append(f"{name} (install {package})")
                continue
            try:
                self.drivers.compile(store)
                self.versions[name] = output_of(program, "--version")
            except (BenchError, OSError) as error:
                self.missing.append(f"{name} (it or its driver does not work: {error})")
            else:
                self.peers.append(Contender(name, store, Path(program)))

    def has_module(self, name: str) -> bool:
        """Say whether a peer's Python client is installed, and note it as missing if not."""
        found = importlib.util.find_spec(name) is not None
        note = f"the Python package {name} (install requirements.txt)"
        if not found and note not in self.missing:
            self.missing.append(note)
        return found

    @property
    def persistent_peers(self) -> list[Contender]:
        return [peer for peer in self.peers if peer.store == "redis"]

    def serve(self, contender: Contender) -> AbstractContextManager[Server]:
        return serve(contender, self.folder)

    def start(self, server: Server, work: str, **options: float) -> Process:
        contender = server.contender
        return self.drivers.start(
            contender.driver, work, server.address, contender.prefix, **options
        )

    def run(self, server: Server, work: str, **options: float) -> Figures:
        with turn_of(server.contender.name), self.start(server, work, **options) as driver:
            return with_percentiles(driver.figures())

    def load(self, server: Server, keys: int, room_for: int = 0) -> Figures:
        """Store the first keys, and check that the server holds just those."""
        pool_bytes = pool_bytes_for(room_for or keys, server.contender.value_bytes)
        figures = self.run(server, "load", keys=keys, pool_bytes=pool_bytes)
        self.check_count(server, keys)
        return figures

    def check_count(self, server: Server, keys: int) -> None:
        with turn_of(server.contender.name):
            if (held := self.run(server, "info")["keys"]) != keys:
                raise BenchError(f"{server.contender.name} holds {held:.0f} keys, not {keys}")


def new_rig(sizes: Sizes, build: Path, folder: Path) -> Rig:
    return Rig(sizes, folder, Drivers(build), Contender(OURS, "mcas", build / "bin" / "mcas"))


def with_threads(peers: list[Contender]) -> list[Contender]:
    """Each peer with one thread and with several, since either can be its best for many clients."""
    threads = min(len(os.sched_getaffinity(0)), 8)
    threaded = [replace(p, name=f"{p.name}, {threads} threads", threads=threads) for p in peers]
    return peers + threaded if threads > 1 else peers


def with_one_core(peers: list[Contender]) -> list[Contender]:
    """Each peer unpinned and on its client's core, since either can be its best for one client.

    Waking another core can be most of a peer's round trip, above all in a virtual machine.
    """
    return peers + [replace(p, name=f"{p.name}, one core", one_core=True) for p in peers]


def count_text(count: int) -> str:
    return f"{count / 1e6:g} M" if count >= 1_000_000 else f"{count:,}"


def bytes_text(size: int) -> str:
    units = ((1024 * MIB, "GiB"), (MIB, "MiB"), (1024, "KiB"))
    return next((f"{size / unit:.4g} {name}" for unit, name in units if size >= unit), f"{size} B")

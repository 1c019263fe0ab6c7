"""What the server costs when it is idle, and how long one client's work keeps another waiting."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from processes import TIMEOUT_S, Figures, Process
from results import Line, at_most, interleave, series
from rig import MIB, Rig, bytes_text, count_text
from servers import OURS, Server

IDLE_CLIENTS = 8
LONGEST_WAIT_MS = 10


def over_tcp(server: Server) -> str:
    return server.address.replace("shm://", "tcp://")


def measure_idle(rig: Rig, server: Server, clients: list[Process]) -> Figures:
    def cpu_seconds() -> tuple[float, float]:
        return server.process.cpu_seconds(), sum(client.cpu_seconds() for client in clients)

    start, before = time.monotonic(), cpu_seconds()
    time.sleep(rig.sizes.seconds * 4)
    after, elapsed = cpu_seconds(), time.monotonic() - start
    for process in (server.process, *clients):
        process.check_running()
    return {
        "server": 100 * (after[0] - before[0]) / elapsed,
        "clients": 100 * (after[1] - before[1]) / elapsed,
    }


def idle(rig: Rig) -> list[Line]:
    keys = rig.sizes.keys
    with ExitStack() as stack:
        server = stack.enter_context(rig.serve(rig.ours))
        rig.load(server, keys)
        # A gated driver makes some requests, then stays connected until it is told to start.
        start = partial(rig.drivers.start, "mcas", "get", keys=keys, seconds=0.01, gated=True)
        addresses = [server.address, over_tcp(server)] * (IDLE_CLIENTS // 2)
        clients = [stack.enter_context(start(address)) for address in addresses]
        for client in clients:
            client.await_line("ready")
        time.sleep(rig.sizes.seconds)
        measure = partial(measure_idle, rig, server, clients)
        runs = interleave(rig.sizes.repeats, {OURS: measure})
    title = f"Server's share of a core with {IDLE_CLIENTS} idle clients, half of them over TCP"
    return [
        at_most(title, series(runs, OURS, "server"), "%", 1),
        Line("those clients together", "%", series(runs, OURS, "clients")),
    ]


def watch(rig: Rig, server: Server, other: Process) -> Figures:
    """Time every small get of one client while another, which is gated, does its work."""
    with other:
        other.await_line("ready")
        with rig.start(server, "watch", keys=rig.sizes.keys, seconds=TIMEOUT_S) as watcher:
            watcher.await_line("ready")
            other.tell(str(time.monotonic_ns()))
            other.figures()
            return watcher.figures()


def watch_nothing(rig: Rig) -> Figures:
    with rig.serve(rig.ours) as server:
        rig.load(server, rig.sizes.keys)
        with rig.start(server, "watch", keys=rig.sizes.keys, seconds=TIMEOUT_S) as watcher:
            watcher.await_line("ready")
            time.sleep(rig.sizes.seconds * 3)
            return watcher.figures()


def watch_growth_and_scan(rig: Rig) -> Figures:
    first, total = rig.sizes.keys, rig.sizes.growth_keys
    with rig.serve(rig.ours) as server:
        rig.load(server, first, room_for=total)
        loader = rig.start(server, "load", first=first, keys=total - first, gated=True)
        growth = watch(rig, server, loader)
        rig.check_count(server, total)
        scan = watch(rig, server, rig.start(server, "scan", gated=True))
        return growth | {"scan_ms": scan["longest_ms"]}


def watch_transfer(rig: Rig, *, tcp: bool) -> Figures:
    size = rig.sizes.huge_bytes
    with rig.serve(rig.ours) as server:
        rig.run(server, "load", keys=rig.sizes.keys, pool_bytes=size + size // 4 + 64 * MIB)
        address = over_tcp(server) if tcp else server.address
        mover = rig.drivers.start("mcas", "transfer", address, bytes=size, gated=True)
        return watch(rig, server, mover)


def waits(rig: Rig) -> list[Line]:
    keys, size = count_text(rig.sizes.growth_keys), bytes_text(rig.sizes.huge_bytes)
    transfer = f"another client's put and get of {size}"
    measures: dict[str, Callable[[], Figures]] = {
        "keys": partial(watch_growth_and_scan, rig),
        "shm": partial(watch_transfer, rig, tcp=False),
        "tcp": partial(watch_transfer, rig, tcp=True),
        OURS: partial(watch_nothing, rig),
    }
    runs = interleave(rig.sizes.repeats, measures)
    disturbed = {
        f"table growth to {keys} keys": series(runs, "keys", "longest_ms"),
        f"a first scan of {keys} keys": series(runs, "keys", "scan_ms"),
        f"{transfer}, same host": series(runs, "shm", "longest_ms"),
        f"{transfer} over TCP": series(runs, "tcp", "longest_ms"),
    }
    lines = [
        at_most(f"Longest small get during {name}", longest, "ms", LONGEST_WAIT_MS)
        for name, longest in disturbed.items()
    ]
    return [*lines, Line("the same, undisturbed", "ms", series(runs, OURS, "longest_ms"))]

"""Rows 1 to 8: small requests."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from processes import Figures, Process, start_together
from results import Line, Runs, compare, interleave, pick, series
from rig import Rig, with_one_core, with_threads
from servers import OURS, Contender, Server

DEPTH = 32
PYTHON_MODULES = {"redis": ("redis", "hiredis"), "memcached": ("pymemcache",)}


@contextmanager
def loaded(rig: Rig, contenders: list[Contender]) -> Iterator[dict[str, Server]]:
    with ExitStack() as stack:
        servers = {c.name: stack.enter_context(rig.serve(c)) for c in contenders}
        for server in servers.values():
            rig.load(server, rig.sizes.keys)
        yield servers


def race(rig: Rig, contenders: list[Contender], run: Callable[[Server], Figures]) -> Runs:
    with loaded(rig, contenders) as servers:
        measures = {name: partial(run, server) for name, server in servers.items()}
        return interleave(rig.sizes.repeats, measures)


def race_one_client(
    rig: Rig, contenders: list[Contender], run: Callable[[Server], Figures]
) -> tuple[Runs, list[Line]]:
    """Return all runs, and a line that leaves out the pinned peers."""
    ours, *peers = contenders
    runs = race(rig, [ours, *with_one_core(peers)], run)
    if not peers:
        return runs, []
    free = pick(runs, *(c.name for c in contenders))
    return runs, [compare("the mean, with no peer pinned", free, "mean_us", "µs")]


def one_at_a_time(rig: Rig, *, work: str, tcp: bool, target: float) -> list[Line]:
    run = partial(rig.run, work=work, keys=rig.sizes.keys, seconds=rig.sizes.seconds, latency=True)
    contenders = [replace(c, tcp=tcp) for c in (rig.ours, *rig.peers)]
    runs, unpinned = race_one_client(rig, contenders, run)
    title = f"Small {work}, one at a time, {'over TCP' if tcp else 'same host'}"
    percentiles = [compare(name, runs, f"{name}_us", "µs") for name in ("p50", "p99", "p99.9")]
    return [compare(title, runs, "mean_us", "µs", target), *percentiles, *unpinned]


def python_can_reach(rig: Rig, peer: Contender) -> bool:
    return all(rig.has_module(name) for name in PYTHON_MODULES[peer.store])


def run_python(rig: Rig, server: Server, work: str, size: int) -> Figures:
    script = Path(__file__).with_name("python_client.py")
    arguments = (server.contender.store, work, server.address, size, rig.sizes.seconds)
    command = [*server.contender.prefix, sys.executable, str(script), *map(str, arguments)]
    with Process(command) as client:
        return client.figures()


def from_python(rig: Rig, *, target: float) -> list[Line]:
    peers = [peer for peer in rig.peers if python_can_reach(rig, peer)]
    run = partial(run_python, rig, work="get", size=rig.sizes.keys)
    runs, unpinned = race_one_client(rig, [rig.ours, *peers], run)
    return [compare("Small get from Python", runs, "mean_us", "µs", target), *unpinned]


def in_flight(rig: Rig, *, tcp: bool, target: float) -> list[Line]:
    sizes = rig.sizes
    run = partial(rig.run, work="get", keys=sizes.keys, seconds=sizes.seconds, depth=DEPTH)
    contenders = [replace(c, tcp=tcp) for c in (rig.ours, *with_one_core(rig.peers))]
    with loaded(rig, contenders) as servers:
        pipelined = {name: partial(run, server) for name, server in servers.items()}
        multiget = {
            f"{name}, multi-get": partial(run, server, multiget=True)
            for name, server in servers.items()
            if name != OURS
        }
        runs = interleave(sizes.repeats, pipelined | multiget)
    title = f"Small get, {DEPTH} in flight, {'over TCP' if tcp else 'same host'}"
    lines = [compare(title, pick(runs, *pipelined), "per_second", "/s", target)]
    if multiget:
        title = f"the same, with the peers getting {DEPTH} keys in one command"
        lines.append(compare(title, pick(runs, OURS, *multiget), "per_second", "/s"))
    return lines


def run_crowd(rig: Rig, server: Server, *, work: str, count: int) -> Figures:
    """Run client processes together. Writers get separate keys, so each can check its own."""
    keys = rig.sizes.keys // count if work == "put" else rig.sizes.keys
    seconds = rig.sizes.seconds * 2.5
    start = partial(rig.start, server, work, keys=keys, seconds=seconds, gated=True)
    with ExitStack() as stack:
        firsts = [i * keys if work == "put" else 0 for i in range(count)]
        clients = [stack.enter_context(start(first=first)) for first in firsts]
        start_together(clients)
        results = [client.figures() for client in clients]
    requests = [result["requests"] for result in results]
    return {
        "per_second": sum(requests) / max(result["seconds"] for result in results),
        "least_share": 100 * min(requests) * count / sum(requests),
    }


def many_readers(rig: Rig, *, count: int, target: float) -> list[Line]:
    run = partial(run_crowd, rig, work="get", count=count)
    runs = race(rig, [rig.ours, *with_threads(rig.peers)], run)
    speed = compare(f"Small get, {count} client processes", runs, "per_second", "/s", target)
    share = series(runs, OURS, "least_share")
    fairness = Line(
        "the slowest client, against an equal share",
        "%",
        share,
        series(runs, speed.against.name, "least_share") if speed.against else None,
        target="≥ 50 % in every run",
        met=min(share.samples) >= 50,
    )
    return [speed, fairness]


def durable_writers(rig: Rig, *, targets: dict[int, float]) -> list[Line]:
    lines = []
    for count, target in targets.items():
        peers = (with_one_core if count == 1 else with_threads)(rig.persistent_peers)
        contenders = [replace(c, durable=True) for c in (rig.ours, *peers)]
        runs = race(rig, contenders, partial(run_crowd, rig, work="put", count=count))
        clients = "1 client" if count == 1 else f"{count} client processes"
        title = f"Small put, `durability: power`, {clients}"
        lines.append(compare(title, runs, "per_second", "/s", target))
    return lines

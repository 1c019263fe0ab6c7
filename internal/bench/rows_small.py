"""Rows 1 to 4, 6 and 7: small requests from one client."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from latency import with_percentiles
from processes import Figures, Process
from results import Line, Result, Runs, Samples, compare, interleave, percentiles, pick
from rig import Rig, with_one_core
from servers import OURS, Contender, Server

DEPTH = 32
PYTHON_MODULES = {"redis": ("redis", "hiredis"), "memcached": ("pymemcache",)}


@contextmanager
def loaded(rig: Rig, contenders: list[Contender], keys: int = 0) -> Iterator[dict[str, Server]]:
    with ExitStack() as stack:
        servers = {c.name: stack.enter_context(rig.serve(c)) for c in contenders}
        for server in servers.values():
            rig.load(server, keys or rig.sizes.keys)
        yield servers


def race(rig: Rig, servers: dict[str, Server], run: Callable[[Server], Figures]) -> Runs:
    measures = {name: partial(run, server) for name, server in servers.items()}
    return interleave(rig.sizes.repeats, measures)


def single_lines(title: str, runs: Runs, target: float | None = None) -> list[Line]:
    return [compare(title, runs, "mean_us", "µs", target), *percentiles(runs)]


def batch_lines(title: str, runs: Runs, target: float) -> list[Line]:
    return [compare(title, runs, "per_second", "/s", target), *percentiles(runs, " of a batch")]


def unpinned_lines(runs: Runs, peers: list[Contender]) -> list[Line]:
    free = pick(runs, OURS, *(peer.name for peer in peers))
    return [compare("the mean, with no peer pinned", free, "mean_us", "µs")] if peers else []


def first_gets(rig: Rig, servers: dict[str, Server]) -> list[Line]:
    def restart_and_read(server: Server) -> Figures:
        server.process.kill()
        server.start()
        return rig.run(server, "first-read", keys=rig.sizes.keys)

    persistent = {name: s for name, s in servers.items() if s.contender.store != "memcached"}
    for server in persistent.values():
        if server.contender.store == "redis":
            server.tell_redis("SAVE")
    runs = race(rig, persistent, restart_and_read)
    return [
        compare("first touch: the first 1,000 gets after a restart", runs, "mean_us", "µs"),
        compare("their p99", runs, "p99_us", "µs"),
    ]


def one_at_a_time(rig: Rig, *, work: str, tcp: bool, target: float) -> list[Result]:
    # The tail is plotted for the same host, and a peer's p99.99 needs the longer run.
    seconds = rig.sizes.seconds * (1 if tcp else 2)
    run = partial(rig.run, work=work, keys=rig.sizes.keys, seconds=seconds, latency=True)
    contenders = [replace(c, tcp=tcp) for c in (rig.ours, *with_one_core(rig.peers))]
    with loaded(rig, contenders) as servers:
        runs = race(rig, servers, run)
        first = first_gets(rig, servers) if work == "get" else []
    title = f"Small {work}, one at a time, {'over TCP' if tcp else 'same host'}"
    lines = [*single_lines(title, runs, target), *unpinned_lines(runs, rig.peers), *first]
    return [*lines, Samples(title, runs)]


def python_can_reach(rig: Rig, peer: Contender) -> bool:
    return all(rig.has_module(name) for name in PYTHON_MODULES[peer.store])


def run_python(rig: Rig, server: Server, work: str, size: int) -> Figures:
    script = Path(__file__).with_name("python_client.py")
    arguments = (server.contender.store, work, server.address, size, rig.sizes.seconds)
    command = [*server.contender.prefix, sys.executable, str(script), *map(str, arguments)]
    with Process(command) as client:
        return with_percentiles(client.figures())


def from_python(rig: Rig, *, target: float) -> list[Line]:
    peers = [peer for peer in rig.peers if python_can_reach(rig, peer)]
    run = partial(run_python, rig, work="get-and-latency", size=rig.sizes.keys)
    with loaded(rig, [rig.ours, *with_one_core(peers)]) as servers:
        runs = race(rig, servers, run)
    return [*single_lines("Small get from Python", runs, target), *unpinned_lines(runs, peers)]


def in_flight(rig: Rig, *, tcp: bool, target: float) -> list[Line]:
    sizes = rig.sizes
    run = partial(
        rig.run, work="get", keys=sizes.keys, seconds=sizes.seconds, depth=DEPTH, latency=True
    )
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
    lines = batch_lines(title, pick(runs, *pipelined), target)
    if multiget:
        title = f"the same, with the peers getting {DEPTH} keys in one command"
        lines.append(compare(title, pick(runs, OURS, *multiget), "per_second", "/s"))
    return lines

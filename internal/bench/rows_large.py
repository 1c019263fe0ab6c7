"""Rows 9 to 12: large transfers against the machine's limits."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from processes import Figures
from results import Line, Runs, compare, interleave, pick
from rig import MIB, Rig, bytes_text
from rows_small import python_can_reach, run_python
from servers import OURS, Contender, on_one_core

LIMITS = {"memcpy": "memcpy", "file": "write and fdatasync", "socket": "bare socket"}
FIRST_TOUCH = {
    "get": "first touch: a new client's first get",
    "put": "first touch: the first put in a new pool",
}
# As many as internal/bulk uses: against one thread, ours would beat its own limit.
COPY_THREADS = min(len(os.sched_getaffinity(0)), 4)
SPLIT_MEMCPY = f"memcpy, {COPY_THREADS} threads"


def measures_of(
    rig: Rig, ours: Contender, work: str, limit: str
) -> dict[str, Callable[[], Figures]]:
    size, rounds = rig.sizes.large_bytes, rig.sizes.rounds

    def run_ours() -> Figures:
        # A new server each time, so that every run has a true first touch.
        with rig.serve(ours) as server:
            pool_bytes = 4 * size + 32 * MIB
            return rig.run(server, work, bytes=size, rounds=rounds, pool_bytes=pool_bytes)

    run_limit = partial(rig.drivers.run, limit, work, str(rig.folder), bytes=size, rounds=rounds)
    measures: dict[str, Callable[[], Figures]] = {OURS: run_ours, LIMITS[limit]: run_limit}
    if limit == "socket":
        measures[f"{LIMITS[limit]}, one core"] = partial(run_limit, on_one_core())
    if limit == "memcpy" and COPY_THREADS > 1:
        measures[SPLIT_MEMCPY] = partial(run_limit, threads=COPY_THREADS)
    return measures


def title_of(rig: Rig, verb: str, where: str) -> str:
    return f"`{verb}_direct` of {bytes_text(rig.sizes.large_bytes)}, {where}"


@cache
def same_host_runs(rig: Rig) -> Runs:
    def run_peer(peer: Contender) -> Figures:
        with rig.serve(peer) as server:
            return run_python(rig, server, "large", rig.sizes.large_bytes)

    peers = {
        f"redis-py on {peer.name}": partial(run_peer, peer)
        for peer in rig.persistent_peers
        if python_can_reach(rig, peer)
    }
    return interleave(rig.sizes.repeats, measures_of(rig, rig.ours, "large", "memcpy") | peers)


def same_host(rig: Rig, *, verb: str, target: float) -> list[Line]:
    runs, figure = same_host_runs(rig), f"{verb}_gib_s"
    warm = pick(runs, OURS, *(name for name in runs if name.startswith("memcpy")))
    first = warm | {OURS: [{figure: run[f"first_{figure}"]} for run in runs[OURS]]}
    lines = [compare(title_of(rig, verb, "same host, warm"), warm, figure, "GiB/s", target)]
    if SPLIT_MEMCPY in runs:
        work = "against memcpy on one thread"
        lines.append(compare(work, pick(runs, OURS, "memcpy"), figure, "GiB/s"))
    if peers := [name for name in runs if name.startswith("redis-py")]:
        work = "against a peer's Python client"
        lines.append(compare(work, pick(runs, OURS, *peers), figure, "GiB/s"))
    return [*lines, compare(FIRST_TOUCH[verb], first, figure, "GiB/s")]


def warm_and_first(rig: Rig, runs: Runs, verb: str, where: str, target: float) -> list[Line]:
    return [
        compare(title_of(rig, verb, where), runs, f"{verb}_gib_s", "GiB/s", target),
        compare(FIRST_TOUCH[verb], runs, f"first_{verb}_gib_s", "GiB/s"),
    ]


def durable(rig: Rig, *, target: float) -> list[Line]:
    measures = measures_of(rig, replace(rig.ours, durable=True), "put-large", "file")
    runs = interleave(rig.sizes.repeats, measures)
    return warm_and_first(rig, runs, "put", "`durability: power`", target)


def over_tcp(rig: Rig, *, target: float) -> list[Line]:
    measures = measures_of(rig, replace(rig.ours, tcp=True), "large", "socket")
    runs = interleave(rig.sizes.repeats, measures)
    return [
        line for verb in FIRST_TOUCH for line in warm_and_first(rig, runs, verb, "over TCP", target)
    ]

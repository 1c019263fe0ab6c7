"""Rows 9 to 12: large transfers against the machine's limits."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from processes import Figures
from results import Line, compare, interleave, pick
from rig import MIB, Rig, bytes_text
from rows_small import python_can_reach, run_python
from servers import OURS, Contender, on_one_core

LIMITS = {"memcpy": "memcpy", "file": "write and fdatasync", "socket": "bare socket"}


def measures_of(
    rig: Rig, ours: Contender, verb: str, limit: str
) -> dict[str, Callable[[], Figures]]:
    work, size, rounds = f"{verb}-large", rig.sizes.large_bytes, rig.sizes.rounds

    def run_ours() -> Figures:
        # A new server each time, so that every run has a true first touch.
        with rig.serve(ours) as server:
            pool_bytes = 4 * size + 32 * MIB
            return rig.run(server, work, bytes=size, rounds=rounds, pool_bytes=pool_bytes)

    run_limit = partial(rig.drivers.run, limit, work, str(rig.folder), bytes=size, rounds=rounds)
    measures: dict[str, Callable[[], Figures]] = {OURS: run_ours, LIMITS[limit]: run_limit}
    if limit == "socket":
        measures[f"{LIMITS[limit]}, one core"] = partial(run_limit, on_one_core())
    return measures


def title_of(rig: Rig, verb: str, where: str) -> str:
    return f"`{verb}_direct` of {bytes_text(rig.sizes.large_bytes)}, {where}"


def same_host(rig: Rig, *, verb: str, target: float) -> list[Line]:
    def run_peer(peer: Contender) -> Figures:
        with rig.serve(peer) as server:
            return run_python(rig, server, f"{verb}-large", rig.sizes.large_bytes)

    peers = {
        f"redis-py on {peer.name}": partial(run_peer, peer)
        for peer in rig.persistent_peers
        if python_can_reach(rig, peer)
    }
    measures = measures_of(rig, rig.ours, verb, "memcpy") | peers
    runs = interleave(rig.sizes.repeats, measures)
    warm = pick(runs, OURS, "memcpy")
    first = warm | {OURS: [{"gib_s": run["first_gib_s"]} for run in runs[OURS]]}
    touched = "a new client's first get" if verb == "get" else "the first put in a new pool"
    lines = [
        compare(title_of(rig, verb, "same host, warm"), warm, "gib_s", "GiB/s", target),
        compare(f"first touch: {touched}", first, "gib_s", "GiB/s"),
    ]
    if peers:
        work = "warm, against a peer's Python client"
        lines.append(compare(work, pick(runs, OURS, *peers), "gib_s", "GiB/s"))
    return lines


def durable(rig: Rig, *, target: float) -> list[Line]:
    measures = measures_of(rig, replace(rig.ours, durable=True), "put", "file")
    runs = interleave(rig.sizes.repeats, measures)
    return [compare(title_of(rig, "put", "`durability: power`"), runs, "gib_s", "GiB/s", target)]


def over_tcp(rig: Rig, *, target: float) -> list[Line]:
    lines = []
    for verb in ("get", "put"):
        measures = measures_of(rig, replace(rig.ours, tcp=True), verb, "socket")
        runs = interleave(rig.sizes.repeats, measures)
        lines.append(compare(title_of(rig, verb, "over TCP"), runs, "gib_s", "GiB/s", target))
    return lines

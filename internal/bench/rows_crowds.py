"""Rows 5 and 8, `clients` and `x10-clients`: client processes that run together."""

import resource
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial

from latency import percentiles_of
from processes import Figures, Process, run_together, turn_of
from results import Line, Result, Runs, Samples, compare, interleave, percentiles, series
from rig import Rig, with_one_core, with_threads
from rows_small import loaded
from servers import OURS, Server

LEAST_SHARE = 50


@contextmanager
def crowd(rig: Rig, server: Server, work: str, count: int) -> Iterator[list[Process]]:
    """Start clients, which sleep between runs. Writers get separate keys, to check their own."""
    keys = rig.sizes.keys // count if work == "put" else rig.sizes.keys
    # A share means something only once every client has had several turns on a core.
    seconds = rig.sizes.seconds * (1 if count < 8 else 2.5 if count <= 100 else 5)
    start = partial(rig.start, server, work, keys=keys, seconds=seconds, gated=True)
    with ExitStack() as stack:
        firsts = [i * keys if work == "put" else 0 for i in range(count)]
        clients = [stack.enter_context(start(first=first)) for first in firsts]
        with turn_of(server.contender.name):
            for client in clients:
                client.await_line("ready")
        yield clients


def run_crowd(clients: list[Process]) -> Figures:
    results = run_together(clients)
    requests = [result["requests"] for result in results]
    return percentiles_of(results) | {
        "per_second": sum(requests) / max(result["seconds"] for result in results),
        "least_share": 100 * min(requests) * len(clients) / sum(requests),
    }


@cache
def race_crowds(rig: Rig, work: str, count: int) -> Runs:
    """Gets, or durable puts."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # three for each client
    durable = work == "put"
    settings = with_one_core if count == 1 else with_threads
    peers = settings(rig.persistent_peers if durable else rig.peers)
    contenders = [replace(c, durable=durable) for c in (rig.ours, *peers)]
    with loaded(rig, contenders) as servers, ExitStack() as stack:
        measures = {
            name: partial(run_crowd, stack.enter_context(crowd(rig, server, work, count)))
            for name, server in servers.items()
        }
        return interleave(rig.sizes.repeats, measures)


def allowed(rig: Rig, counts: Sequence[int]) -> list[int]:
    return sorted({min(count, rig.sizes.most_clients) for count in counts})


def clients_text(count: int) -> str:
    return "1 client" if count == 1 else f"{count} client processes"


def speed_and_share(rig: Rig, count: int, target: float | None = None) -> tuple[Line, Line]:
    runs = race_crowds(rig, "get", count)
    speed = compare(f"Small get, {clients_text(count)}", runs, "per_second", "/s", target)
    theirs = series(runs, speed.against.name, "least_share") if speed.against else None
    ours = series(runs, OURS, "least_share")
    return speed, Line("the slowest client, against an equal share", "%", ours, theirs)


def many_readers(rig: Rig, *, count: int, target: float) -> list[Line]:
    speed, share = speed_and_share(rig, count, target)
    worst = min(share.ours.samples)
    wanted = f"≥ {LEAST_SHARE} % in every run"
    share = replace(share, target=wanted, met=worst >= LEAST_SHARE, worst=worst)
    return [speed, *percentiles(race_crowds(rig, "get", count)), share]


def readers(rig: Rig, *, counts: Sequence[int]) -> Iterator[Line]:
    for count in allowed(rig, counts):
        speed, share = speed_and_share(rig, count)
        yield from (speed, *percentiles(race_crowds(rig, "get", count)), share)


def by_count(rig: Rig, *, counts: Sequence[int]) -> list[Result]:
    results: list[Result] = []
    for count in allowed(rig, counts):
        speed, share = speed_and_share(rig, count)
        results += [speed, share] if count > 1 else [speed]
        results.append(Samples(str(count), race_crowds(rig, "get", count)))
    return results


def durable_writers(rig: Rig, *, targets: dict[int, float]) -> list[Line]:
    lines = []
    for count, target in zip(allowed(rig, list(targets)), targets.values(), strict=True):
        runs = race_crowds(rig, "put", count)
        title = f"Small put, `durability: power`, {clients_text(count)}"
        lines += [compare(title, runs, "per_second", "/s", target), *percentiles(runs)]
    return lines

"""The rows `sizes`, `verify`, `x10-keys` and `x10-values`: other sizes than the targets name."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial

from drivers import VALUE_BYTES
from processes import Figures
from results import Line, Result, Runs, Samples, compare, interleave
from rig import MIB, Rig, bytes_text, count_text, with_one_core
from rows_small import loaded, race, single_lines
from servers import OURS, Contender, Server

VERBS = ("get", "put")
PLACES = {"same host": False, "over TCP": True}


def sweep(rig: Rig, contenders: list[Contender], least: int, most: int) -> Runs:
    """The figures are named VERB_BYTES, and are in GiB/s."""
    sizes = {"least_bytes": least, "bytes": most, "pool_bytes": 4 * most + 32 * MIB}

    def run(server: Server) -> Figures:
        return rig.run(server, "sweep", seconds=rig.sizes.seconds / 6, **sizes)

    with ExitStack() as stack:
        return race(rig, {c.name: stack.enter_context(rig.serve(c)) for c in contenders}, run)


@cache
def sweep_all(rig: Rig, place: str) -> Runs:
    contenders = [replace(c, tcp=PLACES[place]) for c in (rig.ours, *with_one_core(rig.peers))]
    return sweep(rig, contenders, VALUE_BYTES, rig.sizes.large_bytes)


def speed_line(runs: Runs, verb: str, size: int, place: str) -> Line:
    title = f"{verb.capitalize()} of {bytes_text(size)}, {place}"
    return compare(title, runs, f"{verb}_{size}", "GiB/s")


def by_size(rig: Rig) -> list[Result]:
    shown = sorted({4096, MIB, rig.sizes.large_bytes})
    results: list[Result] = []
    for place in PLACES:
        runs = sweep_all(rig, place)
        results += [speed_line(runs, verb, size, place) for verb in VERBS for size in shown]
        results.append(Samples(place, runs))
    return results


def verified(rig: Rig) -> Iterator[Line]:
    """Gets through a handle that has every read verified, against those through a plain one."""
    least, most = 64 * 1024, rig.sizes.large_bytes
    sizes = {"least_bytes": least, "bytes": most, "pool_bytes": 4 * most + 32 * MIB}
    for place, tcp in PLACES.items():
        with rig.serve(replace(rig.ours, tcp=tcp)) as server:
            run = partial(rig.run, server, "sweep", seconds=rig.sizes.seconds / 6, **sizes)
            measures = {OURS: partial(run, verify=True), "without verify": run}
            runs = interleave(rig.sizes.repeats, measures)
        for size in sorted({least, MIB, most}):
            yield speed_line(runs, "get", size, f"verified, {place}")


def gets_and_puts(rig: Rig, what: str, keys: int, value_bytes: int) -> list[Line]:
    """Rows 1 and 2 with other pairs."""
    everyone = (rig.ours, *with_one_core(rig.peers))
    run = partial(rig.run, keys=keys, seconds=rig.sizes.seconds, latency=True)
    lines = []
    with loaded(rig, [replace(c, value_bytes=value_bytes) for c in everyone], keys) as servers:
        for verb in VERBS:  # The puts change the values, so they come last.
            runs = race(rig, servers, partial(run, work=verb))
            lines += single_lines(f"{verb.capitalize()} {what}, one at a time, same host", runs)
    return lines


def more_keys(rig: Rig) -> list[Line]:
    keys = 10 * rig.sizes.keys
    return gets_and_puts(rig, f"among {count_text(keys)} keys", keys, VALUE_BYTES)


def larger_values(rig: Rig) -> Iterator[Line]:
    small, usual = 10 * VALUE_BYTES, rig.sizes.large_bytes
    yield from gets_and_puts(rig, f"of {bytes_text(small)}", rig.sizes.keys, small)
    # Every peer at once would need more memory than a small machine has.
    best = [speed_line(sweep_all(rig, "same host"), verb, usual, "").against for verb in VERBS]
    names = {peer.name for peer in best if peer}
    peers = [peer for peer in with_one_core(rig.peers) if peer.name in names]
    runs = sweep(rig, [rig.ours, *peers], 10 * usual, 10 * usual)
    yield from (speed_line(runs, verb, 10 * usual, "same host") for verb in VERBS)

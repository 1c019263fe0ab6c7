"""Rows 14 and 15, and scaling: what many keys and many bytes cost."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial

from processes import Figures
from results import Line, Runs, compare, interleave, pick, series
from rig import MIB, Rig, bytes_text, count_text
from servers import OURS, Contender, Server

# "About ten times": a tenth is allowed for noise.
MOST_FOR_TEN_TIMES = 11
BACKENDS = ("hstore", "hstore-cc")


def load_and_save(rig: Rig, server: Server) -> None:
    rig.load(server, rig.sizes.many_keys)
    if server.contender.store == "redis":
        server.tell_redis("SAVE")


def growth_of_peer(rig: Rig, server: Server, empty_bytes: int) -> Figures:
    """A peer is charged its resident growth. We are charged all that we hold, from zero."""
    grown = server.process.memory_bytes("VmRSS") - empty_bytes
    return dict.fromkeys(("charged", "resident"), grown / rig.sizes.many_keys)


def time_restart(rig: Rig, server: Server, empty_bytes: int) -> Figures:
    """Kill a server that has just been written to, and time it from its start to a first read."""
    sizes = rig.sizes
    rig.run(server, "load", keys=sizes.keys)
    with rig.start(server, "first-read", keys=sizes.many_keys, gated=True) as reader:
        reader.await_line("ready")
        server.process.kill()
        start = time.monotonic()
        server.start()
        reader.tell(server.address)
        first = reader.figures()
    rig.check_count(server, sizes.many_keys)
    rig.run(server, "get", keys=sizes.many_keys, depth=32, seconds=sizes.seconds / 3)
    figures = {"ms": (first["monotonic_s"] - start) * 1e3, "first_gets_us": first["mean_us"]}
    if server.contender.store == "redis":
        server.tell_redis("MEMORY PURGE")
        figures |= growth_of_peer(rig, server, empty_bytes)
    return figures


@cache
def restarts(rig: Rig) -> Runs:
    engines = [replace(rig.ours, name=backend, backend=backend) for backend in BACKENDS]
    with ExitStack() as stack:
        servers = [stack.enter_context(rig.serve(c)) for c in engines + rig.persistent_peers]
        measures = {
            s.contender.name: partial(time_restart, rig, s, s.process.memory_bytes("VmRSS"))
            for s in servers
        }
        for server in servers:
            load_and_save(rig, server)
        return interleave(rig.sizes.repeats, measures)


def restart(rig: Rig, *, targets: dict[str, float]) -> list[Line]:
    runs, keys, lines = restarts(rig), count_text(rig.sizes.many_keys), []
    for backend, target in targets.items():
        title = f"Restart to first read, {keys} small pairs, `{backend}`"
        rivals = pick(runs, backend, *(peer.name for peer in rig.persistent_peers))
        first_gets = series(runs, backend, "first_gets_us")
        lines.append(compare(title, rivals, "ms", "ms", target))
        lines.append(Line("first touch: the mean of the next 1,000 gets", "µs", first_gets))
    return lines


def pool_and_anonymous_bytes(rig: Rig, server: Server) -> float:
    used = rig.run(server, "info")["used_bytes"]
    return used + server.process.memory_bytes("RssAnon", "VmSwap")


def memory_after_load(rig: Rig, peer: Contender) -> Figures:
    keys = rig.sizes.many_keys
    with rig.serve(peer) as server:
        empty_bytes = server.process.memory_bytes("VmRSS")
        rig.load(server, keys)
        rig.run(server, "get", keys=keys, depth=32, seconds=rig.sizes.seconds * 2)
        return growth_of_peer(rig, server, empty_bytes)


def memory(rig: Rig) -> list[Line]:
    """Loading takes long, so this reads the servers of `scale` and row 14 where it can."""
    ours, _ = loads(rig).values()
    runs = {OURS: ours}
    for peer in rig.peers:
        if peer in rig.persistent_peers:
            runs[peer.name] = restarts(rig)[peer.name]
            continue
        with ThreadPoolExecutor(2) as threads:  # Nothing is timed.
            results = threads.map(partial(memory_after_load, rig), [peer] * rig.sizes.repeats)
            runs[peer.name] = list(results)
    keys = count_text(rig.sizes.many_keys)
    title = f"Memory for {keys} small pairs: pool in use and anonymous memory"
    lines = [compare(title, runs, "charged", "B/pair", 1)]
    if "Redis" in runs and lines[0].against and lines[0].against.name != "Redis":
        redis = pick(runs, OURS, "Redis")
        lines.append(compare("the same, against Redis", redis, "charged", "B/pair", 1))
    return [*lines, compare("our whole resident set", runs, "resident", "B/pair")]


def cost_of_keys(rig: Rig, keys: int) -> Figures:
    """MiB is the growth over a pool of one key: a fixed cost would hide a steeper slope."""
    with rig.serve(rig.ours) as server:
        rig.load(server, 1, room_for=keys)
        before = pool_and_anonymous_bytes(rig, server)
        seconds = rig.load(server, keys)["seconds"]
        rig.run(server, "get", keys=keys, depth=32, seconds=rig.sizes.seconds)
        held = pool_and_anonymous_bytes(rig, server)
        return {
            "ms": seconds * 1e3,
            "MiB": (held - before) / MIB,
            "charged": held / keys,
            "resident": server.process.memory_bytes("VmRSS") / keys,
        }


@cache
def loads(rig: Rig) -> Runs:
    """Our runs with many keys, and then those with a tenth."""
    counts = (rig.sizes.many_keys, rig.sizes.many_keys // 10)
    measures = {f"ours at {count_text(n)}": partial(cost_of_keys, rig, n) for n in counts}
    return interleave(rig.sizes.repeats, measures)


def cost_of_bytes(rig: Rig, size: int) -> Figures:
    with rig.serve(rig.ours) as server:
        figures = rig.run(server, "transfer", bytes=size, pool_bytes=size + size // 4 + 64 * MIB)
        return {"ms": figures["seconds"] * 1e3}


def tenfold(work: str, runs: Runs, unit: str) -> Line:
    large, small = (series(runs, name, unit) for name in runs)
    ratio = large.median / small.median
    met = ratio <= MOST_FOR_TEN_TIMES
    return Line(work, unit, large, small, ratio, f"≤ {MOST_FOR_TEN_TIMES}", met)


def scaling(rig: Rig) -> list[Line]:
    sizes = rig.sizes
    lengths = (sizes.huge_bytes, sizes.huge_bytes // 10)
    by_keys = loads(rig)
    by_bytes = interleave(
        sizes.repeats,
        {f"ours at {bytes_text(n)}": partial(cost_of_bytes, rig, n) for n in lengths},
    )
    keys, size = count_text(sizes.many_keys), bytes_text(sizes.huge_bytes)
    return [
        tenfold(f"Time to load {keys} small pairs, against a tenth", by_keys, "ms"),
        tenfold("their memory", by_keys, "MiB"),
        tenfold(f"Time to put and get {size} in a new pool, against a tenth", by_bytes, "ms"),
    ]

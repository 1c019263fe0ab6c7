"""Rows 14 and 15, and scaling: what many keys and many bytes cost."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from processes import Figures
from results import Line, Runs, compare, interleave, pick, series
from rig import MIB, Rig, bytes_text, count_text
from servers import OURS, Contender, Server

# "About ten times": a tenth is allowed for noise.
MOST_FOR_TEN_TIMES = 11


def load_and_save(rig: Rig, server: Server) -> None:
    rig.load(server, rig.sizes.many_keys)
    if server.contender.store == "redis":
        server.tell_redis("SAVE")


def time_restart(rig: Rig, server: Server) -> Figures:
    """Kill a server that has just been written to, and time it from its start to a first read."""
    sizes = rig.sizes
    rig.run(server, "load", keys=sizes.keys)
    with rig.start(server, "first-read", keys=sizes.many_keys, gated=True) as reader:
        reader.await_line("ready")
        server.process.kill()
        start = time.monotonic()
        server.start()
        reader.tell(server.address)
        elapsed = reader.figures()["monotonic_s"] - start
    rig.check_count(server, sizes.many_keys)
    rig.run(server, "get", keys=sizes.many_keys, depth=32, seconds=sizes.seconds / 3)
    return {"ms": elapsed * 1e3}


def restart(rig: Rig, *, targets: dict[str, float]) -> list[Line]:
    keys, peers = rig.sizes.many_keys, rig.persistent_peers
    engines = [replace(rig.ours, name=backend, backend=backend) for backend in targets]
    with ExitStack() as stack:
        servers = [stack.enter_context(rig.serve(c)) for c in engines + peers]
        with ThreadPoolExecutor(len(servers)) as threads:
            list(threads.map(partial(load_and_save, rig), servers))
        measures = {s.contender.name: partial(time_restart, rig, s) for s in servers}
        runs = interleave(rig.sizes.repeats, measures)
    return [
        compare(
            f"Restart to first read, {count_text(keys)} small pairs, `{backend}`",
            pick(runs, backend, *(peer.name for peer in peers)),
            "ms",
            "ms",
            target,
        )
        for backend, target in targets.items()
    ]


def pool_and_anonymous_bytes(rig: Rig, server: Server) -> float:
    used = rig.run(server, "info")["used_bytes"]
    return used + server.process.memory_bytes("RssAnon", "VmSwap")


def measure_memory(rig: Rig, contender: Contender) -> Figures:
    """A peer is charged its resident growth. We are charged all that we hold, from zero."""
    keys = rig.sizes.many_keys
    with rig.serve(contender) as server:
        empty = server.process.memory_bytes("VmRSS")
        rig.load(server, keys)
        rig.run(server, "get", keys=keys, depth=32, seconds=rig.sizes.seconds * 2)
        if contender.store == "redis":
            server.tell_redis("MEMORY PURGE")
        resident = server.process.memory_bytes("VmRSS")
        if contender.store != "mcas":
            return dict.fromkeys(("charged", "resident"), (resident - empty) / keys)
        charged = pool_and_anonymous_bytes(rig, server)
        return {"charged": charged / keys, "resident": resident / keys}


def memory(rig: Rig) -> list[Line]:
    contenders = [replace(c, lean=True) for c in (rig.ours, *rig.peers)]
    runs: Runs = {contender.name: [] for contender in contenders}
    # Nothing is timed, so the contenders of a round load at once.
    with ThreadPoolExecutor(len(contenders)) as threads:
        for _ in range(rig.sizes.repeats):
            results = threads.map(partial(measure_memory, rig), contenders)
            for contender, figures in zip(contenders, results, strict=True):
                runs[contender.name].append(figures)
    keys = count_text(rig.sizes.many_keys)
    title = f"Memory for {keys} small pairs: pool in use and anonymous memory"
    lines = [compare(title, runs, "charged", "B/pair", 1)]
    if "Redis" in runs and lines[0].against and lines[0].against.name != "Redis":
        redis = pick(runs, OURS, "Redis")
        lines.append(compare("the same, against Redis", redis, "charged", "B/pair", 1))
    return [*lines, compare("our whole resident set", runs, "resident", "B/pair")]


def cost_of_keys(rig: Rig, keys: int) -> Figures:
    """Memory is the growth over a pool of one key: a fixed cost would hide a steeper slope."""
    with rig.serve(rig.ours) as server:
        rig.load(server, 1, room_for=keys)
        before = pool_and_anonymous_bytes(rig, server)
        seconds = rig.load(server, keys)["seconds"]
        grown = pool_and_anonymous_bytes(rig, server) - before
        return {"ms": seconds * 1e3, "MiB": grown / MIB}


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
    counts = (sizes.many_keys, sizes.many_keys // 10)
    lengths = (sizes.huge_bytes, sizes.huge_bytes // 10)
    by_keys = interleave(
        sizes.repeats,
        {f"ours at {count_text(n)}": partial(cost_of_keys, rig, n) for n in counts},
    )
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

"""Row 13 and `gather`: code that runs beside the data."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from processes import Figures, Process
from results import Line, compare, interleave
from rig import Rig, bytes_text
from rows_small import DEPTH, race_one_client
from servers import OURS


def passthru(rig: Rig, *, target: float) -> list[Line]:
    contenders = [replace(rig.ours, plugin="passthru"), *rig.persistent_peers]
    run = partial(rig.run, work="invoke", keys=rig.sizes.keys, seconds=rig.sizes.seconds)
    single, unpinned = race_one_client(rig, contenders, partial(run, latency=True))
    many, _ = race_one_client(rig, contenders, partial(run, depth=DEPTH))
    return [
        compare("`passthru`, one at a time, same host", single, "mean_us", "µs", target),
        *(compare(name, single, f"{name}_us", "µs") for name in ("p50", "p99", "p99.9")),
        *unpinned,
        compare(f"`passthru`, {DEPTH} in flight", many, "per_second", "/s", target),
    ]


def gather(rig: Rig) -> list[Line]:
    size, script = rig.sizes.huge_bytes, Path(__file__).with_name("gather_client.py")

    def run(work: str, address: str) -> Figures:
        with Process([sys.executable, script, work, address, str(size)]) as client:
            return client.figures()

    lines = []
    with rig.serve(replace(rig.ours, plugin="tensor")) as server:
        run("load", server.address)
        for scheme, place in (("shm", "same host"), ("tcp", "over TCP")):
            address = server.address.replace("shm", scheme)
            works = {OURS: "gather", "fetching the tensor": "fetch"}
            measures = {name: partial(run, work, address) for name, work in works.items()}
            title = f"Gathering 1,000 rows of a {bytes_text(size)} tensor, {place}"
            runs = interleave(rig.sizes.repeats, measures)
            lines.append(compare(title, runs, "ms", "ms"))
            if scheme == "shm":
                lines.append(compare("first touch: with the host's start", runs, "first_ms", "ms"))
    return lines

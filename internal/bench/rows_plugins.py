"""Row 13 and `gather`: code that runs beside the data."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from processes import Figures, Process
from results import Line, compare, interleave
from rig import Rig, bytes_text, with_one_core
from rows_small import DEPTH, batch_lines, loaded, race, single_lines, unpinned_lines
from servers import OURS


def passthru(rig: Rig, *, target: float) -> list[Line]:
    peers, sizes = rig.persistent_peers, rig.sizes
    run = partial(rig.run, work="invoke", keys=sizes.keys, seconds=sizes.seconds, latency=True)
    with loaded(rig, [replace(rig.ours, plugin="passthru"), *with_one_core(peers)]) as servers:
        single = race(rig, servers, run)
        many = race(rig, servers, partial(run, depth=DEPTH))
    return [
        *single_lines("`passthru`, one at a time, same host", single, target),
        *unpinned_lines(single, peers),
        *batch_lines(f"`passthru`, {DEPTH} in flight", many, target),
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

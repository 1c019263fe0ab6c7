"""Runs a row so that its failure, or a peer's, costs as little else as it can."""

import sys
import time
import traceback
from collections.abc import Callable, Iterable
from dataclasses import replace

from conditions import core_ticks
from processes import BenchError
from report import Row
from results import Line, Result, Samples
from rig import Rig

Measure = Callable[[Rig], Iterable[Result]]


def attempt(rig: Rig, measure: Measure) -> tuple[Row, str]:
    """Return what the row gave before any failure, and the contender that failed."""
    results: list[Result] = []
    failure = contender = ""
    try:
        results.extend(measure(rig))
    except BenchError as error:
        failure, contender = str(error), error.contender
    except Exception as error:
        traceback.print_exc()
        failure = repr(error)
    lines = [result for result in results if isinstance(result, Line)]
    samples = {result.name: result.runs for result in results if isinstance(result, Samples)}
    return Row(lines, samples, failure=failure), contender


def without_failing_peers(rig: Rig, measure: Measure) -> Row:
    """A peer gets a second chance, since leaving it out can only flatter us. We get none."""
    failures: list[str] = []
    left_out: list[str] = []
    while True:
        row, contender = attempt(rig, measure)
        name = next((peer.name for peer in rig.peers if peer.name in contender), None)
        if name is None:
            return replace(row, failed_peers=left_out)
        print(f"{contender} failed, so the row starts again: {row.failure}", file=sys.stderr)
        if name in failures:
            left_out.append(name)
            rig = replace(rig, peers=[peer for peer in rig.peers if peer.name != name])
        failures.append(name)


def run_row(rig: Rig, measure: Measure) -> Row:
    start, (total_before, stolen_before) = time.monotonic(), core_ticks()
    row = without_failing_peers(rig, measure)
    total, stolen = core_ticks()
    stolen_percent = 100 * (stolen - stolen_before) / max(1, total - total_before)
    return replace(row, seconds=time.monotonic() - start, stolen_percent=stolen_percent)

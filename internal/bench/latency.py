"""Percentiles from the histograms that clients print, as figures named took_ns_TIME."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate

from processes import Figures

PERCENTILES = (50, 75, 90, 95, 98, 99, 99.5, 99.8, 99.9, 99.95, 99.98, 99.99)
BUCKET = "took_ns_"


def percentiles_of(clients: Iterable[Figures]) -> Figures:
    """Take the requests of all clients together, and return figures such as p99.9_us."""
    counts: Counter[int] = Counter()
    for figures in clients:
        for name, count in figures.items():
            if name.startswith(BUCKET):
                counts[int(name.removeprefix(BUCKET))] += int(count)
    if not counts:
        return {}
    times = sorted(counts)
    up_to = list(accumulate(counts[ns] for ns in times))
    return {
        f"p{p:g}_us": times[bisect_right(up_to, up_to[-1] * round(p * 100) // 10_000)] / 1e3
        for p in PERCENTILES
    }


def with_percentiles(figures: Figures) -> Figures:
    """Put percentiles in the place of one client's histogram."""
    others = {name: value for name, value in figures.items() if not name.startswith(BUCKET)}
    return others | percentiles_of([figures])

"""Samples, and the lines of the table that are made from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from statistics import median

from processes import Figures, turn_of
from servers import OURS

# The figures of each contender's runs.
Runs = dict[str, list[Figures]]

HIGHER_IS_BETTER = {"/s", "GiB/s"}


def interleave(repeats: int, measures: Mapping[str, Callable[[], Figures]]) -> Runs:
    """Run the measures in turn, starting each round with another one."""
    names = list(measures)
    runs: Runs = {name: [] for name in names}
    for repeat in range(repeats):
        first = repeat % len(names)
        for name in names[first:] + names[:first]:
            with turn_of(name):
                runs[name].append(measures[name]())
    return runs


@dataclass(frozen=True)
class Series:
    """One figure of one contender, from each of its runs."""

    name: str
    samples: list[float]

    @property
    def median(self) -> float:
        return median(self.samples)


def series(runs: Runs, name: str, figure: str) -> Series:
    return Series(name, [figures[figure] for figures in runs[name]])


@dataclass(frozen=True)
class Line:
    """A line of the table. `met` is None without a target, or without anything to compare with."""

    work: str
    unit: str
    ours: Series
    against: Series | None = None
    ratio: float | None = None
    target: str = ""
    met: bool | None = None
    slower_peers: list[Series] = field(default_factory=list)
    worst: float | None = None  # our worst run, where that is judged in place of the median


@dataclass(frozen=True)
class Samples:
    """Runs that are kept whole, for a plot."""

    name: str
    runs: Runs


Result = Line | Samples


def compare(work: str, runs: Runs, figure: str, unit: str, target: float | None = None) -> Line:
    """Set ours against the best of the others. A ratio above 1 is in our favour."""
    higher = unit in HIGHER_IS_BETTER
    ours = series(runs, OURS, figure)
    others = [series(runs, name, figure) for name in runs if name != OURS]
    others.sort(key=lambda other: other.median, reverse=higher)
    wanted = "" if target is None else f"≥ {target:g}"
    if not others:
        return Line(work, unit, ours, target=wanted)
    best = others[0]
    ratio = ours.median / best.median if higher else best.median / ours.median
    met = None if target is None else ratio >= target
    return Line(work, unit, ours, best, ratio, wanted, met, others[1:])


def at_most(work: str, ours: Series, unit: str, bound: float) -> Line:
    """Judge the worst run, since a bound that holds only in the median does not hold."""
    target = f"≤ {bound:g} {unit} in every run"
    worst = max(ours.samples)
    return Line(work, unit, ours, target=target, met=worst <= bound, worst=worst)


def percentiles(runs: Runs, of: str = "") -> list[Line]:
    """Each is set against the peer that is best at it."""
    return [compare(name + of, runs, f"{name}_us", "µs") for name in ("p50", "p99", "p99.9")]


def pick(runs: Runs, ours: str, *others: str) -> Runs:
    """Choose some contenders' runs for a comparison, with the first as ours."""
    return {OURS: runs[ours]} | {name: runs[name] for name in others}

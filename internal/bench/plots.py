"""The plots, drawn from saved samples."""

import io
from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from PIL import Image

from latency import PERCENTILES
from report import Row
from results import Runs, Series, series
from rig import bytes_text
from servers import OURS

# Colours that the colour-blind can tell apart, and a marker each for print.
STYLES = {
    OURS: ("#0072b2", "o"),
    "Redis": ("#d55e00", "s"),
    "Valkey": ("#cc79a7", "D"),
    "memcached": ("#009e73", "^"),
}
NOTE = "Lines are medians, and bands span all runs. A peer has its best setting at each point."
WIDTH_INCHES = 9

Point = dict[str, Series]  # for each contender


def best_settings(runs: Runs, figure: str, *, higher: bool) -> Point:
    """A setting's name is its contender's, then a comma and the rest."""
    ranked = sorted((series(runs, name, figure) for name in runs), key=lambda s: s.median)
    return {each.name.split(",")[0]: each for each in (ranked if higher else ranked[::-1])}


def draw(axes: Axes, xs: Sequence[float], points: Sequence[Point], scale: float = 1) -> None:
    for name, (colour, marker) in STYLES.items():
        if not all(name in point for point in points):
            continue
        own = [point[name] for point in points]
        least, most = ([scale * end(each.samples) for each in own] for end in (min, max))
        axes.fill_between(xs, least, most, color=colour, alpha=0.16, linewidth=0)
        medians = [scale * each.median for each in own]
        label = "MCAS" if name == OURS else name
        axes.plot(xs, medians, color=colour, marker=marker, markersize=4, label=label)


def label(axes: Axes, title: str, x: str, ticks: dict[float, str], y: str, *, log: bool) -> None:
    axes.set(title=title, xlabel=x, ylabel=y, xscale="log")
    axes.set_xticks(list(ticks), list(ticks.values()), fontsize=9)
    axes.set_xticks([], minor=True)
    if log:
        axes.set_yscale("log")
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    axes.grid(color="#e4e4e4")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


def by_size(figure: Figure, samples: dict[str, Runs]) -> None:
    figure.set_figheight(7)
    grid = figure.subplots(len(samples), 2, sharey=True, squeeze=False)
    for pair, (place, runs) in zip(grid, samples.items(), strict=True):
        sizes = sorted({int(name.split("_")[1]) for name in runs[OURS][0]})
        for axes, verb in zip(pair, ("get", "put"), strict=True):
            points = [best_settings(runs, f"{verb}_{size}", higher=True) for size in sizes]
            draw(axes, sizes, points, scale=1024)
            ticks: dict[float, str] = {size: bytes_text(size) for size in sizes}
            title = f"{verb.capitalize()}, one at a time, {place}"
            label(axes, title, "Value size", ticks, "Throughput (MiB/s)", log=True)


def tails(figure: Figure, samples: dict[str, Runs]) -> None:
    def position(percentile: float) -> float:
        return 100 / (100 - percentile)

    ticks = {position(p): f"p{p:g}" for p in (50, 90, 99, 99.9, 99.99)}
    (panels,) = figure.subplots(1, len(samples), sharey=True, squeeze=False)
    for axes, runs in zip(panels, samples.values(), strict=True):
        points = [best_settings(runs, f"p{p:g}_us", higher=False) for p in PERCENTILES]
        draw(axes, [position(p) for p in PERCENTILES], points)
    for axes, title in zip(panels, samples, strict=True):
        label(axes, title, "Percentile of requests", ticks, "Latency (µs)", log=True)


def by_clients(figure: Figure, samples: dict[str, Runs]) -> None:
    counts = [int(count) for count in samples]
    rates = [best_settings(runs, "per_second", higher=True) for runs in samples.values()]
    shares = [
        {name: series(runs, fastest.name, "least_share") for name, fastest in rate.items()}
        for runs, rate in zip(samples.values(), rates, strict=True)
    ]
    left, right = figure.subplots(1, 2)
    ticks: dict[float, str] = {count: str(count) for count in counts}
    x = "Client processes"
    draw(left, counts, rates, scale=1e-3)
    label(left, "Small gets, same host", x, ticks, "Total rate (thousands a second)", log=True)
    draw(right, counts, shares)
    label(right, "The slowest client", x, ticks, "Its part of an equal share (%)", log=False)
    right.set_ylim(0, 105)


# For each plot: its rows, what draws it, and the text that stands for it.
PLOTS: dict[str, tuple[tuple[str, ...], Callable[[Figure, dict[str, Runs]], None], str]] = {
    "sizes": (("sizes",), by_size, "Throughput by value size"),
    "latency": (("1", "2"), tails, "Latency of small gets and puts by percentile"),
    "clients": (("clients",), by_clients, "Total rate and fairness by the number of clients"),
}


def plot(name: str, rows: dict[str, Row], path: Path, warning: str = "") -> bool:
    """Write a PNG file, and say whether there were samples for it."""
    sources, fill, _ = PLOTS[name]
    samples = {k: runs for row in sources if row in rows for k, runs in rows[row].samples.items()}
    if not samples:
        return False
    figure = Figure(figsize=(WIDTH_INCHES, 4.2), dpi=110, layout="constrained")
    fill(figure, samples)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
    figure.supxlabel(warning or NOTE, fontsize=9, color="#555555")
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    path.parent.mkdir(exist_ok=True)
    # A palette makes the file a third of the size.
    small = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
    return True

"""The results of one or more runs, as Markdown."""

from collections.abc import Iterable, Sequence

from report import Report, Row, contributing, rows_of
from results import Line, Series

SMOKE = "**Smoke run: these numbers are no measurement.**"
LEGEND = (
    "Each figure is a median, with the least and the greatest run in brackets. A ratio "
    "above 1 is in our favour, except under `scale`, where it is the growth in cost."
)


def everything(reports: Sequence[Report]) -> str:
    blocks = [targets(reports), LEGEND, details(reports, rows_of(reports))]
    if slower := _slower_peers(reports):
        blocks += ["The other peers:", slower]
    return "\n\n".join([*blocks, setup(reports)])


def targets(reports: Sequence[Report]) -> str:
    """One line for each target."""
    quick = any(report.quick for report in contributing(reports))
    table = [["Row", "Work", "Ours", "Peer or limit", "Ratio", "Target", "Result"]]
    for name, row in rows_of(reports).items():
        cells = [_judged(line, quick) for line in row.lines if line.target]
        cells += [[fault, "", "", "", "", "**failed**"] for fault in _faults(row)]
        table += [[name if number == 0 else "", *own] for number, own in enumerate(cells)]
    return f"{SMOKE}\n\n{_table(table)}" if quick else _table(table)


def _faults(row: Row) -> list[str]:
    faults = [f"Measured without {peer}, which failed" for peer in row.failed_peers]
    if row.failure:
        faults.append("The rest was not measured" if row.lines else "Not measured")
    return faults


def _judged(line: Line, quick: bool) -> list[str]:
    ours = _quantity(line.ours.median, line.unit)
    if line.worst is not None:
        ours = f"{_quantity(line.worst, line.unit)} at worst"
    peer = line.against
    theirs = f"{peer.name}: {_quantity(peer.median, line.unit)}" if peer else ""
    result = "not judged" if quick or line.met is None else "met" if line.met else "**missed**"
    return [line.work, ours, theirs, _ratio(line), line.target, result]


def details(reports: Sequence[Report], names: Iterable[str]) -> str:
    """A table for each of the rows."""
    rows, blocks = rows_of(reports), []
    for name in names:
        title = _title(name).capitalize()
        if name not in rows or not rows[name].lines:
            blocks.append(f"{title} was not measured.")
            continue
        table = [[title, "Ours", "Peer or limit", "Ratio"]]
        for line in rows[name].lines:
            theirs = _named(line.against, line.unit) if line.against else ""
            table.append([line.work, _spread(line.ours, line.unit), theirs, _ratio(line)])
        table += [[f"**{fault}**", "", "", ""] for fault in _faults(rows[name])]
        blocks.append(_table(table))
    return "\n\n".join(blocks)


def _title(name: str) -> str:
    return f"row {name}" if name.isdigit() else f"row `{name}`"


def setup(reports: Sequence[Report]) -> str:
    """The first run's conditions, and what was different in the others."""
    first, *others = contributing(reports)
    facts = _facts(first)
    for report in others:
        own = [f"  {fact}" for fact in _facts(report) if fact not in _facts(first)]
        facts += [f"- From a separate run: {', '.join(map(_title, report.rows))}", *own]
    rows = rows_of(reports).items()
    if stolen := [f"{n} ({row.stolen_percent:.0f}%)" for n, row in rows if row.stolen_percent >= 2]:
        facts.append(f"- The machine's host took the cores away during rows {', '.join(stolen)}")
    return "\n".join(facts)


def _facts(report: Report) -> list[str]:
    facts = [f"- {name}: {value}" for name, value in report.setup.items()]
    return facts + [f"- **Missing:** {' '.join(peer.split())}" for peer in report.missing_peers]


def _slower_peers(reports: Sequence[Report]) -> str:
    return "\n".join(
        f"- {name}. {line.work}: " + "; ".join(_named(p, line.unit) for p in line.slower_peers)
        for name, row in rows_of(reports).items()
        for line in row.lines
        if line.target and line.slower_peers
    )


def _table(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    ruled = [table[0], ["-" * width for width in widths], *table[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in ruled)


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:.3f}" if value < 1 else f"{value:#.3g}"


def _ratio(line: Line) -> str:
    return "" if line.ratio is None else _digits(line.ratio)


def _scale(value: float, unit: str) -> tuple[float, str]:
    if unit != "/s":
        return 1, unit
    return (1e6, "M/s") if value >= 1e6 else (1e3, "k/s")


def _quantity(value: float, unit: str) -> str:
    scale, unit = _scale(value, unit)
    return f"{_digits(value / scale)} {unit}"


def _spread(series: Series, unit: str) -> str:
    scale, _ = _scale(series.median, unit)
    least, greatest = (_digits(end(series.samples) / scale) for end in (min, max))
    return f"{_quantity(series.median, unit)} [{least} to {greatest}]"


def _named(series: Series, unit: str) -> str:
    return f"{series.name}: {_spread(series, unit)}"

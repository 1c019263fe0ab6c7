"""Rewrite a page's tables and plots from saved samples, and leave the rest of it alone.

It fills what lies between `<!-- bench: WHAT -->` and `<!-- /bench -->`, where WHAT is `targets`,
`rows NAME,...`, `plot NAME` or `setup`. Plots go into the folder `figures` beside the page.
"""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import plots
import tables
from processes import BenchError
from report import Report, contributing, load_all, rows_of

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
OPENING = "<!-- bench:"
BLOCK = re.compile(r"<!-- bench: ([^\n]*?) -->\n.*?<!-- /bench -->", re.DOTALL)


def content(what: str, reports: Sequence[Report], page: Path) -> str:
    match what.split():
        case ["targets"]:
            return tables.targets(reports)
        case ["setup"]:
            return tables.setup(reports)
        case ["rows", names]:
            return tables.details(reports, names.split(","))
        case ["plot", name] if name in plots.PLOTS:
            link, title = f"figures/{name}.png", plots.PLOTS[name][2]
            quick = any(report.quick for report in contributing(reports))
            warning = tables.SMOKE.strip("*") if quick else ""
            drawn = plots.plot(name, rows_of(reports), page.parent / link, warning)
            return f"![{title}]({link})" if drawn else f"{title} was not measured."
    raise BenchError(f"{page} has the unknown marker {what!r}")


def publish(reports: Sequence[Report], page: Path) -> list[str]:
    """Return the rows that were measured, and that no marker asks for."""
    text = page.read_text(encoding="utf-8")
    wanted = BLOCK.findall(text)
    if not wanted or len(wanted) != text.count(OPENING):
        raise BenchError(f"{page} needs `{OPENING} WHAT -->` markers, each closed before the next")

    def filled(block: re.Match[str]) -> str:
        return f"{OPENING} {block[1]} -->\n\n{content(block[1], reports, page)}\n\n<!-- /bench -->"

    page.write_text(BLOCK.sub(filled, text), encoding="utf-8")
    shown = {name for what in wanted if what.startswith("rows") for name in re.split("[ ,]", what)}
    return [name for name in rows_of(reports) if name not in shown]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("results", type=Path, help="the folder of run.py's results; a row's latest run counts")
    add("--page", type=Path, default=PAGE, help="default: docs/performance.md")
    add("--print", action="store_true", help="print the tables, and write nothing")
    arguments = parser.parse_args()
    try:
        reports = load_all(arguments.results)
        if arguments.print:
            print(tables.everything(reports))
        elif left_out := publish(reports, arguments.page):
            print(f"publish.py: no marker shows the rows {','.join(left_out)}", file=sys.stderr)
    except (BenchError, OSError) as error:
        print(f"publish.py: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())

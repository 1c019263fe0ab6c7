"""What a run found, and the JSON files that keep the runs."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import Any

from processes import BenchError
from results import Line, Runs, Series


@dataclass(frozen=True)
class Row:
    lines: list[Line]
    samples: dict[str, Runs]
    seconds: float = 0
    stolen_percent: float = 0  # of the cores' time, by a virtual machine's host
    failure: str = ""  # why some or all of the lines are lacking
    failed_peers: list[str] = field(default_factory=list)


@dataclass
class Report:
    quick: bool
    setup: dict[str, str]
    missing_peers: list[str]
    rows: dict[str, Row] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """An interruption leaves the last whole file."""
        draft = path.with_name(path.name + ".new")
        draft.write_text(json.dumps(asdict(self), ensure_ascii=False) + "\n", encoding="utf-8")
        draft.replace(path)


def new_path(folder: Path) -> Path:
    """The names sort as the runs were made."""
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}.json"


def load_all(folder: Path) -> list[Report]:
    if not (paths := sorted(folder.glob("*.json"))):
        raise BenchError(f"{folder} holds no results; run `make bench`")
    return [_load(path) for path in paths]


def _load(path: Path) -> Report:
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        rows = {
            name: Row(**row | {"lines": [_line(line) for line in row["lines"]]})
            for name, row in saved["rows"].items()
        }
        return Report(**saved | {"rows": rows})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise BenchError(f"{path} is not from this benchmark: {error!r}") from error


def _line(saved: dict[str, Any]) -> Line:
    revived: dict[str, Any] = {
        "ours": Series(**saved["ours"]),
        "against": saved["against"] and Series(**saved["against"]),
        "slower_peers": [Series(**peer) for peer in saved["slower_peers"]],
    }
    return Line(**saved | revived)


def rows_of(reports: Sequence[Report]) -> dict[str, Row]:
    """The latest of each row, except that a failure does not displace a measurement."""
    rows: dict[str, Row] = {}
    for report in reports:
        for name, row in report.rows.items():
            if name not in rows or rows[name].failure or not row.failure:
                rows[name] = row
    numbered_first = sorted(rows, key=lambda name: int(name) if name.isdigit() else inf)
    return {name: rows[name] for name in numbered_first}


def contributing(reports: Sequence[Report]) -> list[Report]:
    """Each report with only the rows that count, and none that has no such row."""
    rows = rows_of(reports)
    kept = [
        replace(report, rows={name: row for name, row in report.rows.items() if rows[name] is row})
        for report in reports
    ]
    return [report for report in kept if report.rows]

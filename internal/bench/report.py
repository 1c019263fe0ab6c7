"""The results as Markdown and as JSON."""

import importlib.metadata
import json
import os
import platform
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path

from processes import output_of
from results import Line, Series
from rig import Rig
from servers import MEMCACHED_SETTINGS, REDIS_DURABLE, REDIS_LEAN, REDIS_SETTINGS

PYTHON_PACKAGES = ("mcas", "redis", "hiredis", "pymemcache", "mooncake-transfer-engine-non-cuda")


@dataclass
class Report:
    quick: bool
    setup: dict[str, str]
    missing_peers: list[str]
    rows: dict[str, list[Line]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def json(self) -> str:
        return json.dumps(asdict(self), indent=1, ensure_ascii=False) + "\n"

    def markdown(self) -> str:
        heading = "Smoke run: these numbers are no measurement" if self.quick else "Benchmark"
        legend = (
            "Each figure is a median, with the least and the greatest run in brackets. A ratio "
            "above 1 is in our favour, except under `scale`, where it is the growth in cost."
        )
        blocks = [f"## {heading}", legend, self._table()]
        if slower := self._slower_peers():
            blocks += ["The other peers:", slower]
        facts = [f"- {name}: {value}" for name, value in self.setup.items()]
        facts += [f"- **Missing:** {' '.join(peer.split())}" for peer in self.missing_peers]
        return "\n\n".join([*blocks, "\n".join(facts)])

    def _table(self) -> str:
        table = [["Row", "Work", "Ours", "Peer or limit", "Ratio", "Target", "Result"]]
        for row, lines in self.rows.items():
            if row in self.failures:
                table.append([row, "See the error output", "", "", "", "", "**failed**"])
            for number, line in enumerate(lines):
                table.append([row if number == 0 else "", *self._cells(line)])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        table.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in table)

    def _cells(self, line: Line) -> list[str]:
        if not line.target:
            result = ""
        elif self.quick or line.met is None:
            result = "not judged"
        else:
            result = "met" if line.met else "**missed**"
        against = _named(line.against, line.unit) if line.against else ""
        ratio = "" if line.ratio is None else _digits(line.ratio)
        return [line.work, _spread(line.ours, line.unit), against, ratio, line.target, result]

    def _slower_peers(self) -> str:
        return "\n".join(
            f"- {row}. {line.work}: "
            + "; ".join(_named(peer, line.unit) for peer in line.slower_peers)
            for row, lines in self.rows.items()
            for line in lines
            if line.target and line.slower_peers
        )


def _digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3f}" if value < 1 else f"{value:#.3g}"


def _spread(series: Series, unit: str) -> str:
    scale = 1.0
    if unit == "/s":
        scale, unit = (1e6, "M/s") if series.median >= 1e6 else (1e3, "k/s")
    values = (series.median, min(series.samples), max(series.samples))
    middle, least, greatest = (_digits(value / scale) for value in values)
    return f"{middle} {unit} [{least} to {greatest}]"


def _named(series: Series, unit: str) -> str:
    return f"{series.name}: {_spread(series, unit)}"


def file_system_of(folder: Path) -> str:
    return output_of("df", "--output=fstype", folder).split()[-1]


def _hardware() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    cores = len(os.sched_getaffinity(0))
    return f"{model[1] if model else platform.machine()}, {cores} cores, {memory_gib:.0f} GiB"


def _python_versions() -> str:
    versions = [platform.python_version()]
    for package in PYTHON_PACKAGES:
        found = importlib.metadata.distributions(name=package)
        versions += [f"{package} {distribution.version}" for distribution in found]
    return ", ".join(versions)


def _settings(settings: dict[str, str]) -> str:
    return ", ".join(f"`{name} {value or repr(value)}`" for name, value in settings.items())


def describe_setup(rig: Rig) -> dict[str, str]:
    """What a reader needs to judge or repeat the run."""
    sizes = rig.sizes
    setup = {
        "Hardware": _hardware(),
        "System": f"Linux {platform.release()}, data on {file_system_of(rig.folder)}, "
        f"load average {os.getloadavg()[0]:.2f} at the start",
        "Method": f"interleaved runs, {sizes.repeats} of each, every reply checked; small requests "
        f"are for {sizes.keys:,} random 8-byte keys with 16-byte values",
        "Ours": f"{output_of(rig.ours.program, '--version')}; `hstore` with "
        "`durability: process` over shared memory, unless a row says otherwise",
        "Python": _python_versions(),
    } | rig.versions
    if rig.persistent_peers:
        setup["Redis and Valkey settings"] = (
            f"a Unix socket unless a row says TCP, {_settings(REDIS_SETTINGS)}; in row 8 "
            f"{_settings(REDIS_DURABLE)}; in row 15 {_settings(REDIS_LEAN)}; where threads are "
            "named, `io-threads` with reads"
        )
    if "memcached" in rig.versions:
        setup["memcached settings"] = (
            f"a Unix socket unless a row says TCP, `{MEMCACHED_SETTINGS}`, one thread unless more "
            "are named; it keeps nothing on disk, so it sits out rows 8 and 14"
        )
    return setup

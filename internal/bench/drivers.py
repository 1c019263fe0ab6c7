"""Compiles and starts the C driver."""

import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from processes import Figures, Process, output_of

SOURCES = Path(__file__).resolve().parent / "driver"
HEADERS = SOURCES.parents[2] / "abi" / "include"
COMMON = ("main.c", "small.c", "large.c", "support.c")
FLAGS = "-std=c11 -D_GNU_SOURCE -O2 -g -fno-omit-frame-pointer -pthread -Wall -Wextra -Werror"


class Drivers:
    """The programs BUILD/bench/driver-STORE, which stay there for use with a profiler."""

    def __init__(self, build: Path) -> None:
        self.build = build

    def compile(self, store: str) -> Path:
        """Return the driver for a store, compiled first if it is older than a source."""
        program = self.build / "bench" / f"driver-{store}"
        inputs = [*SOURCES.iterdir(), HEADERS / "mcas.h", Path(__file__)]
        if program.exists() and program.stat().st_mtime > max(p.stat().st_mtime for p in inputs):
            return program
        link = {
            "mcas": [f"-L{self.build / 'lib'}", "-lmcasclient", "-Wl,-rpath,$ORIGIN/../lib"],
            "redis": ["-lhiredis"],
        }
        program.parent.mkdir(exist_ok=True)
        compiler = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS.split(), f"-I{HEADERS}"]
        sources = [SOURCES / name for name in (*COMMON, f"store_{store}.c")]
        output_of(*compiler, "-o", program, *sources, *link.get(store, []))
        return program

    def start(
        self, store: str, work: str, address: str, prefix: Sequence[str] = (), **options: float
    ) -> Process:
        """Start a work. Options are the driver's flags; True stands for a flag with no value."""
        flags = [
            "--" + name.replace("_", "-") + ("" if value is True else f"={value}")
            for name, value in options.items()
            if value is not False
        ]
        return Process([*prefix, self.compile(store), work, address, *flags])

    def run(
        self, store: str, work: str, address: str, prefix: Sequence[str] = (), **options: float
    ) -> Figures:
        with self.start(store, work, address, prefix, **options) as driver:
            return driver.figures()

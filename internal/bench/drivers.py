"""Compiles and starts the C driver."""

import os
import shlex
import threading
from collections.abc import Sequence
from pathlib import Path

from latency import with_percentiles
from processes import Figures, Process, output_of

SOURCES = Path(__file__).resolve().parent / "driver"
HEADERS = SOURCES.parents[2] / "abi" / "include"
COMMON = ("main.c", "small.c", "large.c", "latency.c", "support.c")
VALUE_BYTES = 16
FLAGS = "-std=c11 -D_GNU_SOURCE -O2 -g -fno-omit-frame-pointer -pthread -Wall -Wextra -Werror"


def driver_name(store: str, value_bytes: int) -> str:
    return store if value_bytes == VALUE_BYTES else f"{store}-{value_bytes}"


class Drivers:
    """The programs BUILD/bench/driver-STORE, which stay there for use with a profiler."""

    def __init__(self, build: Path) -> None:
        self.build = build
        inputs = [*SOURCES.iterdir(), HEADERS / "mcas.h", Path(__file__)]
        self._changed = max(path.stat().st_mtime for path in inputs)
        self._compiling = threading.Lock()

    def compile(self, name: str) -> Path:
        """Return the driver that has a name from driver_name."""
        store, _, length = name.partition("-")
        link = {
            "mcas": [f"-L{self.build / 'lib'}", "-lmcasclient", "-Wl,-rpath,$ORIGIN/../lib"],
            "redis": ["-lhiredis"],
        }
        with self._compiling:
            objects = [self._object(source, "") for source in COMMON if source != "small.c"]
            objects += [self._object(source, length) for source in ("small.c", f"store_{store}.c")]
            return self._make(f"driver-{name}", *objects, *link.get(store, []))

    def _object(self, source: str, length: str) -> Path:
        define = f"-DVALUE_BYTES={length or VALUE_BYTES}"
        return self._make(f"objects/{source}{length}.o", define, "-c", SOURCES / source)

    def _make(self, name: str, *arguments: str | Path) -> Path:
        """Run the compiler, unless its output is newer than every source."""
        output = self.build / "bench" / name
        if not output.exists() or output.stat().st_mtime <= self._changed:
            output.parent.mkdir(parents=True, exist_ok=True)
            compiler = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS.split(), f"-I{HEADERS}"]
            output_of(*compiler, "-o", output, *arguments)
        return output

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
            return with_percentiles(driver.figures())

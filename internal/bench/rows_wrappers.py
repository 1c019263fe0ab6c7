"""The row `sdks`: what each language's wrapper adds to a small get."""

import os
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from processes import Figures, output_of
from results import Line, interleave, series
from rig import Rig
from rows_small import loaded, run_python

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ROOT / "internal" / "bench" / "wrappers"


def build_programs(rig: Rig) -> dict[str, Path]:
    """Each takes ADDRESS POOL KEYS SECONDS, and prints nanoseconds."""
    build, programs = rig.drivers.build, {}
    if shutil.which("c++"):
        programs["C++"] = build / "bench" / "small-get-cpp"
        flags = ["-std=c++17", "-O2", "-Wall", "-Wextra", "-Werror", "-Wl,-rpath,$ORIGIN/../lib"]
        flags += [f"-I{ROOT / 'abi/include'}", f"-I{ROOT / 'sdk/c/include'}", f"-L{build / 'lib'}"]
        source = SOURCES / "cpp" / "small_get.cpp"
        output_of("c++", *flags, "-o", programs["C++"], source, "-lmcasclient")
    if shutil.which("cargo"):
        programs["Rust"] = build / "rust" / "release" / "examples" / "small_get"
        os.environ["MCAS_LIBRARY"] = str(build / "lib" / "libmcasclient.so.1")
        places = [f"--manifest-path={ROOT / 'sdk/rust/Cargo.toml'}", f"--target-dir={build}/rust"]
        output_of("cargo", "build", "--release", "--locked", "--example=small_get", *places)
    if shutil.which("go"):
        programs["Go"] = build / "bench" / "small-get-go"
        output_of("go", "build", "-C", SOURCES / "go", "-o", programs["Go"])
    rig.missing += [
        f"{name} (no compiler)" for name in ("C++", "Rust", "Go") if name not in programs
    ]
    return programs


def small_get(rig: Rig) -> list[Line]:
    sizes, programs = rig.sizes, build_programs(rig)
    with loaded(rig, [rig.ours]) as servers:
        (server,) = servers.values()

        def run(name: str) -> Figures:
            arguments = (server.address, name, str(sizes.keys), str(sizes.seconds))
            return {"mean_us": float(output_of(programs[name], *arguments)) / 1e3}

        measures: dict[str, Callable[[], Figures]] = {
            "C": partial(rig.run, server, "get", keys=sizes.keys, seconds=sizes.seconds),
            "Python": partial(run_python, rig, server, "get", sizes.keys),
        }
        runs = interleave(2 * sizes.repeats, measures | {n: partial(run, n) for n in programs})
    base, *others = (series(runs, name, "mean_us") for name in runs)
    lines = [Line("Small get from C, one at a time, same host", "µs", base)]
    for other in others:
        # What disturbs a run only adds to it, and by more than a wrapper does.
        added = 1e3 * (min(other.samples) - min(base.samples))
        title = f"from {other.name}, which adds {added:.0f} ns by the best runs"
        lines.append(Line(title, "µs", other, base, base.median / other.median))
    return lines

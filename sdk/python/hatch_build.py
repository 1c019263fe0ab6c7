"""Adds the native parts: built, outside the tree, to the wheel, and as sources to the sdist."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = Path(__file__).resolve().parent
SDIST_CORE = "core"
# The Go module: a part of the sdist, or the repository around this folder.
CORE = PACKAGE / SDIST_CORE if (PACKAGE / "PKG-INFO").exists() else PACKAGE.parent.parent
LIBRARY = "libmcasclient.so.1"
EXTENSION = "_native.abi3.so"
SERVER = "bin/mcas"


def _refuse(reason: str) -> SystemExit:
    return SystemExit(f"error: cannot build mcas: {reason}")


def _c_compiler() -> list[str]:
    return shlex.split(os.environ.get("CC", "")) or ["gcc" if shutil.which("gcc") else "cc"]


def _check_machine() -> None:
    if sys.platform != "linux":
        raise _refuse("it runs only on Linux")
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        raise _refuse("free-threaded Python has no stable ABI; use the standard build")
    missing = []
    if shutil.which("go") is None:
        missing.append("Go is not on PATH (install it from https://go.dev/dl/)")
    if shutil.which(compiler := _c_compiler()[0]) is None:
        missing.append(f"there is no C compiler {compiler!r} (install gcc, or set CC)")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        missing.append("Python's headers are missing (install python3-dev or python3-devel)")
    if missing:
        raise _refuse("; ".join(missing))


def _run(step: str, *command: str | Path) -> None:
    environment = {**os.environ, "CC": shlex.join(_c_compiler()), "CGO_ENABLED": "1"}
    if subprocess.run(command, cwd=CORE, env=environment, check=False).returncode != 0:
        raise _refuse(f"{step} failed, for the reason above")


def _build(out: Path) -> None:
    _run("building the library", "sh", "abi/build.sh", out)
    go_build = ["go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-w"]
    _run("building the server", *go_build, "-o", out / SERVER, "./server/cmd/mcas")
    sources = sorted(PACKAGE.glob("native/*.c"))
    _run(
        "compiling the extension",
        *_c_compiler(),
        *["-std=gnu11", "-O2", "-Wall", "-Wextra", "-fPIC", "-fvisibility=hidden", "-fno-plt"],
        *shlex.split(os.environ.get("CFLAGS", "")),
        *["-I", "abi/include", "-I", sysconfig.get_path("include")],
        *sources,
        *["-shared", "-o", str(out / EXTENSION), str(out / LIBRARY)],
        # Unlike RUNPATH, RPATH wins over LD_LIBRARY_PATH, so the bundled library is the one loaded.
        "-Wl,--disable-new-dtags,-rpath,$ORIGIN",
        *shlex.split(os.environ.get("LDFLAGS", "")),
    )


def _platform_tag(binaries: Iterable[Path]) -> str:
    """Name the oldest glibc that has every symbol that the binaries need. They link no other."""
    plain = sysconfig.get_platform().replace("-", "_")
    if platform.libc_ver()[0] != "glibc":
        return plain
    minors = {17}  # The oldest that manylinux has for every architecture.
    for binary in binaries:
        content = binary.read_bytes()
        minors.update(map(int, re.findall(rb"\0GLIBC_2\.(\d+)", content)))
        if b"\0GLIBC_ABI_DT_RELR" in content:
            minors.add(36)
    return plain.replace("linux", f"manylinux_2_{max(minors)}")


def _core_sources() -> Iterator[Path]:
    yield from (CORE / name for name in ("go.mod", "go.sum", "LICENSE"))
    for top in ("abi", "internal", "sdk/go", "server"):
        for folder, subfolders, names in os.walk(CORE / top):
            subfolders[:] = sorted(set(subfolders) - {"tests", "testdata", "__pycache__"})
            wanted = (name for name in names if not name.endswith("_test.go"))
            yield from (Path(folder, name) for name in sorted(wanted))


class NativeBuild(BuildHookInterface):  # type: ignore[type-arg]
    """Hatchling finds this class by its base."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """List what the sdist or the wheel needs from outside this folder."""
        include = build_data["force_include"]
        if self.target_name == "sdist":
            for source in _core_sources():
                include[str(source)] = f"{SDIST_CORE}/{source.relative_to(CORE)}"
            return
        if version == "editable":
            raise _refuse("an editable install would lack the compiled parts; install without -e")
        _check_machine()
        self._scratch = tempfile.TemporaryDirectory(prefix="mcas-wheel-")
        out = Path(self._scratch.name)
        _build(out)
        binaries = {out / name: f"mcas/{name}" for name in (LIBRARY, EXTENSION, SERVER)}
        include.update({str(path): name for path, name in binaries.items()})
        for header in CORE.glob("abi/include/*.h*"):
            include[str(header)] = f"mcas/include/{header.name}"
        build_data["extra_metadata"][str(CORE / "LICENSE")] = "LICENSE"
        build_data["pure_python"] = False
        build_data["tag"] = f"cp311-abi3-{_platform_tag(binaries)}"

    def finalize(self, *_: object) -> None:
        """Remove what was built, now that the wheel has it."""
        if self.target_name == "wheel":
            self._scratch.cleanup()

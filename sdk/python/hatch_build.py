"""Builds the library, the server and the extension outside the tree, and puts them in the wheel."""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PACKAGE = Path(__file__).resolve().parent
REPOSITORY = PACKAGE.parent.parent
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
    if subprocess.run(command, cwd=REPOSITORY, env=environment, check=False).returncode != 0:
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


class NativeBuild(BuildHookInterface):  # type: ignore[type-arg]
    """Hatchling finds this class by its base."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Build the native parts, and list them for the wheel."""
        if version == "editable":
            raise _refuse("an editable install would lack the compiled parts; install without -e")
        _check_machine()
        self._scratch = tempfile.TemporaryDirectory(prefix="mcas-wheel-")
        out = Path(self._scratch.name)
        _build(out)
        for name in (LIBRARY, EXTENSION, SERVER):
            build_data["force_include"][str(out / name)] = f"mcas/{name}"
        build_data["extra_metadata"][str(REPOSITORY / "LICENSE")] = "LICENSE"
        build_data["pure_python"] = False
        build_data["tag"] = "cp311-abi3-" + sysconfig.get_platform().replace("-", "_")

    def finalize(self, *_: object) -> None:
        """Remove what was built, now that the wheel has it."""
        self._scratch.cleanup()

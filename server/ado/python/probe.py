"""Prints what a plugin host needs to load this interpreter, or exits with why it cannot."""

import sys

if sys.path[:1] == [""]:
    del sys.path[0]  # The server's folder is no place to look for modules.

import importlib.util
import json
import os
import sysconfig
from pathlib import Path

OLDEST = (3, 11)


def _shared_library() -> Path:
    setting = sysconfig.get_config_var
    stem = "libpython" + str(setting("LDVERSION"))
    for folder in setting("LIBDIR"), Path(sys.base_prefix, "lib"):
        for name in stem + ".so.1.0", stem + ".so":
            for subfolder in "", setting("MULTIARCH") or "":
                path = Path(folder or "/", subfolder, name)
                if path.is_file():
                    return path
    sys.exit(
        "it has no shared library, " + stem + ".so.1.0; install one (on Debian and Ubuntu, "
        "the package " + stem + "), or build it with --enable-shared"
    )


def _package_folder() -> Path:
    spec = importlib.util.find_spec("mcas")
    folder = Path(spec.origin).parent if spec and spec.origin else None
    if not folder or not (folder / "ado").is_dir():
        sys.exit("it lacks this release's mcas package; install that with its pip")
    return folder


if sys.version_info < OLDEST:
    sys.exit("it is older than 3.11")
if importlib.util.find_spec("_ctypes") is None:
    sys.exit("it was built without ctypes; rebuild it with libffi")

library = _shared_library()
answer = {
    "executable": sys.executable,
    "library": library,
    "home": os.environ.get("PYTHONHOME", ""),
    "path": [Path(folder).absolute() for folder in sys.path],
    "others": [
        _package_folder(),
        library.parent,  # Conda keeps the libraries of its modules here.
        Path(sys.prefix, "pyvenv.cfg"),
    ],
}
print("\n" + json.dumps(answer, default=str))

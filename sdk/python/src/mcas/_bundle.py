"""The files that the wheel brings: the server's binary and the C headers."""

import os
import sys
from pathlib import Path

BINARY = Path(__file__).with_name("bin") / "mcas"


def get_include() -> str:
    """Return the folder of mcas.h and mcas_ado.h, for a C compiler's -I."""
    return str(Path(__file__).with_name("include"))


def environment() -> dict[str, str]:
    """Return the binary's environment, in which Python plugins get this interpreter."""
    return {"MCAS_PYTHON": sys.executable, **os.environ} if sys.executable else dict(os.environ)

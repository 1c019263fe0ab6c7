"""The mcas command, which becomes the bundled binary."""

import os
import signal
import sys
from typing import NoReturn

from mcas._bundle import BINARY, environment


def main() -> NoReturn:
    """Replace this process, so that signals and the exit status are the binary's own."""
    # Python ignores these, and exec would pass that on.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execve(BINARY, ["mcas", *sys.argv[1:]], environment())


if __name__ == "__main__":
    main()

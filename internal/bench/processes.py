"""Child processes whose every wait is bounded, and which end with their `with` block."""

import os
import select
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from pathlib import Path
from typing import Self

TIMEOUT_S = 180

Figures = dict[str, float]


class BenchError(Exception):
    """A measurement could not be taken, or a reply was wrong."""

    contender = ""  # whose turn it was, if that is known


@contextmanager
def turn_of(contender: str) -> Iterator[None]:
    """Name the contender in a failure, so that the row can go on without it."""
    try:
        yield
    except (BenchError, OSError) as error:
        failure = error if isinstance(error, BenchError) else BenchError(error)
        failure.contender = failure.contender or contender
        raise failure from error.__cause__


class Process:
    """A child with its input and output on pipes, and its errors kept for a failure's message."""

    def __init__(self, command: Sequence[str | Path], env: dict[str, str] | None = None) -> None:
        self.name = " ".join([Path(command[0]).name, *map(str, command[1:3])])
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115 - closed by __exit__
        self._child = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=os.environ | (env or {}),
        )
        assert self._child.stdin
        assert self._child.stdout
        self._input, self._output = self._child.stdin, self._child.stdout
        self.pid = self._child.pid
        self._unread = b""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
        for file in (self._input, self._output, self._errors):
            file.close()

    def kill(self) -> None:
        """Send SIGKILL and wait for the end."""
        self._child.kill()
        self._child.wait()

    def failure(self, what: str) -> BenchError:
        self._errors.seek(0)
        errors = self._errors.read().decode(errors="replace").strip()
        return BenchError(f"{self.name} {what}: {errors[-2000:] or 'it gave no message'}")

    def check_running(self) -> None:
        if (status := self._child.poll()) is not None:
            raise self.failure(f"ended with status {status}")

    def await_listening(self, ready: Callable[[], bool]) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while not ready():
            self.check_running()
            if time.monotonic() > deadline:
                raise self.failure(f"did not listen in {TIMEOUT_S} s")
            time.sleep(0.001)

    def _lines(self, awaited: str) -> Iterator[str]:
        deadline = time.monotonic() + TIMEOUT_S
        readable = select.poll()  # With many clients, descriptors outgrow what select takes.
        readable.register(self._output, select.POLLIN)
        while True:
            while b"\n" in self._unread:
                line, self._unread = self._unread.split(b"\n", 1)
                yield line.decode(errors="replace")
            if not readable.poll(max(0, deadline - time.monotonic()) * 1e3):
                raise self.failure(f"did not print {awaited!r} in {TIMEOUT_S} s")
            if not (more := self._output.read(4096)):
                raise self.failure(f"ended before it printed {awaited!r}")
            self._unread += more

    def await_line(self, prefix: str) -> str:
        """Return the rest of the next line of output that starts with prefix."""
        line = next(line for line in self._lines(prefix) if line.startswith(prefix))
        return line.removeprefix(prefix).strip()

    def tell(self, line: str) -> None:
        try:
            self._input.write(line.encode() + b"\n")
        except BrokenPipeError:
            raise self.failure("ended early") from None

    def figures(self) -> Figures:
        """End the input, wait for success, and return the lines of `NAME NUMBER` in the output."""
        try:
            output, _ = self._child.communicate(timeout=TIMEOUT_S)
        except subprocess.TimeoutExpired:
            raise self.failure(f"did not end in {TIMEOUT_S} s") from None
        if self._child.returncode != 0:
            raise self.failure(f"ended with status {self._child.returncode}")
        return _parse((self._unread + output).decode().splitlines())

    def figures_until_ready(self) -> Figures:
        """Return what a gated driver prints before it waits for its next start."""
        return _parse(takewhile("ready".__ne__, self._lines("ready")))

    def cpu_seconds(self) -> float:
        """The time of all threads, in far finer steps than /proc gives."""
        return time.clock_gettime(~self.pid << 3 | 2)  # what clock_getcpuclockid(3) computes

    def memory_bytes(self, *fields: str) -> int:
        """The sum of fields of /proc/PID/status, such as VmRSS."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        status = dict(line.split(":", 1) for line in lines)
        return sum(int(status[field].split()[0]) * 1024 for field in fields)


def _parse(lines: Iterable[str]) -> Figures:
    return {name: float(value) for name, value in map(str.split, lines)}


def run_together(clients: Sequence[Process]) -> list[Figures]:
    """Give gated drivers that are ready one moment to start at, and return their figures."""
    start_ns = time.monotonic_ns() + 10_000_000 + 200_000 * len(clients)
    for client in clients:
        client.tell(str(start_ns))
    return [client.figures_until_ready() for client in clients]


def output_of(*command: str | Path) -> str:
    """Run a short command and return what it printed."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=TIMEOUT_S, check=False
        )
    except subprocess.TimeoutExpired:
        raise BenchError(f"{command[0]} did not end in {TIMEOUT_S} s") from None
    if done.returncode != 0:
        raise BenchError(f"{command[0]} ended with status {done.returncode}: {done.stderr.strip()}")
    return done.stdout.strip()

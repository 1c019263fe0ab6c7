"""What several test files need."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import mcas

REPOSITORY = Path(__file__).resolve().parents[3]
MIB = 1 << 20
PATIENCE_SECONDS = 30


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


def state_of(pid):
    """Return the letter of each of a process's threads, or none if it is gone."""
    try:
        stats = [path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/stat")]
    except (FileNotFoundError, ProcessLookupError):
        return set()
    return {stat.rpartition(") ")[2][0] for stat in stats}


def has_ended(pid):
    return state_of(pid) <= {"Z"}


@contextlib.contextmanager
def frozen(server):
    """Keep the server from answering, so that calls stay in progress."""
    pid = server.pid
    os.kill(pid, signal.SIGSTOP)
    try:
        wait_until(lambda: state_of(pid) == {"T"})
        yield
    finally:
        if not has_ended(pid):
            os.kill(pid, signal.SIGCONT)


def in_forked_child(function):
    child = multiprocessing.get_context("fork").Process(target=function)
    child.start()
    child.join(PATIENCE_SECONDS)
    child.kill()
    child.join()
    assert child.exitcode == 0


def run_python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=100,
        check=False,
        **options,
    )


def run_script(script, *arguments, **options):
    """Run a program that must succeed and warn of nothing. Return what it printed."""
    result = run_python("-X", "dev", "-c", script, *arguments, **options)
    assert (result.returncode, result.stderr) == (0, ""), result.stderr
    return result.stdout


def is_deleted(client, name):
    """Try to delete a pool. The server may not have noticed yet that its last user has gone."""
    try:
        client.delete_pool(name)
    except mcas.PoolInUse:
        return False
    except mcas.PoolNotFound:
        pass
    return True

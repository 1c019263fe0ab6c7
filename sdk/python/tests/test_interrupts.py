import contextlib
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import mcas
from support import MIB, PATIENCE_SECONDS, frozen, in_forked_child


@contextlib.contextmanager
def alarm(handler):
    """Send a signal that comes after a call has begun, and before its first look for signals."""
    previous = signal.signal(signal.SIGALRM, handler)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # The sender runs only once a call has released the GIL.
    armed = threading.Lock()
    armed.acquire()
    sender = threading.Thread(target=lambda: (armed.acquire(), signal.raise_signal(signal.SIGALRM)))
    sender.start()
    armed.release()
    try:
        yield
    finally:
        sender.join()
        sys.setswitchinterval(interval)
        signal.signal(signal.SIGALRM, previous)


@contextlib.contextmanager
def interrupted():
    with pytest.raises(KeyboardInterrupt) as caught, alarm(signal.default_int_handler):
        yield
    assert caught.value.__context__ is None  # It is not raised on top of a Timeout.


def test_blocked_calls_end_and_the_client_goes_on(server, client, pool, address):
    pool.put("k", "v")
    buffer = bytearray(MIB)
    for call in [
        lambda: pool.get("k"),
        lambda: pool.put("large", buffer),
        lambda: pool.get_many(["k"]),
        lambda: len(pool),
        lambda: client.open_pool(pool.name),
        lambda: mcas.connect(address),
    ]:
        with frozen(server), interrupted():
            call()
        assert pool.get("k") == b"v"
    buffer.clear()


def test_an_interrupted_wait_leaves_its_operation_running(server, pool):
    pool.put("k", "v")
    with frozen(server):
        waited, dropped = pool.async_get("k"), pool.async_get("k")
        with interrupted():
            waited.wait()
        del dropped  # After Ctrl-C this does not wait.
    assert waited.wait() == b"v"


def test_with_blocks_do_not_wait_again(server, client, pool):
    pool.put("k", bytes(MIB))
    with (
        contextlib.ExitStack() as thaw,
        pytest.raises(KeyboardInterrupt) as caught,
        client.open_pool(pool.name) as own,
        own.view("k"),
    ):
        thaw.enter_context(frozen(server))
        with alarm(signal.default_int_handler):
            len(own)
    assert caught.value.__context__ is None and own.closed


def test_a_destructor_passes_the_interruption_on(server, client, pool):
    spare = [client.open_pool(pool.name)]
    with frozen(server), interrupted():
        spare.clear()
        len(pool)


def test_a_handler_that_returns_may_use_the_pool(server, pool):
    def handler(*_):
        thaw.close()
        pool.put("handled", "yes")

    pool.put("k", "v")
    with contextlib.ExitStack() as thaw:
        thaw.enter_context(frozen(server))
        with alarm(handler):
            assert pool.get("k") == b"v"
    assert pool.get("handled") == b"yes"


def test_a_child_that_another_thread_forked_is_interrupted(server, address):
    def child():
        with interrupted():
            mcas.connect(address)

    passed = []
    with frozen(server):
        forker = threading.Thread(target=lambda: passed.append(in_forked_child(child)))
        forker.start()
        forker.join()
    assert passed


def test_ctrl_c_ends_a_program_that_imported_mcas_in_a_thread(server, pool, address):
    script = """
import signal, sys, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
importer = threading.Thread(target=__import__, args=["mcas"])
importer.start(), importer.join()
pool = sys.modules["mcas"].connect(sys.argv[1], timeout=1000).open_pool(sys.argv[2])
print(flush=True), sys.stdin.read()
threading.Timer(0.1, print, kwargs={"flush": True}).start()
pool.get("k")
"""
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script, address, pool.name], **pipes) as program:
        try:
            program.stdout.readline()
            with frozen(server):
                program.stdin.close()
                program.stdout.readline()
                program.send_signal(signal.SIGINT)
                assert program.wait(PATIENCE_SECONDS) == -signal.SIGINT
        finally:
            program.kill()
        assert program.stderr.read().endswith(b"KeyboardInterrupt\n")


def test_ctrl_c_passes_through_the_checks_of_an_argument(pool):
    class Interrupted:
        def __getattr__(self, name):
            raise KeyboardInterrupt

    class InterruptedDates(np.ndarray):  # Dates have no buffer format, so the dtype is asked.
        @property
        def dtype(self):
            raise KeyboardInterrupt

    for call in (
        lambda: pool.put("k", Interrupted()),
        lambda: pool.put_many(Interrupted()),
        lambda: pool.put("k", np.zeros(1, "M8[s]").view(InterruptedDates)),
    ):
        with pytest.raises(KeyboardInterrupt):
            call()
    assert len(pool) == 0

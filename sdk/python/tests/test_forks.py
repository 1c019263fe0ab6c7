import gc
import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import mcas
from support import MIB, PATIENCE_SECONDS, in_forked_child, run_script


def test_a_child_reconnects_and_closes_only_its_own(client, pool, transport):
    reader, buffer = client.open_pool(pool.name, read_only=True), bytearray(b"child")
    closed = client.open_pool(pool.name)
    closed.close()

    def child():
        pool.put_direct("k", buffer)
        assert (reader.get("k"), client.transport) == (b"child", transport)
        with pytest.raises(mcas.ReadOnly):
            reader.erase("k")
        with pytest.raises(mcas.Invalid, match="closed"):
            closed.get("k")
        for inherited in (registration, pool, client):
            inherited.close()

    pool.put("viewed", bytes(MIB))
    # The end of a view raises if the parent's connection has been lost meanwhile.
    with client.register_direct_memory(buffer) as registration, pool.view("viewed"):
        in_forked_child(client.close)
        in_forked_child(child)
    assert pool.get("k") == b"child"


def test_descendants_work_through_many_collections(pool):
    def descend(depth):
        keys = [f"{depth} {i}" for i in range(2000)]
        pool.put_many(dict.fromkeys(keys, bytes(2000)))
        for _ in range(8):
            assert pool.get_many(keys) == [bytes(2000)] * 2000
        if depth < 3:
            in_forked_child(lambda: descend(depth + 1))
        assert len(pool) == 6000

    in_forked_child(lambda: descend(1))
    assert len(pool) == 6000


def test_threads_of_a_child_race_to_reconnect(client, pool):
    def child():
        with ThreadPoolExecutor(8) as executor:
            list(executor.map(lambda i: pool.put(str(i), "v"), range(64)))

    in_forked_child(child)
    assert len(pool) == 64


def test_forking_while_the_parents_threads_are_busy(pool):
    pool.put("k", "v")
    done = threading.Event()

    def read():
        while not done.is_set():
            assert pool.get("k") == b"v"

    with ThreadPoolExecutor(2) as executor:
        readers = [executor.submit(read) for _ in range(2)]
        try:
            for i in range(10):
                in_forked_child(lambda i=i: pool.put(str(i), pool.get("k")))
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert len(pool) == 11


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_workers_take_a_pool_and_return_its_errors(pool, method):
    pool.put("k", "v")
    with multiprocessing.get_context(method).Pool(2) as workers:
        assert workers.map_async(pool.get, ["k"] * 4).get(PATIENCE_SECONDS) == [b"v"] * 4
        with pytest.raises(mcas.KeyNotFound, match="absent"):
            workers.apply_async(pool.get, ["absent"]).get(PATIENCE_SECONDS)
    pool.close()
    with pytest.raises(mcas.Invalid, match="closed"):
        pickle.dumps(pool)


def churn(pool, worker):
    """Make enough garbage for many collections, in the library and in Python."""
    keys = [f"{worker} {i}" for i in range(500)]
    pool.put_many(dict.fromkeys(keys, bytes(2000)))
    for _ in range(20):
        assert pool.async_get_many(keys).wait() == [bytes(2000)] * 500
        gc.collect(0)
    return worker


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_workers_collect_garbage_while_the_parents_threads_are_busy(pool, method):
    pool.put("k", "v")
    done = threading.Event()

    def read():
        while not done.wait(0.001):
            assert pool.get("k") == pool.async_get("k").wait() == b"v"

    with ThreadPoolExecutor(2) as executor:
        readers = [executor.submit(read) for _ in range(2)]
        try:
            with multiprocessing.get_context(method).Pool(2) as workers:
                work = workers.starmap_async(churn, [(pool, 0), (pool, 1)])
                assert work.get(PATIENCE_SECONDS) == [0, 1]
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert len(pool) == 1001


def test_a_child_leaves_the_server_alone(tmp_path, transport):
    script = """
import os, sys, warnings, mcas
warnings.filterwarnings("ignore", "This process")
with mcas.Server(sys.argv[1]) as server, mcas.connect(sys.argv[2] + server.address) as client:
    pool = client.create_pool("p", 1)
    pool.put("k", bytes(1 << 20))
    with pool.view("k"):
        if (child := os.fork()) == 0:
            for action in (server.kill, server.restart):
                try:
                    action()
                except mcas.Forked:
                    print("refused")
            sys.exit()  # Every with block, finalizer and exit handler runs.
        assert os.waitpid(child, 0)[1] == 0
    print(len(pool))
"""
    assert run_script(script, tmp_path, f"{transport}://") == "refused\nrefused\n1\n"

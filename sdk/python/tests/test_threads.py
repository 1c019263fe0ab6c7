import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mcas
from support import MIB, PATIENCE_SECONDS, frozen


@pytest.fixture
def start():
    """Start a call in a thread, and return once that thread has given up the GIL."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)  # Only a call that releases the GIL lets this thread go on.
    with ThreadPoolExecutor(1) as executor:

        def start(call):
            started = threading.Event()
            future = executor.submit(lambda: (started.set(), call())[1])
            assert started.wait(PATIENCE_SECONDS)
            return future

        yield start
    sys.setswitchinterval(interval)


def look(pool):
    with pool.view("k") as memory:
        return len(memory)


def test_every_call_waits_without_the_gil(server, client, pool, address, start):
    buffer, array = bytearray(4), np.zeros(4)
    spare = client.open_pool(pool.name)
    calls = [
        lambda: pool.put("k", buffer),
        lambda: pool.put_direct("k", buffer),
        lambda: pool.put_gather("k", [buffer]),
        lambda: pool.put_direct_offset("k", 0, buffer),
        lambda: pool.put_many({"a": buffer, "b": buffer}),
        lambda: pool.put_tensor("t", array),
        lambda: pool.get("k"),
        lambda: pool.get_direct("k", buffer),
        lambda: pool.get_scatter("k", [buffer]),
        lambda: pool.get_direct_offset("k", 0, buffer),
        lambda: pool.get_many(["k"]),
        lambda: pool.get_direct_many({"k": buffer}),
        lambda: pool.get_tensor("t", out=array),
        lambda: pool.stat_tensor("t"),
        lambda: pool.stat("k"),
        lambda: pool.get_attribute(mcas.Attribute.COUNT),
        lambda: pool.exists_many(["k"]),
        lambda: "k" in pool,
        lambda: len(pool),
        lambda: look(pool),
        lambda: pool.find_at(0),
        lambda: pool.rename("a", "c"),
        lambda: pool.erase("b"),
        lambda: pool.erase_many(["c"]),
        lambda: pool.configure("RemoveIndex::"),
        lambda: pool.grow(64 * MIB),
        lambda: client.open_pool(pool.name).close(),
        lambda: client.create_pool("waited for", 1).close(),
        lambda: client.delete_pool("waited for"),
        lambda: mcas.connect(address).close(),
        *[pool.find, pool.info, spare.close, client.list_pools, client.statistics],
    ]
    for call in calls:
        with frozen(server):
            future = start(call)
            assert not future.done()
        future.result()


def test_a_call_holds_its_buffers(server, pool, start):
    pool.put("k", "1234")
    buffer = bytearray(4)
    for call in (
        lambda: pool.get_direct("k", buffer),
        lambda: pool.put("k", buffer),
        lambda: pool.get_scatter("k", [buffer]),
        lambda: pool.put_many({"k": buffer}),
        lambda: buffer in pool,
    ):
        with frozen(server):
            future = start(call)
            with pytest.raises(BufferError):
                buffer.clear()
        future.result()
    assert buffer == pool.get("k") == b"1234"
    buffer.clear()


def test_a_batch_keeps_items_that_the_caller_drops(server, pool, start):
    items = [[f"key {i}", bytes([i]) * MIB] for i in range(8)]
    with frozen(server):
        future = start(lambda: pool.put_many(items))
        for item in items:
            item.clear()
    future.result()
    assert pool.get_many(f"key {i}" for i in range(8)) == [bytes([i]) * MIB for i in range(8)]


def test_closing_the_client_cancels_a_call(server, client, pool, start):
    with frozen(server):
        future = start(lambda: pool.get("k"))
        client.close()
        # Invalid means that the close came before the call had begun.
        assert isinstance(future.exception(PATIENCE_SECONDS), mcas.Canceled | mcas.Invalid)


def test_threads_share_a_pool_and_get_their_own_errors(pool):
    def work(thread):
        key = f"thread {thread}"
        for step in range(1, 200):
            pool.put(key, key * step)
            assert pool.get(key) == key.encode() * step
            with pytest.raises(mcas.InsufficientBuffer, match=f'"{key}" has {8 * step} bytes'):
                pool.get_direct(key, bytearray(1))

    with ThreadPoolExecutor(8) as executor:
        list(executor.map(work, range(8)))
    assert len(pool) == 8


def test_a_reader_sees_whole_values_while_their_size_changes(pool):
    values = [bytes([size % 251]) * size for size in (10, 9000, 20_000, 70_000, 30_000)]
    tensors = [np.frombuffer(value, np.uint8) for value in values]

    def write(rounds):
        for step in range(rounds):
            pool.put("k", values[step % 5])
            pool.put_tensor("t", tensors[step // 3 % 5])

    write(1)
    with ThreadPoolExecutor(1) as executor:
        writer = executor.submit(write, 1500)
        while not writer.done():
            assert pool.get("k") in values
            assert pool.get_tensor("t").tobytes() in values
        writer.result()

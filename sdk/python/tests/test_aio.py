import asyncio
import functools
import gc
import inspect
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mcas
import mcas.aio
from support import MIB, frozen, in_forked_child, run_script


def in_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(test(**fixtures), debug=True)

    return run


@pytest.fixture
def apool(pool):
    return mcas.aio.Pool(pool)


async def started(call):
    task = asyncio.create_task(call)
    await asyncio.sleep(0)
    return task


@pytest.mark.parametrize("kind", ["Client", "Pool"])
def test_it_has_the_plain_clients_calls(kind):
    plain, awaited = getattr(mcas, kind), getattr(mcas.aio, kind)
    mapping = {"clear", "items", "keys", "pop", "popitem", "setdefault", "update", "values"}
    names = {name for name in dir(plain) if not name.startswith(("_", "async_"))} - mapping
    assert {name for name in dir(awaited) if not name.startswith("_")} == {*names, "sync"}
    for name in names - {"get"}:
        if inspect.isroutine(method := getattr(plain, name)):
            assert parameters(getattr(awaited, name)) == parameters(method), name


def parameters(method):
    return [(p.name, p.kind, p.default) for p in inspect.signature(method).parameters.values()][1:]


@in_loop
async def test_clients_and_pools(name, address, transport):
    async with await mcas.aio.connect(address) as client:
        assert (client.address, client.transport) == (address, transport)
        async with await client.create_pool(name, 1) as pool:
            await pool.grow(64 * MIB)
            await pool.configure("AddIndex::VolatileTree")
            assert (await pool.info()).size == 64 * MIB
            assert await pool.info() in await client.list_pools()
            async with await client.open_pool(name, read_only=True) as reader:
                with pytest.raises(mcas.ReadOnly):
                    await reader.put("k", "v")
            assert (reader.read_only, reader.closed) == (True, True)
            assert (pool.read_only, pool.closed, client.closed) == (False, False, False)
        with await client.register_direct_memory(bytearray(8)) as registration:
            assert registration.route == "host"
        await client.delete_pool(name)
        assert (await client.statistics())["op_request_count"] > 0
    assert client.sync.closed and pool.sync.closed


@in_loop
async def test_data_calls(apool):
    first, second = bytearray(2), bytearray(4)
    await apool.put("a", "12")
    await apool.put_direct("b", b"3456")
    await apool.put_gather("c", [b"ab", "cdef"])
    await apool.put_direct_offset("c", 1, "B")
    await apool.put_many({"d": ""})
    await apool.put_tensor("t", np.eye(3))
    with pytest.raises(mcas.KeyExists):
        await apool.rename("a", "b", overwrite=False)
    with pytest.raises(mcas.KeyNotFound):
        await apool.get("x")
    assert (await apool.get("a"), await apool.get("x", None)) == (b"12", None)
    assert (await apool.get_direct("b", second), second) == (4, b"3456")
    assert (await apool.get_scatter("c", [first, second]), first + second) == (6, b"aBcdef")
    assert (await apool.get_direct_offset("c", 3, first), first) == (None, b"de")
    assert await apool.get_many(["d", "x"]) == [b"", None]
    assert await apool.get_direct_many({"a": first}) == [2]
    np.testing.assert_array_equal(await apool.get_tensor("t"), np.eye(3), strict=True)
    assert (await apool.stat("c")).length == 6
    assert await apool.get_attribute(mcas.Attribute.COUNT) == await apool.count() == 5
    assert await apool.find_at(0, prefix="c") == (b"c", 2)
    await apool.erase("a")
    assert await apool.erase_many(["a", "b"]) == [False, True]
    assert (await apool.exists("b"), await apool.exists("c")) == (False, True)


@in_loop
async def test_find_goes_through_every_page(apool):
    await apool.put_many({f"{i:05}": "" for i in range(5000)})
    assert [int(key) async for key in apool.find(start="00007")] == list(range(7, 5000))


@in_loop
async def test_a_view_ends_with_its_block(apool):
    await apool.put("k", bytes(MIB))
    async with apool.view("k") as memory:
        assert memory == bytes(MIB)
    await apool.put_direct_offset("k", 0, "x")  # It would wait for a view.


def test_many_tasks_in_several_loops(apool):
    async def task(key):
        await apool.put(key, key * 50)
        assert await apool.get(key) == key.encode() * 50

    async def main(loop):
        await asyncio.gather(*(task(f"{loop} {i}") for i in range(500)))

    with ThreadPoolExecutor(2) as executor:
        list(executor.map(lambda loop: asyncio.run(main(loop)), range(2)))
    assert len(apool.sync) == 1000


@pytest.mark.parametrize("cancellations", [1, 2])
@in_loop
async def test_a_canceled_task_has_let_go_of_its_buffer(server, apool, cancellations):
    await apool.put_many({"k": "late", "other": "right"})
    buffer = bytearray(4)
    with frozen(server):
        task = await started(apool.get_direct("k", buffer))
        bystander = await started(apool.get("other"))
        with pytest.raises(BufferError):
            buffer.append(0)
        for _ in range(cancellations):
            task.cancel()
            await asyncio.sleep(0)
        with pytest.raises(asyncio.CancelledError):
            await task
        buffer.append(0)
    assert (await bystander, await apool.get("k"), buffer) == (b"right", b"late", bytes(5))


def test_a_timeout_also_ends_a_call_in_a_thread(server, apool):
    async def main():
        for call in (apool.count(), apool.get("k")):
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(call, 0.01)

    apool.sync.put("k", "v")
    with ThreadPoolExecutor(1) as executor, frozen(server):
        executor.submit(asyncio.run, main()).result(10)  # It waits for the loop's threads.


@in_loop
async def test_a_canceled_block_does_not_wait_to_close(server, client, pool):
    async def block():
        async with own:
            await own.get("k")

    own = mcas.aio.Pool(client.open_pool(pool.name))
    with frozen(server), pytest.raises(TimeoutError):
        await asyncio.wait_for(block(), 0.01)
    assert own.sync.closed


def test_a_closed_loop_keeps_the_buffer_until_its_task_is_gone(server, apool):
    apool.sync.put("k", "late")
    buffer, loop = bytearray(4), asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # It would log that a pending task was destroyed.
    with frozen(server):
        task = loop.run_until_complete(started(apool.get_direct("k", buffer)))
        loop.close()
        gc.collect()
        with pytest.raises(BufferError):
            buffer.append(0)
        del task
        gc.collect()
        buffer.append(0)
    assert (apool.sync.get("k"), buffer) == (b"late", bytes(5))


def test_a_finished_loop_leaves_no_descriptor(apool):
    def queues():
        gc.collect()
        return sum("eventfd" in os.path.realpath(entry) for entry in os.scandir("/proc/self/fd"))

    asyncio.run(apool.put("k", "v"))
    before = queues()
    for _ in range(20):
        assert asyncio.run(apool.get("k")) == b"v"
    assert queues() < before + 10


@in_loop
async def test_a_child_forked_from_a_loop_runs_its_own(apool):
    await apool.put("k", "v")
    in_forked_child(lambda: asyncio.run(apool.rename("k", "moved")))
    assert await apool.get("moved") == b"v"


@in_loop
async def test_calls_outlast_a_restart(own_server, transport):
    client = await mcas.aio.connect(f"{transport}://{own_server.address}")
    pool = await client.create_pool("p", 1)
    await pool.put("k", "v")
    own_server.kill()
    task = await started(pool.get("k"))
    own_server.restart()
    assert await task == b"v"


def test_a_program_may_end_with_calls_in_flight(pool, address):
    script = """
import asyncio, sys, mcas.aio
async def main():
    pool = await (await mcas.aio.connect(sys.argv[1])).open_pool(sys.argv[2])
    tasks = [asyncio.create_task(pool.put(str(i), bytes(1 << 16))) for i in range(100)]
    await tasks[0]
    return pool.sync.async_put("last", "v")
operation = asyncio.run(main(), debug=False)  # That would report a busy machine.
"""
    run_script(script, address, pool.name)
    assert pool.get("last") == b"v"

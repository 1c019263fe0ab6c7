"""Reads that are verified every time, and what a pool says of its damage."""

import asyncio
import pickle

import pytest

import mcas
import mcas.aio
from support import MIB

# The server verifies a value of this size only at its first read, unless it is asked to.
VALUE = b"v" * 100_000


@pytest.fixture
def flip_bit(own_server, tmp_path):
    def flip():
        [path] = (tmp_path / "data").glob("*.pool")
        with path.open("r+b") as file:
            file.seek(file.read().index(VALUE))
            file.write(b"w")

    return flip


@pytest.mark.parametrize("how", ["created", "opened", "unpickled"])
def test_a_later_read_finds_damage(own_server, flip_bit, how):
    client = mcas.connect(own_server.address)
    pool = client.create_pool("pool", MIB, verify=how != "opened")
    if how == "opened":
        pool = client.open_pool("pool", verify=True)
    if how == "unpickled":
        pool = pickle.loads(pickle.dumps(pool))
    pool.put("k", VALUE)
    assert pool.get("k") == VALUE
    assert (pool.info().degraded, pool.info().damaged) == ("", 0)
    flip_bit()
    with pytest.raises(mcas.Corrupt):
        pool.get("k")
    for info in [pool.info(), *client.list_pools()]:
        assert (info.min_replicas, info.damaged) == (0, 1)
        assert "damaged" in info.degraded


@pytest.mark.parametrize("opened", [False, True])
def test_aio_passes_verify_on(own_server, flip_bit, opened):
    async def main():
        async with await mcas.aio.connect(own_server.address) as client:
            pool = await client.create_pool("pool", MIB, verify=not opened)
            if opened:
                pool = await client.open_pool("pool", verify=True)
            await pool.put("k", VALUE)
            assert await pool.get("k") == VALUE
            flip_bit()
            with pytest.raises(mcas.Corrupt):
                await pool.get("k")

    asyncio.run(main())

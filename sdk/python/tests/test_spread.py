import asyncio
import contextlib
import json
import os
import pickle
import subprocess

import numpy as np
import pytest

import mcas
import mcas.aio
from mcas._bundle import BINARY
from support import MIB, in_forked_child, run_script, wait_until

VALUES = {b"key.%03d" % i: b"%d" % i for i in range(100)}


@pytest.fixture
def servers(tmp_path):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(mcas.Server(tmp_path / n, backend="mapstore")) for n in "ab"]


@pytest.fixture
def addresses(servers):
    return [servers[0].address, f"tcp://{servers[1].address}"]


@pytest.fixture
def spread(addresses):
    with mcas.connect(addresses) as client:
        pool = client.create_pool("spread", 64 * MIB)
        pool.put_many(VALUES)
        yield pool


def test_a_pool_over_two_servers_is_one_pool(spread, addresses):
    for address in addresses:
        assert 0 < mcas.connect(address).statistics()["op_put_count"] < len(VALUES)
    assert list(spread.items()) == list(VALUES.items()) and len(spread) == len(VALUES)
    assert spread.count_leading([*VALUES, "absent", *VALUES]) == len(VALUES)
    info = spread.info()
    assert (info.size, info.partitions, info.replicas, info.evict) == (64 * MIB, 2, 0, False)
    for i in range(8):
        spread.async_put_tensor(f"tensor.{i}", np.full(50_000, i)).wait()
        assert np.array_equal(spread.get_tensor(f"tensor.{i}"), np.full(50_000, i))

    other = mcas.connect(",".join(reversed(addresses)))
    assert [listed.name for listed in other.list_pools()] == ["spread"]
    assert other.open_pool("spread").get_many(VALUES) == list(VALUES.values())


def test_a_pickle_keeps_every_address(spread, addresses):
    script = """
import pickle, sys
pool = pickle.loads(bytes.fromhex(sys.argv[1]))
print(sum(map(int, pool.values())), pool.info().partitions)
"""
    assert run_script(script, pickle.dumps(spread).hex()) == "4950 2\n"
    assert pickle.loads(pickle.dumps(mcas.connect(addresses))).address == ",".join(addresses)


def test_a_forked_child_reaches_every_partition(spread):
    def child():
        assert dict(spread) == VALUES
        spread.put_many(dict.fromkeys(VALUES, b"child"))

    in_forked_child(child)
    assert spread.get_many(VALUES) == [b"child"] * len(VALUES)


def test_aio_passes_the_options_on(addresses):
    async def main():
        async with await mcas.aio.connect(addresses) as client:
            pool = await client.create_pool("cache", MIB, evict=True, partitions=3)
            await asyncio.gather(*(pool.put(k, v, ttl=3600) for k, v in VALUES.items()))
            assert await pool.count_leading(VALUES) == len(VALUES)
            with pytest.raises(mcas.NotSupported):  # These servers are in no cluster.
                await client.create_pool("replicated", MIB, replicas=2)
            with pytest.raises(mcas.Invalid, match="min_replicas"):
                await client.create_pool("replicated", MIB, replicas=2, min_replicas=3)
            return await pool.info()

    info = asyncio.run(main())
    assert (info.evict, info.partitions, info.size) == (True, 3, 96 * MIB)


def test_a_dead_server_means_misses_only_in_a_cache(servers, addresses, spread):
    cache = mcas.connect(addresses).create_pool("cache", MIB, evict=True)
    cache.put_many(VALUES)
    servers[1].kill()
    assert 0 < cache.get_many(VALUES).count(None) < len(VALUES)
    with pytest.raises(mcas.Unreachable):
        mcas.connect(servers[0].address).open_pool(spread.name).get_many(VALUES)


def test_own_servers_get_no_credentials_from_the_environment(addresses, monkeypatch, tmp_path):
    monkeypatch.setenv("MCAS_TLS_CA", str(tmp_path / "absent"))
    assert mcas.connect(addresses).list_pools() == []


@pytest.mark.parametrize("option", ["partitions", "replicas", "min_replicas"])
def test_bad_options_create_nothing(server, name, option):
    with mcas.connect(server.address) as client:
        for number, kind in [(-1, mcas.Invalid), (2**32 + 1, mcas.Error), (1.5, TypeError)]:
            with pytest.raises(kind, match=option):
                client.create_pool(name, MIB, **{option: number})
        assert name not in [info.name for info in client.list_pools()]


def test_a_cluster_describes_itself(tmp_path, server):
    with pytest.raises(mcas.NotSupported):
        mcas.connect(server.address).cluster_info()
    shard = {"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}
    cluster = {"group": "test", "name": "only", "addr": "127.0.0.1", "port": 0}
    config = json.dumps({"shards": [shard], "cluster": cluster})
    command = [BINARY, "serve", f"--exit-with={os.getpid()}", f"--config={config}"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().removeprefix("listening on ").strip()
            client = mcas.connect(address)
            wait_until(lambda: any(node.shards for node in client.cluster_info().nodes))
            info = asyncio.run(mcas.aio.Client(client).cluster_info())
        finally:
            process.kill()
    (node,) = info.nodes
    assert (info.group, info.partitions) == ("test", [])
    assert (node.name, node.state, node.shards) == ("only", "alive", [address])
    assert node.address.startswith("127.0.0.1:")

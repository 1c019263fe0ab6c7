import shutil
import weakref

import pytest

import mcas
from support import MIB, is_deleted, wait_until


def test_create_open_list_and_delete(name, client):
    with client.create_pool(name, size=1, expected_count=1000) as pool:
        pool.put("k", "v")
        info = pool.info()
        assert (info.name, info.size, info.count, info.fault) == (name, 32 * MIB, 1, "")
        assert (info.backend, info.survives) == ("hstore", "process")
        assert 0 < info.used < info.size
        assert info in client.list_pools()
        assert client.create_pool(name, 64 * MIB).info() == info
        with pytest.raises(mcas.PoolExists, match=name):
            client.create_pool(name, 1, create_only=True)
        with pytest.raises(mcas.PoolInUse, match=name):
            client.delete_pool(name)
    assert client.open_pool(name).get("k") == b"v"
    client.delete_pool(name)
    for call in (client.open_pool, client.delete_pool):
        with pytest.raises(mcas.PoolNotFound, match=name):
            call(name)


@pytest.mark.parametrize("given", ["../é\n\0/x", b"\xff\xfe"])
def test_any_name_survives_a_listing(client, given):
    name = client.create_pool(given, 1).name
    assert name in [info.name for info in client.list_pools()]
    client.delete_pool(name)
    with pytest.raises(mcas.PoolNotFound):
        client.open_pool(given)


@pytest.mark.parametrize(
    ("arguments", "kind", "words"),
    [
        ({"name": ""}, mcas.Invalid, "empty"),
        ({"name": "n" * 1025}, mcas.TooLarge, "1024"),
        ({"name": 5}, TypeError, "name must be str or bytes"),
        ({"size": 0}, mcas.Invalid, "above zero"),
        ({"size": -1}, mcas.Invalid, "size must be from 0"),
        ({"size": 1 << 64}, mcas.Invalid, "size must be from 0"),
        ({"size": 1e9}, TypeError, "size must be an integer, not float"),
        ({"expected_count": -1}, mcas.Invalid, "expected_count"),
    ],
)
def test_bad_pools_are_refused(client, arguments, kind, words):
    with pytest.raises(kind, match=words):
        client.create_pool(**{"name": "bad", "size": 1, **arguments})


def test_read_only(client, pool):
    pool.put("k", "v")
    reader = client.open_pool(pool.name, read_only=True)
    assert reader.read_only
    with pytest.raises(mcas.ReadOnly):
        reader.put("k", "other")
    assert reader.get("k") == b"v"


def test_a_full_pool_keeps_its_values_and_can_grow(pool):
    pool.put("k", "old")
    large = bytes(40 * MIB)
    with pytest.raises(mcas.PoolFull) as raised:
        pool.put("k", large)
    assert not raised.value.may_have_been_applied
    assert pool.get("k") == b"old"
    pool.grow(96 * MIB)
    pool.put("k", large)
    assert (pool.info().size, pool.stat("k").length) == (96 * MIB, len(large))
    with pytest.raises(mcas.Invalid):
        pool.grow(1)


def test_a_pool_larger_than_the_disk_is_refused(client, pool, tmp_path):
    with pytest.raises(mcas.DiskFull):
        client.create_pool("huge", 2 * shutil.disk_usage(tmp_path).total)
    assert "huge" not in [info.name for info in client.list_pools()]
    assert len(pool) == 0


def test_configure(pool):
    pool.put("k", "v")
    for setting in ("AddIndex::VolatileTree", "RemoveIndex::"):
        pool.configure(setting)
        assert list(pool.find()) == [b"k"]
    with pytest.raises(mcas.Error, match="Nonsense"):
        pool.configure("Nonsense")


def test_statistics_count_calls(client, pool):
    before = client.statistics()
    pool.put_many({str(i): "v" for i in range(7)})
    after = client.statistics()
    assert 7 in [after[name] - before[name] for name in after if "put" in name]


def test_closed_objects_say_so(name, client):
    closed, orphan = client.create_pool(name, 1), client.open_pool(name)
    closed.close()
    closed.close()
    assert (closed.closed, orphan.closed) == (True, False)
    assert repr(closed) == f"<mcas.Pool {name!r} at {client.address!r} closed>"
    with pytest.raises(mcas.Invalid, match="pool is closed"):
        closed.get("k")
    client.close()
    assert client.closed
    for call in (client.list_pools, orphan.info, lambda: len(orphan), lambda: "k" in orphan):
        with pytest.raises(mcas.Invalid, match="client is closed"):
            call()


def test_a_pool_keeps_its_client_until_it_is_dropped(name, client, address):
    other = mcas.connect(address)
    alive = weakref.ref(other)
    pool = other.create_pool(name, 1)
    del other
    pool.put("k", "v")
    assert not is_deleted(client, name)
    del pool
    assert alive() is None
    wait_until(lambda: is_deleted(client, name))

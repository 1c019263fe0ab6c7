import mmap
import zlib

import numpy as np
import pytest

import mcas
from support import MIB


@pytest.fixture
def session(name, server):
    host, _, port = server.address.rpartition(":")
    return mcas.Session(ip=host, port=int(port), device="mlx5_0", extra="x", debug=3)


@pytest.fixture
def old(session, name):
    pool = session.create_pool(name, 32 * MIB, 100)
    yield pool
    pool.close()


def test_values_are_text_and_a_miss_is_none(session, old):
    before = session.get_stats()["op_put_count"]
    old.put("k", "héllo")
    assert (old.get("k"), old.get("absent"), old.count(), old.get_size("k")) == (
        "héllo",
        None,
        1,
        6,
    )
    assert old.get_attribute("k", "crc32") == zlib.crc32("héllo".encode())
    assert session.get_stats()["op_put_count"] == before + 1
    old.erase("k")
    assert old.count() == 0


def test_bytes_that_are_not_text_survive_a_round_trip(old):
    old.put(b"\xff", b"\xfe\0")
    key, _ = old.find_key("next:")
    old.put("copy", old.get(key))
    assert old.get_direct("copy") == b"\xfe\0"


@pytest.mark.parametrize("size", [0, 5, 3 * MIB])
def test_direct_memory(old, size):
    memory = mcas.allocate_direct_memory(size, zero=True)
    assert memory == bytes(size)
    memory[:] = b"x" * size
    assert size == 0 or np.frombuffer(memory, "u1").ctypes.data % mmap.PAGESIZE == 0
    old.put_direct("k", memory)
    mcas.free_direct_memory(memory)
    with pytest.raises(ValueError, match="released"):
        len(memory)
    fetched = old.get_direct("k")
    array = np.frombuffer(fetched, "u1")
    old.free_direct_memory(fetched)
    assert array.tobytes() == b"x" * size


def test_find_key_walks_by_position(old):
    old.configure("AddIndex::VolatileTree")
    for key in ("car1", "bus", "car2"):
        old.put(key, "v")
    assert old.find_key("regex:car.*") == ("car1", 1)
    assert old.find_key("prefix:car", 2) == ("car2", 2)
    assert old.find_key("exact:bus") == ("bus", 0)
    assert old.find_key("next:", offset=3) == (None, None)


def test_failures_are_runtime_errors(session, old, name):
    old.put("k", "v")
    for call, words in [
        (lambda: old.put("k", "w", no_stomp=True), "exists"),
        (lambda: old.erase("absent"), "absent"),
        (lambda: old.get_direct("absent"), "absent"),
        (lambda: old.get_attribute("k", "colour"), "colour"),
        (lambda: session.open_pool("absent"), "absent"),
        (lambda: session.open_pool(name, readonly=True).put("k", "w"), "read-only"),
        (lambda: session.create_pool(name, MIB, create_only=True), name),
        (lambda: session.delete_pool(name), name),
        (lambda: mcas.allocate_direct_memory(-1), "size"),
        (lambda: mcas.allocate_direct_memory(1 << 70), "cannot allocate"),
        (lambda: mcas.free_direct_memory(b""), "memoryview"),
    ]:
        with pytest.raises(RuntimeError, match=words):
            call()
    assert old.get("k") == "v"


def test_the_version():
    assert mcas.version() == mcas.__version__

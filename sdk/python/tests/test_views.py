import ctypes
import gc
import random

import numpy as np
import pytest

import mcas
from support import MIB, in_forked_child, is_deleted, wait_until

VALUE = random.Random(0).randbytes(MIB)


@pytest.mark.parametrize("value", [b"", b"small", VALUE], ids=len)
def test_a_view_is_a_read_only_snapshot(client, pool, value):
    pool.put("k", value)
    with pool.view("k") as memory:
        pool.put("k", bytes(len(value)))
        pool.erase("k")
        assert memory.readonly
        assert memory == value
    with pytest.raises(ValueError, match="released"):
        bytes(memory)
    pool.close()
    assert is_deleted(client, pool.name)


def test_a_missing_key_has_no_view(pool):
    with pytest.raises(mcas.KeyNotFound), pool.view("absent"):
        pass


def test_the_block_may_release_the_memory_itself(client, pool):
    pool.put("k", VALUE)
    with pool.view("k") as memory, memory:
        assert memory == VALUE
    pool.close()
    assert is_deleted(client, pool.name)


class AddressKeeper:
    """Borrows as torch.frombuffer does: an address and a reference, but no exported buffer."""

    def __init__(self, memory):
        self.owner, self.length = memory, len(memory)
        self.address = np.frombuffer(memory, np.uint8).ctypes.data

    def tobytes(self):
        return ctypes.string_at(self.address, self.length)


@pytest.mark.parametrize(
    "borrow",
    [
        lambda memory: memory[:],
        lambda memory: memoryview(memory.obj),
        lambda memory: np.frombuffer(memory, np.uint8)[:],
        lambda memory: np.asarray(memory),
        lambda memory: np.ndarray(len(memory), np.uint8, buffer=memory),
        lambda memory: AddressKeeper(memory[:]),
        AddressKeeper,
    ],
)
def test_what_outlives_the_block_stays_readable(client, pool, address, borrow):
    pool.put("k", VALUE)
    own = mcas.connect(address).open_pool(pool.name)
    with own.view("k") as memory:
        borrowed = borrow(memory)
    own.close()
    del own, memory
    gc.collect()
    pool.erase("k")
    pool.put_many({str(i): bytes(MIB) for i in range(4)})
    pool.close()
    assert borrowed.tobytes() == VALUE
    assert not is_deleted(client, pool.name)
    del borrowed
    assert is_deleted(client, pool.name)


def test_an_address_stays_mapped_even_if_its_keeper_is_not_noticed(client, pool, address):
    pool.put("k", VALUE)
    with mcas.connect(address) as own, own.open_pool(pool.name).view("k") as memory:
        memory = AddressKeeper(memory)
    pool.close()
    wait_until(lambda: is_deleted(client, pool.name))
    assert len(memory.tobytes()) == MIB


def test_an_array_stays_mapped_whatever_ends(own_server, transport):
    client = mcas.connect(f"{transport}://{own_server.address}")
    pool = client.create_pool("p", 1)
    pool.put("k", VALUE)
    with pool.view("k") as memory:
        array = np.frombuffer(memory, np.uint8)

    def read():
        assert array.tobytes() == VALUE

    in_forked_child(read)
    own_server.kill()
    pool.close()
    client.close()
    read()
    own_server.restart()
    mcas.connect(own_server.address).delete_pool("p")
    assert len(array.tobytes()) == MIB


def test_a_lost_server_is_reported_at_the_end_of_the_block(own_server):
    pool = mcas.connect(f"shm://{own_server.address}").create_pool("p", 1)
    pool.put("k", VALUE)
    with pytest.raises(mcas.Disconnected, match="may have changed"), pool.view("k"):
        own_server.kill()

"""PyTorch itself, on the CPU. The other tests have stand-ins for it."""

import gc
import os
import random
import signal

import pytest
import torch

import mcas

MIB = 1 << 20

TYPES = """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float16 bfloat16 float32 float64
complex64 complex128 float8_e4m3fn float8_e4m3fnuz float8_e5m2 float8_e5m2fnuz float8_e8m0fnu"""


def bits(tensor):
    dense = torch.empty(tensor.shape, dtype=tensor.dtype).copy_(tensor.detach())
    return dense.reshape(-1).view(torch.uint8).numpy().tobytes()


def assert_round_trip(pool, tensor):
    pool.put_tensor("t", tensor)
    out = pool.get_tensor("t", out=torch.empty(tensor.shape, dtype=tensor.dtype))
    array = pool.get_tensor("t")
    assert (f"torch.{array.dtype}", array.shape) == (str(tensor.dtype), tensor.shape)
    assert bits(out) == array.tobytes() == bits(tensor)


@pytest.mark.parametrize("name", TYPES.split())
def test_every_type_and_layout_keeps_its_bits(pool, name):
    dtype = getattr(torch, name)
    raw = torch.tensor(list(random.Random(0).randbytes(120 * dtype.itemsize)), dtype=torch.uint8)
    cube = (raw > 127 if dtype == torch.bool else raw.view(dtype)).reshape(4, 5, 6)
    layouts = [cube, cube.permute(2, 0, 1), cube[1:, ::2], cube[0, 0].expand(3, 6)]
    for tensor in [*layouts, cube[1, 2, 3], cube[:, :0]]:
        assert_round_trip(pool, tensor)


def test_parameters_and_pending_operations(pool):
    numbers = torch.tensor([1 + 2j, 3 - 4j])
    parameter = torch.nn.Parameter(torch.ones(2))
    for tensor in (numbers.conj(), numbers.conj().imag, parameter * 2):
        assert_round_trip(pool, tensor)
    assert pool.get_tensor("t", out=parameter) is parameter
    assert parameter.tolist() == [2, 2]


def test_what_cannot_be_filled_or_stored_is_refused(pool):
    pool.put_tensor("t", torch.ones(2, 2, dtype=torch.complex64))
    zeros = torch.zeros(2, 2, dtype=torch.complex64)
    for out in (zeros.T, zeros[0].expand(2, 2), zeros.conj()):
        with pytest.raises(mcas.Invalid, match=r"^out "):
            pool.get_tensor("t", out=out)
    assert not zeros.any()
    for tensor in (torch.eye(2).to_sparse(), torch.empty(2, device="meta")):
        with pytest.raises(mcas.NotSupported, match="not a dense tensor"):
            pool.put_tensor("t", tensor)


def test_memory_in_flight_cannot_be_resized_or_freed(server, pool):
    tensor = torch.ones(MIB, dtype=torch.bfloat16)
    os.kill(server.pid, signal.SIGSTOP)
    try:
        operation = pool.async_put_tensor("t", tensor)
        with pytest.raises(RuntimeError, match="not resizable"):
            tensor.untyped_storage().resize_(0)
        tensor.data = torch.zeros(1, dtype=torch.bfloat16)
    finally:
        os.kill(server.pid, signal.SIGCONT)
    operation.wait()
    assert (pool.get_tensor("t") == 1).all()


@pytest.mark.filterwarnings("ignore:The given buffer is not writable")
def test_frombuffer_outlives_a_view_and_its_client(pool, server):
    pool.put("k", b"\1" * MIB)
    with mcas.connect(server.address) as client, client.open_pool(pool.name).view("k") as memory:
        memory = torch.frombuffer(memory, dtype=torch.uint8)
    gc.collect()
    assert memory.sum() == MIB


class Rows(torch.utils.data.Dataset):
    def __init__(self, pool):
        self.pool = pool

    def __len__(self):
        return 8

    def __getitem__(self, index):
        return self.pool.get_tensor(str(index), out=torch.empty(3))


def test_a_data_loader(pool):
    rows = torch.arange(24.0).reshape(8, 3)
    for index, row in enumerate(rows):
        pool.put_tensor(str(index), row)
    loader = torch.utils.data.DataLoader(Rows(pool), batch_size=2, num_workers=2)
    assert torch.equal(torch.cat(list(loader)), rows)

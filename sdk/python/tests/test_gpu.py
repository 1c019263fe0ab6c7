import ctypes
import gc
import os
import random
import subprocess
import threading
import weakref
from pathlib import Path

import ml_dtypes
import numpy as np
import pytest

import mcas
from cuda_tensors import (
    ON_HARDWARE,
    Block,
    DLPackTensor,
    InterfaceTensor,
    OldDLPackTensor,
    OtherDeviceTensor,
)
from support import MIB, REPOSITORY, frozen, in_forked_child, run_python, wait_until

VALUE = random.Random(0).randbytes(MIB + 3)

# As much of PyTorch as the example uses.
TORCH = """
import numpy as np
from cuda_tensors import Block, DLPackTensor

class cuda:
    is_available = lambda: True

def _on_gpu(array):
    return DLPackTensor(Block(array.tobytes()), array.shape, array.dtype)

randn = lambda *shape, device: _on_gpu(np.random.default_rng(0).normal(size=shape).astype("f4"))
zeros_like = lambda tensor: _on_gpu(np.zeros(tensor.shape, tensor.dtype))
equal = lambda a, b: np.array_equal(a.numpy(), b.numpy())
"""


@pytest.fixture(scope="module", autouse=True)
def driver_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("driver")
    if not ON_HARDWARE:
        subprocess.run([REPOSITORY / "internal/gpu/standin/build.sh", folder], check=True)
    try:
        ctypes.CDLL("libcuda.so.1" if ON_HARDWARE else folder / "libcuda.so.1")
    except OSError as error:
        assert ON_HARDWARE, error
        pytest.skip(f"this machine has no GPU: {error}")
    return folder


@pytest.fixture(params=[InterfaceTensor, DLPackTensor, OldDLPackTensor, OtherDeviceTensor])
def kind(request):
    return request.param


class HostTensor:
    """NumPy's own DLPack export, without the buffer protocol, as PyTorch has on the CPU."""

    def __init__(self, array):
        self.array = array

    def __dlpack__(self, **options):
        return self.array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()


class Described:
    def __init__(self, interface):
        self.__cuda_array_interface__ = interface


def test_a_tensor_inside_a_block_moves_only_its_own_bytes(pool, kind):
    for size in (5, len(VALUE)):
        block = Block(b"<" * 777 + bytes(size) + b">" * 99)
        tensor = kind(block, (size,), offset=777)
        pool.put("in", VALUE[:size])
        assert pool.get_direct("in", tensor) == size
        assert block.read() == b"<" * 777 + VALUE[:size] + b">" * 99
        pool.put_direct("out", tensor)
        assert pool.get("out") == VALUE[:size]


def test_every_call_takes_gpu_memory(pool, kind):
    source, target, host = kind(Block(b"abcdef")), kind(Block(bytes(4))), bytearray(4)
    pool.put("plain", source)
    pool.put_many({"batched": source})
    assert pool.get_many(["plain", "batched"]) == [b"abcdef", b"abcdef"]
    pool.put_gather("k", [b"12", source])
    assert pool.get_scatter("k", [host, target]) == 8
    assert (host, target.block.read()) == (b"12ab", b"cdef")
    pool.put_direct_offset("k", 1, target)
    pool.get_direct_offset("k", 0, target)
    assert target.block.read() == b"1cde"
    pool.put("short", "xy")
    assert pool.get_direct_many({"short": target}) == [2]
    assert target.block.read() == b"xyde"


def test_operations_take_gpu_memory_and_invocations_do_not(pool, kind):
    target = Block(bytes(4))
    operations = [
        pool.async_put("k", kind(Block(b"abcd"))),
        pool.async_get_direct("k", kind(target)),
    ]
    gc.collect()
    assert ([operation.wait() for operation in operations], target.read()) == ([None, 4], b"abcd")
    with pytest.raises(mcas.NotSupported, match="on a GPU"):
        pool.invoke_put_ado("k", "request", kind(target))


@pytest.mark.parametrize("dtype", ["bool", "int16", "float32", "complex64", ml_dtypes.bfloat16])
def test_tensors_keep_their_type_and_shape(pool, kind, dtype):
    array = np.arange(6).astype(dtype).reshape(2, 1, 3)
    pool.put_tensor("t", kind(Block(array.tobytes()), array.shape, dtype, strides=(3, 99, 1)))
    np.testing.assert_array_equal(pool.get_tensor("t"), array, strict=True)
    out = kind(Block(bytes(array.nbytes)), array.shape, dtype)
    assert pool.get_tensor("t", out=out) is out
    assert out.block.read() == array.tobytes()
    with pytest.raises(mcas.TensorMismatch):
        pool.get_tensor("t", out=kind(out.block, (6,), dtype))


def test_empty_and_scalar_tensors(pool, kind):
    for shape in ((), (0, 3)):
        pool.put_tensor("t", kind(Block(b"\7"), shape))
        np.testing.assert_array_equal(pool.get_tensor("t"), np.full(shape, 7, "u1"), strict=True)


def test_a_put_waits_for_queued_work(pool, kind):
    block = Block(bytes(100))
    block.fill_later(7)
    pool.put_direct("k", kind(block))
    assert pool.get("k") == b"\7" * 100


def test_unfit_tensors_are_refused(pool, kind):
    block = Block(bytes(8))
    pool.put("k", b"1234")
    with pytest.raises(mcas.Invalid, match="read-only"):
        pool.get_direct("k", kind(block, read_only=True))
    for call in (pool.get_direct, pool.put_direct, pool.put, pool.put_tensor):
        with pytest.raises(mcas.Invalid, match="not contiguous"):
            call("k", kind(block, (4,), strides=(2,)))
        with pytest.raises(mcas.Invalid, match="run past"):
            call("k", kind(block, (4 * MIB,)))
    for use_as_key in (pool.get, pool.__contains__, lambda key: pool.exists_many([key])):
        with pytest.raises(TypeError, match="key must be"):
            use_as_key(kind(block))
    assert (block.read(), pool.get("k")) == (bytes(8), b"1234")
    pool.put_direct("k", kind(block, read_only=True))


@pytest.mark.parametrize(
    ("kind", "changes", "error", "words"),
    [
        (DLPackTensor, {"device": 10}, mcas.NotSupported, "device type 10"),
        (DLPackTensor, {"major": 2}, mcas.NotSupported, "version 2"),
        (DLPackTensor, {"shape": (1,) * 65}, mcas.TooLarge, "65 dimensions"),
        (InterfaceTensor, {"shape": (1,) * 65}, mcas.TooLarge, "65 dimensions"),
        (InterfaceTensor, {"dtype": np.dtype("O")}, mcas.NotSupported, "type '.O'"),
        (InterfaceTensor, {"dtype": np.dtype(">u2"), "shape": ()}, mcas.NotSupported, "endian"),
        (DLPackTensor, {"is_neg": lambda: True}, mcas.Invalid, "resolve_neg"),
        (OtherDeviceTensor, {"refusal": "conjugate bit set"}, mcas.Invalid, "conjugate"),
    ],
)
def test_what_cannot_be_borrowed_is_named(pool, kind, changes, error, words):
    tensor = kind(Block(bytes(8)))
    vars(tensor).update(changes)
    with pytest.raises(error, match=words):
        pool.put_tensor("k", tensor)


def test_mutated_interfaces_work_or_are_refused(pool):
    tensor = InterfaceTensor(Block(bytes(8)), (2, 4))
    junk = [None, -1, 0, 2**64, 1.5, "", "<f4", (), (1,), (-1, 4), (2**62, 8), (64, False), [[]]]
    rng, outcomes = random.Random(0), set()
    for _ in range(500):
        interface = tensor.__cuda_array_interface__
        for field in rng.sample([*interface, "mask"], rng.randint(1, 2)):
            interface[field] = rng.choice(junk)
        try:
            pool.put_direct("k", Described(interface))
            outcomes.add("stored")
        except (mcas.Invalid, mcas.NotSupported):
            outcomes.add("refused")
    assert outcomes == {"stored", "refused"}


def test_a_forked_child_is_refused_its_parents_tensor(pool):
    tensor = InterfaceTensor(Block(bytes(8)))

    def put():
        with pytest.raises(mcas.Invalid, match="before a fork"):
            pool.put("k", tensor)

    in_forked_child(put)


def test_a_registration_has_a_route_and_keeps_its_tensor(client, kind):
    tensor = kind(Block(bytes(8)))
    with pytest.raises(mcas.NotSupported, match="need the RDMA transport"):
        client.register_direct_memory(tensor, require_direct=True)
    with client.register_direct_memory(tensor) as registration:
        assert registration.route == "copy"
        tensor = weakref.ref(tensor)
        gc.collect()
        assert tensor() is not None
    assert tensor() is None
    with pytest.raises(mcas.Invalid, match="closed"):
        _ = registration.route
    assert client.register_direct_memory(bytearray(8), require_direct=True).route == "host"


def test_only_a_dma_buf_is_taken_for_one(client):
    """A real one needs /dev/udmabuf, so internal/rdmatest tries that in the guest."""
    with Path(__file__).open("rb") as file:
        with pytest.raises(mcas.Invalid, match="not a dma-buf"):
            client.register_dma_buf(file, 0, 1)
        with pytest.raises(mcas.OutOfBounds, match="offset"):
            client.register_dma_buf(file.fileno(), -1, 1)
    with pytest.raises(TypeError, match="fileno"):
        client.register_dma_buf("3", 0, 1)


def test_a_call_holds_the_export_until_it_ends(pool, server):
    exports = []

    class Lender(HostTensor):
        def __dlpack__(self, **options):
            array = np.ones(8, "u1")  # Only the capsule holds this.
            exports.append(weakref.ref(array))
            return array.__dlpack__(**options)

    caller = threading.Thread(target=pool.put_direct, args=("k", Lender(np.empty(0))))
    with frozen(server):
        caller.start()
        wait_until(lambda: exports)
        caller.join(0.05)
        assert exports[0]() is not None
    caller.join()
    assert (exports[0](), pool.get("k")) == (None, b"\1" * 8)


def test_host_tensors_through_dlpack(pool):
    array, out = np.arange(24, dtype="f4").reshape(4, 6), np.zeros((3, 3), "f4")
    pool.put_tensor("t", HostTensor(array[1:, ::-2]))
    pool.get_tensor("t", out=HostTensor(out))
    np.testing.assert_array_equal(out, array[1:, ::-2])
    with pytest.raises(mcas.Invalid, match="not contiguous"):
        pool.get_tensor("t", out=HostTensor(out.T))
    out.flags.writeable = False
    with pytest.raises(mcas.Invalid, match="read-only"):
        pool.get_tensor("t", out=HostTensor(out))


def test_the_example(driver_folder, tmp_path):
    (tmp_path / "torch.py").write_text(TORCH)
    environment = {**os.environ, "PYTHONPATH": f"{tmp_path}:{Path(__file__).parent}"}
    if not ON_HARDWARE:
        environment["LD_LIBRARY_PATH"] = str(driver_folder)
    result = run_python(REPOSITORY / "examples/python/gpu.py", env=environment)
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == "The tensor came back over shm, by the route 'copy'.\n"

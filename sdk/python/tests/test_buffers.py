import array
import ctypes
import mmap
import random

import ml_dtypes
import numpy as np
import pytest

import mcas
from support import MIB

VALUE = random.Random(0).randbytes(64)


@pytest.mark.parametrize(
    "make",
    [
        lambda: bytearray(64),
        lambda: memoryview(bytearray(70))[3:67],
        lambda: array.array("d", [0] * 8),
        lambda: mmap.mmap(-1, 64),
        lambda: (ctypes.c_int32 * 4 * 4)(),
        lambda: np.zeros((2, 4), ">f8"),
        lambda: np.zeros(32, ml_dtypes.bfloat16),
        lambda: np.zeros(8, "datetime64[s]"),
        lambda: np.zeros(8, [("Object", "i4"), ("O", "f4")]),
    ],
)
def test_any_buffer_works(client, pool, make):
    buffer = make()
    pool.put("k", VALUE)
    with client.register_direct_memory(buffer):
        assert pool.get_direct("k", buffer) == 64
        pool.put_direct("copy", buffer)
    assert pool.get("copy") == VALUE


def test_a_source_with_gaps_is_stored_in_row_major_order(pool):
    cube = np.arange(120, dtype=np.int16).reshape(4, 5, 6)
    for source in (cube.T, cube[::-1, 1:3], cube[..., ::2], np.broadcast_to(cube[0, 0], (3, 6))):
        pool.put_direct("k", source)
        assert pool.get("k") == source.tobytes()


@pytest.mark.parametrize(
    ("buffer", "kind", "words"),
    [
        (bytes(64), mcas.Invalid, "read-only"),
        (np.frombuffer(bytes(64)), mcas.Invalid, "read-only"),
        (memoryview(bytearray(128))[::2], mcas.Invalid, "not contiguous"),
        (np.zeros((8, 8), np.uint8, order="F"), mcas.Invalid, "not contiguous"),
        (np.full(8, None), mcas.Invalid, "references to objects"),
        (np.zeros(4, [("a", "O"), ("b", "M8[s]")]), mcas.Invalid, "references to objects"),
        (np.zeros(4, np.dtypes.StringDType()), mcas.Invalid, "references to objects"),
        ("text", TypeError, "must be a bytes-like object, not str"),
    ],
)
def test_unfit_destinations_are_refused(pool, buffer, kind, words):
    pool.put("k", VALUE)
    for read in (
        lambda: pool.get_direct("k", buffer),
        lambda: pool.get_direct_offset("k", 0, buffer),
        lambda: pool.get_scatter("k", [bytearray(1), buffer]),
        lambda: pool.get_direct_many({"k": buffer}),
    ):
        with pytest.raises(kind, match=words):
            read()


def test_a_short_buffer_is_left_alone(pool):
    pool.put("k", VALUE)
    buffer = bytearray(63)
    for read in (lambda: pool.get_direct("k", buffer), lambda: pool.get_scatter("k", [buffer])):
        with pytest.raises(mcas.InsufficientBuffer, match="64 bytes") as raised:
            read()
        assert (raised.value.needed, buffer) == (64, bytes(63))


def test_offsets(pool):
    pool.put("k", "0123456789")
    pool.put_direct_offset("k", np.int64(8), b"xy")
    part = bytearray(3)
    pool.get_direct_offset("k", 7, part)
    assert part == b"7xy"
    for offset in (8, -1, 1 << 62, 1 << 64):
        for call in (pool.get_direct_offset, pool.put_direct_offset):
            with pytest.raises(mcas.OutOfBounds):
                call("k", offset, part)
    assert pool.get("k") == b"01234567xy"


def test_gather_and_scatter(pool):
    large = random.Random(1).randbytes(3 * MIB)
    pool.put_gather("k", (part for part in ["ab", b"", large, np.uint8([1, 2])]))
    parts = [bytearray(5), bytearray(), bytearray(3 * MIB)]
    assert pool.get_scatter("k", parts) == 3 * MIB + 4
    assert b"".join(parts) == b"ab" + large + b"\1\2\0"
    pool.put_gather("k", [])
    assert pool.get_scatter("k", []) == 0


def test_a_registration_holds_its_buffer_until_closed_or_dropped(client):
    buffer = bytearray(MIB)
    first, second = client.register_direct_memory(buffer), client.register_direct_memory(buffer)
    assert isinstance(first, mcas.Registration)
    first.close()
    first.close()
    with pytest.raises(BufferError):
        buffer.clear()
    del second
    buffer.clear()
    with pytest.raises(mcas.Invalid, match="empty"):
        client.register_direct_memory(buffer)
    with pytest.raises(mcas.Invalid, match="not contiguous"):
        client.register_direct_memory(np.zeros(8)[::2])
    with client.register_direct_memory(VALUE) as read_only:
        assert isinstance(read_only, mcas.Registration)

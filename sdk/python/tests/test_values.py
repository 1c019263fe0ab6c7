import asyncio
import contextlib
import gc
import random
import sys
import time
import zlib

import pytest

import mcas
import mcas.aio
from support import MIB


@pytest.mark.parametrize("size", [0, 1, 16, 8191, 8192, 8193, 300_000, 5 * MIB + 1])
def test_values_of_every_size(pool, size):
    value = random.Random(size).randbytes(size)
    pool.put("k", value)
    assert pool.get("k") == value
    assert pool.get_many(["k"]) == [value]
    assert (pool.stat("k").length, pool.stat("k").crc32) == (size, zlib.crc32(value))


@pytest.mark.parametrize("key", [b"", b"\0\xff", "é€".encode(), b"k" * 65535], ids=len)
def test_any_bytes_are_a_key(pool, key):
    pool.put(key, "é")
    assert pool.get(bytearray(key)) == pool.get(memoryview(key)) == "é".encode()
    assert list(pool.find()) == [key]


def test_a_miss_names_the_key_once(pool):
    room, awaited = bytearray(1), mcas.aio.Pool(pool)
    calls = [
        *[pool.get, pool.erase, pool.stat, pool.get_tensor, pool.stat_tensor, pool.pop],
        *[pool.__getitem__, pool.__delitem__],
        lambda k: pool.rename(k, "new"),
        lambda k: pool.get_direct(k, room),
        lambda k: pool.get_scatter(k, [room]),
        lambda k: pool.get_direct_offset(k, 0, room),
        lambda k: pool.put_direct_offset(k, 0, room),
        lambda k: pool.get_attribute(mcas.Attribute.CRC32, k),
        lambda k: pool.view(k).__enter__(),
        lambda k: pool.async_get(bytearray(k.encode())).wait(),
        lambda k: asyncio.run(awaited.erase(k)),
    ]
    for call in calls:
        with pytest.raises(KeyError, match=r"^key not found") as raised:
            call("absent\n")
        assert str(raised.value).count("absent") == 1, raised.value
        assert (type(raised.value), raised.value.key) == (mcas.KeyNotFound, b"absent\n")


def test_exists_and_count_are_in_and_len(pool):
    pool.put("k", "")
    assert (pool.exists("k"), pool.exists("absent"), pool.count()) == (True, False, 1)


def test_the_limit_of_a_key_is_the_published_one(pool):
    pool.put(bytes(mcas.MAX_KEY_LENGTH), "v")
    with pytest.raises(mcas.TooLarge):
        pool.put(bytes(mcas.MAX_KEY_LENGTH + 1), "v")


def test_overwrite_false_keeps_the_value(pool):
    pool.put("k", "old", overwrite=False)
    pool.put("other", "new")
    for write in (
        lambda: pool.put("k", "new", overwrite=False),
        lambda: pool.put_direct("k", bytes(MIB), overwrite=False),
        lambda: pool.put_gather("k", [b"new"], overwrite=False),
        lambda: pool.rename("other", "k", overwrite=False),
    ):
        with pytest.raises(mcas.KeyExists) as raised:
            write()
        assert (raised.value.key, pool.get("k")) == (b"k", b"old")
    pool.rename("other", "k", overwrite=True)
    assert (pool.get("k"), "other" in pool) == (b"new", False)


def test_attributes(pool):
    before = time.time_ns()
    pool.put("k", "value")
    written = pool.stat("k").written_ns
    assert abs(written - before) < 60e9
    assert pool.get_attribute(mcas.Attribute.WRITE_EPOCH_TIME, "k") == written // 10**9
    assert pool.get_attribute(mcas.Attribute.CRC32, "k") == zlib.crc32(b"value")
    assert pool.get_attribute(mcas.Attribute.VALUE_LEN, "k") == 5
    assert pool.get_attribute(mcas.Attribute.COUNT) == 1
    assert pool.get_attribute(mcas.Attribute.MEMORY_SIZE) == 32 * MIB
    with pytest.raises(ValueError, match="not a valid Attribute"):
        pool.get_attribute(99)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda p: p.get(), TypeError, r"get\(\) takes 1 or 2 positional arguments \(0 given"),
        (lambda p: p.get(5), TypeError, "key must be a str or a bytes-like object, not int"),
        (lambda p: None in p, TypeError, "not NoneType"),
        (lambda p: p.put("k"), TypeError, "takes 2 positional"),
        (lambda p: p.put("k", [1]), TypeError, "value must be .* not list"),
        (lambda p: p.put("k", "v", force=True), TypeError, "'force' given"),
        (lambda p: p.put("\ud800", "v"), UnicodeEncodeError, "surrogates"),
        (lambda p: p.put(bytes(65536), "v"), mcas.TooLarge, "65535"),
        (lambda p: p.find(prefix="a", regex="b"), mcas.Invalid, "not both"),
        (lambda p: p.find(regex="("), mcas.Invalid, r"\("),
        (lambda p: p.find(prefix=1), TypeError, "prefix must be"),
        (lambda p: p.find_at(-1), mcas.Invalid, "position"),
    ],
)
def test_bad_arguments(pool, call, kind, words):
    with pytest.raises(kind, match=words):
        call(pool)
    assert len(pool) == 0


def test_find_pages_through_all_keys(pool):
    keys = [b"layer.%05d" % i for i in range(9000)]
    pool.put_many((key, b"") for key in [b"a", *keys, b"z"])
    assert list(pool.find()) == [b"a", *keys, b"z"]
    assert list(pool.find(prefix="layer.")) == keys
    assert list(pool.find(prefix=b"layer.", start="layer.08998")) == keys[-2:]
    assert list(pool.find(regex=r"layer\.\d+000")) == keys[::1000]
    assert list(pool.find(regex="layer")) == []
    assert pool.find_at(0, prefix="layer.") == (keys[0], 1)
    assert pool.find_at(9001) == (b"z", 9001)
    with pytest.raises(mcas.KeyNotFound):
        pool.find_at(9002)


def test_random_calls_agree_with_a_dict(pool):
    rng, model = random.Random(1), {}
    for _ in range(1500):
        key, other = rng.choices([b"%d" % i for i in range(12)], k=2)
        action = rng.choice(["put", "erase", "rename"] if key in model else ["put"])
        if action == "put":
            model[key] = rng.randbytes(rng.choice([0, 5, 100, 9000]))
            pool.put(key, model[key])
        elif action == "erase":
            del model[key]
            pool.erase(key)
        else:
            model[other] = model.pop(key)
            pool.rename(key, other)
        assert pool.get_many([key, other]) == [model.get(key), model.get(other)]
        assert (key in pool, len(pool)) == (key in model, len(model))


def test_calls_leak_no_objects(pool):
    key, buffer = bytearray(b"k"), bytearray(9000)

    def work():
        pool.put_many([(key, buffer), ("gaps", memoryview(buffer)[::2])])
        pool.put_gather(key, [buffer])
        assert pool.get(key) == pool.get_many([key, "absent"])[0] == buffer
        assert pool.get_scatter(key, [buffer]) == pool.get_direct_many([(key, buffer)])[0]
        assert next(pool.find(prefix="k")) == pool.find_at(1)[0]
        assert pool.info().count == 2
        with pool.view(key) as memory:
            assert len(memory) == pool.stat(key).length
        for failure in (
            lambda: pool.get("absent"),
            lambda: pool.put_many([(key, buffer), (key, None)]),
            lambda: pool.put_many([(key, buffer)], overwrite=False),
        ):
            with contextlib.suppress(mcas.Error, TypeError):
                failure()

    def footprint(rounds):
        for _ in range(rounds):
            work()
        gc.collect()
        return sys.getallocatedblocks(), sys.getrefcount(key), sys.getrefcount(buffer)

    blocks, *references = footprint(50)
    blocks_after, *references_after = footprint(500)
    assert references_after == references
    assert blocks_after - blocks < 250

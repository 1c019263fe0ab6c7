import asyncio
import math
import time

import numpy as np
import pytest

import mcas
import mcas.aio
from support import MIB, wait_until

HOUR = 3600
LONGEST_TTL = 2**42 // 1000

PUTS = {
    "put": lambda call, **options: call("k", b"v", **options),
    "put_direct": lambda call, **options: call("k", bytes(100_000), **options),
    "put_gather": lambda call, **options: call("k", [b"a", b"b"], **options),
    "put_many": lambda call, **options: call({"k": b"v"}, **options),
    "put_tensor": lambda call, **options: call("k", np.ones(3), **options),
}


@pytest.fixture
def cache(name, client):
    with client.create_pool(name, 32 * MIB, evict=True) as pool:
        yield pool
    client.close()


def forms(pool, method):
    """Return a method's plain, asynchronous and awaited forms, each as a call that blocks."""
    started, awaited = getattr(pool, f"async_{method}"), getattr(mcas.aio.Pool(pool), method)
    return [
        getattr(pool, method),
        lambda *arguments, **options: started(*arguments, **options).wait(),
        lambda *arguments, **options: asyncio.run(awaited(*arguments, **options)),
    ]


def assert_expires(pool, key, ttl, since_ns):
    set_ns = pool.stat(key).expires_ns - ttl * 10**9
    assert since_ns - 10**8 <= set_ns <= time.time_ns() + 10**8  # The server's clock is coarser.


def test_a_full_cache_drops_what_is_neither_used_nor_pinned(client, cache):
    block = bytes(MIB)
    cache.put_many(dict.fromkeys(["cold", "read", "counted", "pinned"], block))
    cache.pin("pinned")
    evicted = client.statistics()["evicted_count"]
    for i in range(64):
        cache.put(f"filler.{i}", block)
        assert cache.get("read") == block and cache.count_leading(["counted"]) == 1
    assert cache.exists_many(["cold", "pinned"]) == [False, True]
    assert client.statistics()["evicted_count"] - evicted == 68 - len(cache)
    info = cache.info()
    assert (info.evict, info.partitions, info.replicas) == (True, 0, 0)
    assert info in client.list_pools()


@pytest.mark.parametrize("method", PUTS)
def test_every_put_takes_a_ttl(cache, method):
    put = PUTS[method]
    for call in forms(cache, method):
        start = time.time_ns()
        put(call, ttl=HOUR, overwrite=False)
        assert_expires(cache, "k", HOUR, start)
        with pytest.raises(mcas.KeyExists):
            put(call, overwrite=False, ttl=HOUR)
        with pytest.raises(mcas.Invalid, match="ttl must be above 0"):
            put(call, ttl=0)
        put(call, ttl=None)
        assert cache.stat("k").expires_ns is None
        del cache["k"]


def test_a_ttl_below_a_millisecond_still_expires(cache):
    cache.put_many({"set": "v", "stays": "v"})
    cache.put("put", "v", ttl=1e-9)
    cache.set_ttl("set", np.float32(1e-9))
    wait_until(lambda: list(cache) == [b"stays"])


def test_set_ttl_pin_and_unpin(cache):
    cache.put("k", "v")
    methods = (forms(cache, method) for method in ("set_ttl", "pin", "unpin"))
    for set_ttl, pin, unpin in zip(*methods, strict=True):
        start = time.time_ns()
        set_ttl("k", HOUR)
        pin("k")
        assert_expires(cache, "k", HOUR, start)
        assert cache.stat("k").pinned is True
        set_ttl("k", None)
        unpin("k")
        assert (cache.stat("k").expires_ns, cache.stat("k").pinned) == (None, False)
        for call, *arguments in [(set_ttl, 1), (pin,), (unpin,)]:
            with pytest.raises(mcas.KeyNotFound) as caught:
                call("absent", *arguments)
            assert caught.value.key == b"absent"


def test_count_leading_works_in_any_pool(pool):
    pool.put_many(dict.fromkeys(["a", "b", ""], b""))
    for count in forms(pool, "count_leading"):
        assert count(["a", bytearray(b"b"), b"", "absent", "a"]) == 3
        assert (count([]), count(["absent", "a"]), count(iter(["a"] * 5000))) == (0, 0, 5000)
        for wrong in ("ab", [1]):
            with pytest.raises(TypeError):
                count(wrong)
        with pytest.raises(mcas.TooLarge) as caught:
            count([bytes(1 << 16)])
        assert caught.value.key is None


def test_a_bad_ttl_changes_nothing(cache):
    cache.put("k", "old")
    numbers = (0, -1, math.nan, math.inf, LONGEST_TTL + 1, 10**5000)
    for kind, ttls in [(mcas.Invalid, numbers), (TypeError, ("1", True, [1]))]:
        for ttl in ttls:
            with pytest.raises(kind, match="ttl"):
                cache.put("k", "new", ttl=ttl)
            with pytest.raises(kind, match="ttl"):
                cache.set_ttl("k", ttl)
    with pytest.raises(TypeError, match="'ttl' given"):
        cache.rename("k", "other", ttl=1)
    assert (cache["k"], cache.stat("k").expires_ns) == (b"old", None)


def test_the_longest_ttl_does_not_wrap_round(cache):
    start = time.time_ns()
    cache.put("k", "v", ttl=LONGEST_TTL)
    assert_expires(cache, "k", LONGEST_TTL, start)


def test_another_pool_refuses_to_be_a_cache(client, pool):
    pool.put("k", "old")
    for call in (
        lambda: pool.put("k", "new", ttl=1),
        lambda: pool.set_ttl("k", 1),
        lambda: pool.pin("k"),
        lambda: pool.unpin("k"),
    ):
        with pytest.raises(mcas.NotSupported):
            call()
    with pytest.raises(mcas.Invalid):
        client.create_pool(pool.name, MIB, evict=True)
    assert (pool["k"], pool.info().evict, pool.stat("k").pinned) == (b"old", False, False)


def test_a_cache_comes_back_as_it_was(own_server):
    cache = mcas.connect(own_server.address).create_pool("cache", MIB, evict=True)
    cache.put("k", "v", ttl=HOUR)
    cache.pin("k")
    before = cache.stat("k")
    own_server.kill()
    own_server.restart()
    assert cache.stat("k") == before and cache.info().evict


def test_popitem_passes_over_keys_that_have_expired(cache):
    cache.put_many({f"gone {i}": "v" for i in range(20_000)}, ttl=0.001)
    cache.put("kept", "v")
    wait_until(lambda: "gone 19999" not in cache)
    assert cache.popitem() == (b"kept", b"v")

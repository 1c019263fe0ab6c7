import itertools
import pickle
import types

import pytest

import mcas
from support import MIB


@pytest.mark.parametrize("form", [dict, list, iter, lambda p: types.MappingProxyType(dict(p))])
def test_items_come_in_any_form(pool, form):
    pool.put_many(form([("a", b"1"), [b"b", "2"], ("empty", bytearray())]))
    assert pool.get_many(iter(["b", "absent", b"a", "empty"])) == [b"2", None, b"1", b""]


def test_items_apply_in_order(pool):
    pool.put_many([("k", "first"), ("k", "last")])
    assert pool.get("k") == b"last"
    assert pool.exists_many(["k", "absent", "k"]) == [True, False, True]
    assert pool.erase_many(["k", "absent", "k"]) == [True, False, False]


def test_empty_and_long_batches(pool):
    pool.put_many({})
    for call in (pool.get_many, pool.get_direct_many, pool.exists_many, pool.erase_many):
        assert call([]) == []
    items = {f"key {i}": b"%d" % i for i in range(10_000)}
    pool.put_many(items)
    assert pool.get_many(items) == list(items.values())


def test_each_failed_item_is_reported_and_the_rest_apply(pool):
    pool.put("taken", "old")
    items = [("a", "1"), ("taken", "new"), ("huge", bytes(40 * MIB)), ("b", "2")]
    with pytest.raises(mcas.KeyExists, match="taken") as raised:
        pool.put_many(items, overwrite=False)
    failures = pickle.loads(pickle.dumps(raised.value)).failures
    assert {position: (type(error), error.key) for position, error in failures.items()} == {
        1: (mcas.KeyExists, b"taken"),
        2: (mcas.PoolFull, b"huge"),
    }
    assert pool.get_many(key for key, _ in items) == [b"1", b"old", None, b"2"]


def test_get_direct_many(pool):
    pool.put_many({"a": "123", "b": "4567"})
    buffers = {key: bytearray(b"....") for key in ("a", "absent", "b")}
    assert pool.get_direct_many(buffers) == [3, None, 4]
    assert list(buffers.values()) == [b"123.", b"....", b"4567"]
    with pytest.raises(mcas.InsufficientBuffer, match="buffer") as raised:
        pool.get_direct_many([("absent", bytearray(1)), ("b", bytearray(1))])
    assert (raised.value.key, raised.value.needed, list(raised.value.failures)) == (b"b", 4, [1])


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda p: p.get_many("keys"), TypeError, "keys must be a list"),
        (lambda p: p.erase_many(5), TypeError, "not iterable"),
        (lambda p: p.put_many(["kv"]), TypeError, r"\(key, value\) pair"),
        (lambda p: p.put_many([("k", "v", "w")]), TypeError, r"\(key, value\) pair"),
        (lambda p: p.put_many({"a": "1", "b": 2}), TypeError, "not int"),
        (lambda p: p.put_many((str(1 // i), "v") for i in (1, 0)), ZeroDivisionError, "zero"),
        (lambda p: p.get_direct_many({"k": b"fixed"}), mcas.Invalid, "read-only"),
        (lambda p: p.exists_many(["k", bytes(65536)]), mcas.TooLarge, "too large"),
        (lambda p: p.get_many(itertools.repeat("k")), mcas.TooLarge, "1048576"),
    ],
)
def test_bad_batches_change_nothing(pool, call, kind, words):
    with pytest.raises(kind, match=words):
        call(pool)
    assert len(pool) == 0

import random
from collections.abc import MutableMapping
from concurrent.futures import ThreadPoolExecutor

import pytest

import mcas
from support import MIB


def outcome(step, mapping, key, value):
    try:
        return step(mapping, key, value)
    except KeyError:
        return KeyError


def test_a_pool_does_what_a_dict_does(pool):
    steps = [
        lambda m, k, v: m.__setitem__(k, v),
        lambda m, k, v: m.update({k: v, v[:9]: k}),
        lambda m, k, v: m.update([(k, v)]),
        lambda m, k, v: m.setdefault(k, v),
        lambda m, k, v: m[k],
        lambda m, k, v: m.__delitem__(k),
        lambda m, k, v: m.get(k, v),
        lambda m, k, v: m.get(k, None),
        lambda m, k, v: m.pop(k),
        lambda m, k, v: m.pop(k, None),
        lambda m, k, v: (k in m, (k, v) in m.items(), v in m.values(), m.keys() & {k}),
        lambda m, k, v: (len(m), bool(m), len(m.keys()), len(m.items()), len(m.values())),
    ]
    rng, model = random.Random(0), {}
    for _ in range(600):
        step, key = rng.choice(steps), rng.choice([b"", b"a", b"b", b"\xff\0"])
        value = rng.choice([b"", b"small", bytes(MIB // 16)])
        assert outcome(step, pool, key, value) == outcome(step, model, key, value)
    assert isinstance(pool, MutableMapping)
    assert dict(pool) == model
    assert list(pool.items()) == sorted(model.items())
    assert [pool.popitem() for _ in model] == sorted(model.items())
    with pytest.raises(KeyError, match="empty"):
        pool.popitem()


def test_update_and_clear_pass_the_size_of_a_page(pool):
    pool.update(((f"{i:05}", "v") for i in range(5000)), named="v")
    assert list(pool) == [b"%05d" % i for i in range(5000)] + [b"named"]
    pool.clear()
    assert len(pool) == 0


def test_iteration_passes_over_a_key_that_is_erased_meanwhile(pool):
    pool.update(a="1", b="2", c="3")
    items, values = iter(pool.items()), iter(pool.values())
    assert (next(items), next(values)) == ((b"a", b"1"), b"1")
    del pool["b"]
    assert (list(items), list(values)) == ([(b"c", b"3")], [b"3"])


def test_setdefault_has_one_winner(pool):
    with ThreadPoolExecutor(4) as executor:
        for key in map(str, range(20)):
            assert len(set(executor.map(pool.setdefault, [key] * 4, "abcd"))) == 1


def test_a_default_hides_only_a_miss(client, pool):
    other = client.open_pool(pool.name)
    assert len({pool, other}) == 2
    other.close()
    with pytest.raises(mcas.Invalid, match="closed"):
        other.get("k", None)

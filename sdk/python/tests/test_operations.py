import gc
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import mcas
from support import MIB, frozen, in_forked_child, wait_until


def test_every_call_has_an_asynchronous_form(pool):
    first, second, array = bytearray(2), bytearray(4), np.zeros((2, 3))
    assert pool.async_put("a", "12").wait() is None
    pool.async_put_direct("b", b"3456").wait()
    pool.async_put_gather("c", [b"ab", "cdef"]).wait()
    pool.async_put_direct_offset("c", 1, "B").wait()
    pool.async_put_many({"d": "", "e": "7"}).wait()
    pool.async_put_tensor("t", np.ones((3, 2)).T).wait()
    assert pool.async_get("a").wait() == b"12"
    assert (pool.async_get_direct("b", second).wait(), second) == (4, b"3456")
    assert (pool.async_get_scatter("c", [first, second]).wait(), first + second) == (6, b"aBcdef")
    assert (pool.async_get_direct_offset("c", 3, first).wait(), first) == (None, b"de")
    assert pool.async_get_many(["d", "x", "e"]).wait() == [b"", None, b"7"]
    assert pool.async_get_direct_many({"a": first, "x": second}).wait() == [2, None]
    assert pool.async_get_tensor("t", out=array).wait() is array
    assert (first, array.sum()) == (b"12", 6)
    pool.async_rename("a", "z").wait()
    pool.async_erase("b").wait()
    assert pool.async_exists_many(["a", "b", "z"]).wait() == [False, False, True]
    assert pool.async_erase_many(["z", "x"]).wait() == [True, False]
    assert pool.async_get_many([]).wait() == []


def test_errors_are_those_of_the_plain_calls(pool):
    pool.put_many({"k": "value", "other": ""})
    for name, arguments, options in [
        ("get", ["absent"], {}),
        ("get", [bytes(65536)], {}),
        ("put", ["k", "v"], {"overwrite": False}),
        ("rename", ["k", bytearray(b"other")], {"overwrite": False}),
        ("get_direct", ["k", bytearray(1)], {}),
        ("get_direct", ["k", b"read-only"], {}),
        ("put_direct_offset", ["k", 5, "x"], {}),
        ("get_tensor", ["k"], {"out": np.zeros(1)}),
        ("get_direct_many", [{"other": bytearray(), "k": bytearray(1)}], {}),
        ("put_many", [{"k": "v"}], {"overwrite": False}),
    ]:
        with pytest.raises(mcas.Error) as plain:
            getattr(pool, name)(*arguments, **options)
        with pytest.raises(plain.type) as later:
            getattr(pool, f"async_{name}")(*arguments, **options).wait()
        assert facts(later.value) == facts(plain.value)


def facts(error):
    failures = {position: facts(failure) for position, failure in error.failures.items()}
    return str(error), error.key, getattr(error, "needed", None), error.results, failures


def test_checking_and_waiting(server, pool):
    pool.put("k", "v")
    with frozen(server):
        hit, miss = pool.async_get("k"), pool.async_get("absent")
        assert (hit.check_async_completion(), hit.done()) == (False, False)
        for timeout in (0, 0.001):
            with pytest.raises(mcas.Busy):
                hit.wait(timeout)
        with pytest.raises(mcas.Invalid, match="timeout"):
            hit.wait(-1)
    wait_until(hit.check_async_completion)
    wait_until(miss.done)
    with pytest.raises(mcas.KeyNotFound):
        miss.check_async_completion()
    hit.cancel()
    with ThreadPoolExecutor(4) as executor:
        assert set(executor.map(hit.wait, [None, 0, 1, float("inf")])) == {b"v"}


def test_operations_on_a_key_keep_their_order(pool):
    pairs = [(pool.async_put("k", str(i)), pool.async_get("k")) for i in range(200)]
    assert pool.get("k") == b"199"
    assert [int(get.wait()) for _, get in pairs] == list(range(200))


@pytest.mark.parametrize(
    "start",
    [
        lambda pool, key, buffer: pool.async_get_direct(key, buffer),
        lambda pool, key, buffer: pool.async_put(key, buffer),
        lambda pool, key, buffer: pool.async_get_scatter(key, [buffer]),
        lambda pool, key, buffer: pool.async_put_many([(key, buffer)]),
    ],
)
@pytest.mark.parametrize("canceled", [False, True])
def test_a_value_is_held_until_the_end_and_a_key_is_not(server, pool, start, canceled):
    pool.put("k", "1234")
    key, buffer = bytearray(b"k"), bytearray(4)
    with frozen(server):
        operation = start(pool, key, buffer)
        key.clear()
        with pytest.raises(BufferError):
            buffer.clear()
        if canceled:
            operation.cancel()
            buffer.clear()
            with pytest.raises(mcas.Canceled):
                operation.wait()
    if not canceled:
        operation.wait()
        assert buffer == pool.get("k")
        buffer.clear()


def test_an_operation_keeps_what_the_caller_drops(server, pool, address):
    own, array = mcas.connect(address).open_pool(pool.name), np.ones(MIB, "u1")
    alive = weakref.ref(array)
    with frozen(server):
        operation = own.async_put(f"{1}k", array)
        del own, array
        assert alive() is not None
    operation.wait()
    del operation
    assert alive() is None
    assert pool.get("1k") == b"\1" * MIB


def test_a_dropped_operation_still_writes_and_reports_its_failure(server, pool, monkeypatch):
    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda report: reported.append(report.exc_type))
    with frozen(server):
        dropper = threading.Thread(target=[pool.async_put("k", "v")].clear)
        dropper.start()
        dropper.join(0.02)
        assert dropper.is_alive()
    dropper.join()
    pool.async_put("k", "w", overwrite=False)
    assert (pool.get("k"), reported) == (b"v", [mcas.KeyExists])


def test_a_timeout_or_a_close_ends_an_operation(server, client, pool, address):
    hasty = mcas.connect(address, timeout=1).open_pool(pool.name)
    with frozen(server):
        late, closed = hasty.async_put("k", "v"), pool.async_get("k")
        client.close()
        with pytest.raises((mcas.Canceled, mcas.Invalid)):  # The second, if it had yet to run.
            closed.wait()
        with pytest.raises(mcas.Timeout) as caught:
            late.wait()
    assert caught.value.may_have_been_applied
    hasty.close()


def test_a_child_leaves_its_parents_operations_alone(server, pool):
    buffer = bytearray(b"v")

    def child():
        with pytest.raises(mcas.Forked):
            operation.wait()
        operation.cancel()
        buffer.clear()

    with frozen(server):
        operation = pool.async_put("k", buffer)
        in_forked_child(child)
    operation.wait()
    in_forked_child(lambda: pool.async_rename("k", "moved").wait())
    assert pool.get("moved") == b"v"


def test_operations_leak_no_objects(pool):
    key, buffer = bytearray(b"k"), bytearray(4)

    def work():
        for _ in range(300):
            pool.async_put_gather(key, [buffer]).wait()
            pool.async_get_many([key, "absent"]).wait()
            with pytest.raises(mcas.Invalid):
                pool.async_get_direct(key, b"read-only")
            with pytest.raises(mcas.InsufficientBuffer):
                pool.async_get_direct_many([(key, bytearray(1))]).wait()
        gc.collect()
        return sys.getrefcount(key), sys.getrefcount(buffer), sys.getrefcount(pool)

    references, blocks = work(), sys.getallocatedblocks()
    assert work() == references
    assert sys.getallocatedblocks() - blocks < 200

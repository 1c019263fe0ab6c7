import math
import random
import re
import time

import ml_dtypes
import numpy as np
import pytest

import mcas
from mcas.tensor import Tensors
from mcas.versioning import Versions
from support import MIB, REPOSITORY, run_python, run_script

INTEGERS = [np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)]
FLOATS = [np.dtype(kind) for kind in (np.float16, ml_dtypes.bfloat16, np.float32, np.float64)]
FLOAT8 = [
    np.dtype(getattr(ml_dtypes, f"float8_{name}"))
    for name in ("e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz", "e8m0fnu")
]
COMPLEX = [np.dtype(np.complex64), np.dtype(np.complex128)]
BOOL = np.dtype(bool)


def each(dtypes):
    return pytest.mark.parametrize("dtype", dtypes, ids=str)


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    folder, plugins = tmp_path_factory.mktemp("personalities"), ["versioning", "tensor"]
    with (
        mcas.Server(folder, durability="process", ado=plugins) as server,
        mcas.connect(server.address) as client,
    ):
        yield client.create_pool("pool", 64 * MIB)


@pytest.fixture
def tensors(pool):
    return Tensors(pool)


def any_bits(dtype, *shape, seed=0):
    size = math.prod(shape) * dtype.itemsize
    return np.frombuffer(np.random.default_rng(seed).bytes(size), dtype).reshape(shape).copy()


def reductions(tensors, array):
    tensors._pool.put_tensor("t", array)
    return [tensors.sum("t"), tensors.min("t"), tensors.max("t"), tensors.mean("t")]


def wide(array):
    with np.errstate(invalid="ignore"):
        return array.astype(np.complex128 if array.dtype in COMPLEX else np.float64)


@each([BOOL, *INTEGERS])
@pytest.mark.parametrize("shape", [(), (7,), (33, 101)])
def test_integers_reduce_exactly(tensors, dtype, shape):
    array = any_bits(dtype, *shape)
    if dtype.itemsize == 8:
        array >>= 12
    numbers = [int(n) for n in array.ravel().tolist()]
    got = reductions(tensors, array)
    assert got == [sum(numbers), min(numbers), max(numbers), sum(numbers) / len(numbers)]
    assert [type(n) for n in got] == [int, int, int, float]


@pytest.mark.parametrize("number", [np.int64(-(2**63)), np.int64(2**63 - 1), np.uint64(2**63)])
def test_a_sum_that_overflows_is_named(pool, tensors, number):
    count = MIB + 3
    pool.put_tensor("t", np.full(count, number))
    with pytest.raises(mcas.OutOfBounds, match=f"{int(number) * count}, which overflows"):
        tensors.sum("t")
    assert tensors.mean("t") == float(number)


@each(FLOATS + FLOAT8)
@pytest.mark.parametrize("count", [1, 9, 1024, 50_001])
def test_floats_reduce_as_float64(tensors, dtype, count):
    array = np.random.default_rng(count).normal(20, 4, count).astype(dtype)
    total = math.fsum(wide(array))
    want = [total, wide(array).min(), wide(array).max(), total / count]
    assert reductions(tensors, array) == pytest.approx(want, rel=1e-14)


@each(FLOAT8)
def test_every_float8_code(pool, tensors, dtype):
    codes, got = np.arange(256, dtype=np.uint8).view(dtype), []
    for code in codes:
        pool.put_tensor("t", code)
        got.append(tensors.max("t"))
    np.testing.assert_array_equal(got, wide(codes))


@each(FLOATS)
@pytest.mark.parametrize("specials", [[np.nan], [np.inf], [-np.inf, np.inf], [np.inf, np.nan]])
@pytest.mark.parametrize("at", [0, 1500, 2998])
def test_nan_and_infinity_are_as_in_numpy(tensors, dtype, specials, at):
    array = np.ones(3000)
    array[at : at + len(specials)] = specials
    with np.errstate(invalid="ignore"):
        want = [array.sum(), array.min(), array.max(), array.mean()]
    np.testing.assert_array_equal(reductions(tensors, array.astype(dtype)), want)


@each([BOOL, INTEGERS[0], *FLOATS])
def test_empty_tensors_are_as_in_numpy(pool, tensors, dtype):
    pool.put_tensor("t", np.zeros((3, 0), dtype))
    assert tensors.sum("t") == 0
    assert math.isnan(tensors.mean("t"))
    for extreme in (tensors.min, tensors.max):
        with pytest.raises(ValueError, match="is empty"):
            extreme("t")
    assert tensors.gather("t", [2, 2]).shape == (2, 0)
    if dtype != BOOL:
        tensors.add_rows("t", [2], np.zeros((1, 0), dtype))


@each([BOOL, INTEGERS[1], *FLOATS, FLOAT8[0], COMPLEX[1]])
@pytest.mark.parametrize("shape", [(9,), (9, 3, 5)])
def test_gather_is_indexing(pool, tensors, dtype, shape):
    array = any_bits(dtype, *shape)
    pool.put_tensor("t", array)
    for indices in ([8, 0, 8], [], 4, np.array([[1, 2], [3, 0]], ">u2").T, range(3)):
        got, want = tensors.gather("t", indices), array[np.array(indices, int).ravel()]
        assert (got.dtype, got.shape) == (dtype, np.shape(indices) + shape[1:])
        assert got.tobytes() == want.tobytes()
        assert got.flags.writeable


@each(INTEGERS + FLOATS + COMPLEX)
def test_add_rows_is_add_at(pool, tensors, dtype):
    array, rows = any_bits(dtype, 300, 256), any_bits(dtype, 256, 2, 200, seed=1).T
    indices = np.random.default_rng(2).integers(300, size=(200, 2))
    if dtype in INTEGERS:
        array, rows = array // 16, rows // 16
    pool.put_tensor("t", array)
    tensors.add_rows("t", indices, rows)
    with np.errstate(all="ignore"):
        for index, row in zip(indices.ravel(), rows.reshape(-1, 256), strict=True):
            array[index] += row
    np.testing.assert_array_equal(wide(pool.get_tensor("t")).view(float), wide(array).view(float))


@each(INTEGERS)
def test_an_overflow_adds_nothing(pool, tensors, dtype):
    limits = np.iinfo(dtype)
    array = np.array([5, limits.max, limits.min], dtype)
    pool.put_tensor("t", array)
    for index, step in [(1, 1), (2, -1)][: 1 + (dtype.kind == "i")]:
        with pytest.raises(mcas.OutOfBounds, match=f"row {index} overflows {dtype}"):
            tensors.add_rows("t", [0, index], np.array([1, step], dtype))
    np.testing.assert_array_equal(pool.get_tensor("t"), array)


@pytest.mark.parametrize(
    ("stored", "call", "error", "words"),
    [
        (np.zeros(2, complex), lambda t: t.sum("t"), mcas.NotSupported, "not complex128"),
        (np.zeros(2, bool), lambda t: t.add_rows("t", 0, True), mcas.NotSupported, "wider type"),
        (np.zeros(()), lambda t: t.gather("t", [0]), mcas.TensorMismatch, "no rows"),
        (np.zeros(2), lambda t: t.gather("t", [2]), mcas.OutOfBounds, "no row 2"),
        (np.zeros(2), lambda t: t.gather("t", [2**63]), mcas.OutOfBounds, f"row {2**63}"),
        (np.zeros(2), lambda t: t.gather("t", [0.5]), TypeError, "not float64"),
        (np.zeros(2), lambda t: t.gather("t", [True]), TypeError, "not bool"),
        (np.zeros(2), lambda t: t.gather("t", np.zeros(9 * MIB, "i1")), mcas.TooLarge, "fewer"),
        (np.zeros(2), lambda t: t.add_rows("t", [0], [1]), mcas.TensorMismatch, "not int64"),
        (np.zeros(2), lambda t: t.add_rows("t", [0], [1.0, 2.0]), mcas.TensorMismatch, "not fit"),
        (np.zeros(2), lambda t: t.mean("missing"), mcas.KeyNotFound, "missing"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_tensor_refusals(pool, tensors, stored, call, error, words):
    pool.put_tensor("t", stored)
    with pytest.raises(error, match=words):
        call(tensors)


@pytest.mark.parametrize("backend", ["hstore", "hstore-cc"])
def test_versions_and_rows_outlive_a_kill(tmp_path, backend):
    options = {"ado": ["tensor", "versioning"], "ado_params": {"versioning_depth": 3}}
    with (
        mcas.Server(tmp_path, backend=backend, **options) as server,
        mcas.connect(server.address) as client,
    ):
        pool = client.create_pool("pool", 32 * MIB)
        versions, tensors, empty = Versions(pool), Tensors(pool), pool.info().used
        values, before = [b"dropped", b"", bytes(range(256)) * 4096, b"newest"], time.time_ns()
        for value in values:
            versions.put("k", value)
        after = time.time_ns()
        pool.put_tensor("t", np.zeros((1000, 100)))
        tensors.add_rows("t", [999], np.ones((1, 100)))
        server.kill()
        server.restart()

        kept = [versions.get("k", version) for version in (-2, -1, 0)]
        assert ([version.value for version in kept], versions.count("k")) == (values[1:], 3)
        assert before <= kept[0].written_ns <= kept[2].written_ns <= after
        for version in (-3, -(10**30)):
            with pytest.raises(mcas.OutOfBounds, match="the oldest is -2"):
                versions.get("k", version)
        with pytest.raises(mcas.Invalid, match="did not write"):
            versions.put("t", b"")
        assert tensors.sum("t") == 100
        versions.erase("k")
        pool.erase("t")
        assert (len(pool), pool.info().used) == (0, empty)


def test_a_missing_plugin_is_named(tmp_path):
    with (
        mcas.Server(tmp_path, durability="process", ado=["passthru"]) as server,
        mcas.connect(server.address) as client,
    ):
        pool = client.create_pool("pool", 32 * MIB)
        with pytest.raises(mcas.NotSupported, match="versioning plugin is not configured"):
            Versions(pool).put("k", b"value")
        assert "k" not in pool
        assert pool.invoke_ado("k", b"anything", value_size=8) == []
        with pytest.raises(mcas.NotSupported, match="tensor plugin is not configured"):
            Tensors(pool).sum("k")


class Garbling:
    """A pool whose replies are damaged on their way."""

    def __init__(self, pool):
        self.pool, self.random = pool, random.Random(0)

    def invoke_ado(self, *arguments, **options):
        first, *rest = self.pool.invoke_ado(*arguments, **options)
        data = bytearray(first.data)
        data[self.random.randrange(len(data))] = self.random.randrange(256)
        return [mcas.Response(first.layer, bytes(data)), *rest[: self.random.randrange(8)]]


def test_damaged_replies_raise_our_errors(pool):
    pool.put_tensor("t", np.zeros((4, 2)))
    Versions(pool).put("k", b"value")
    garbling, outcomes = Garbling(pool), set()
    tensors, versions = Tensors(garbling), Versions(garbling)
    calls = [lambda: tensors.sum("t"), lambda: tensors.gather("t", [1]), lambda: versions.get("k")]
    for call in calls * 300:
        try:
            call()
            outcomes.add(None)
        except mcas.Error as error:
            outcomes.add(type(error))
    assert outcomes == {None, mcas.Protocol, mcas.NotSupported}


def test_importing_mcas_does_not_load_flatbuffers():
    assert run_script("import sys, mcas; print('flatbuffers' in sys.modules)") == "False\n"


def test_the_manual_runs(tmp_path):
    manual = (REPOSITORY / "docs/personalities.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", manual, re.S)
    assert blocks
    result = run_python("-c", "\n".join(blocks), cwd=tmp_path)
    assert result.returncode == 0, result.stderr

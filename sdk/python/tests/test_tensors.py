import random
import sys

import ml_dtypes
import numpy as np
import pytest

import mcas

NUMPY_TYPES = "? i1 i2 i4 i8 u1 u2 u4 u8 f2 f4 f8 c8 c16".split()  # noqa: SIM905
FLOAT8_TYPES = [f"float8_{kind}" for kind in ("e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz", "e8m0fnu")]


def any_bits(dtype, shape=(4, 5, 6)):
    """Random bits include NaNs with payloads, which only a faithful copy keeps."""
    bits = random.Random(0).randbytes(int(np.prod(shape)) * np.dtype(dtype).itemsize)
    array = np.frombuffer(bits, dtype).reshape(shape)
    return array.view("u1") > 127 if array.dtype == bool else array


def assert_same(actual, expected):
    assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
    assert actual.tobytes() == expected.tobytes()


@pytest.mark.parametrize("dtype", [*NUMPY_TYPES, "bfloat16", *FLOAT8_TYPES])
def test_every_type_and_layout_keeps_its_bits(pool, dtype):
    cube = any_bits(dtype)
    layouts = [cube, cube.T, cube[::-1, ::2], np.broadcast_to(cube[0, 0], (2, 6))]
    for array in [*layouts, cube[0, 0, 0, ...], cube[:, :0], cube[:1, :1, :1].reshape((1,) * 64)]:
        pool.put_tensor("t", array)
        assert_same(pool.get_tensor("t"), array)
        assert pool.stat_tensor("t") == mcas.TensorInfo(array.dtype.name, array.shape, array.nbytes)
        out = np.empty(array.shape, array.dtype)
        assert pool.get_tensor("t", out=out) is out
        assert_same(out, array)


@pytest.mark.parametrize("dtype", ["i2", "u8", "f2", "f4", "f8", "c8", "c16", "bfloat16"])
def test_the_other_byte_order_is_converted(pool, dtype):
    array = any_bits(dtype)
    swapped = array.byteswap().view(array.dtype.newbyteorder())
    pool.put_tensor("t", swapped.T)
    assert_same(pool.get_tensor("t"), array.T)


def test_scalars_and_overwrite(pool):
    pool.put_tensor("t", np.float32(1.5))
    with pytest.raises(mcas.KeyExists):
        pool.put_tensor("t", np.zeros(1), overwrite=False)
    array = pool.get_tensor("t")
    assert_same(array, np.array(1.5, np.float32))
    assert array.flags.writeable


@pytest.mark.parametrize(
    ("tensor", "kind", "words"),
    [
        (np.array([{}]), mcas.NotSupported, "type object"),
        (np.zeros(1, [("x", "f4")]), mcas.NotSupported, r"structured type \[\('x'"),
        (np.array(["ab"]), mcas.NotSupported, "str64"),
        (np.zeros(1, "M8[s]"), mcas.NotSupported, "datetime64"),
        (np.zeros(1, np.longdouble), mcas.NotSupported, "float128"),
        (np.zeros(1, ml_dtypes.int4), mcas.NotSupported, "int4"),
        (np.ma.masked_equal([1, 2], 1), mcas.NotSupported, "mask"),
        ([1.0], TypeError, "must be a NumPy array or .*, not list"),
    ],
)
def test_other_types_are_refused_by_name(pool, tensor, kind, words):
    with pytest.raises(kind, match=words):
        pool.put_tensor("t", tensor)
    assert len(pool) == 0


@pytest.mark.parametrize(
    ("out", "kind", "words"),
    [
        (np.zeros((3, 2), "f4"), mcas.TensorMismatch, r"float32\[2 3\]"),
        (np.zeros((2, 3), "i4"), mcas.TensorMismatch, "int32"),
        (np.zeros((2, 3), ">f4"), mcas.Invalid, "byte order"),
        (np.zeros((2, 3), "f4", order="F"), mcas.Invalid, "out is not contiguous"),
        (np.frombuffer(bytes(24), "f4").reshape(2, 3), mcas.Invalid, "out is read-only"),
        (np.float32(0), TypeError, "out must be a NumPy array"),
        (bytearray(24), TypeError, "out must be a NumPy array"),
    ],
)
def test_an_unfit_out_is_left_alone(pool, out, kind, words):
    pool.put_tensor("t", np.ones((2, 3), "f4"))
    with pytest.raises(kind, match=words):
        pool.get_tensor("t", out=out)
    assert not np.any(out)


def test_other_values_are_not_tensors(pool):
    pool.put_tensor("t", np.ones(4))
    for value in (b"", b"plain" * 100, pool.get("t")[:-1]):
        pool.put("k", value)
        with pytest.raises(mcas.TensorMismatch, match='"k"'):
            pool.get_tensor("k")


@pytest.mark.parametrize("package", ["numpy", "ml_dtypes"])
def test_a_missing_package_is_named(pool, monkeypatch, package):
    pool.put_tensor("t", np.ones(2, ml_dtypes.bfloat16))
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(mcas.NotSupported, match=f"pip install {package}"):
        pool.get_tensor("t")
    assert pool.stat_tensor("t").dtype == "bfloat16"

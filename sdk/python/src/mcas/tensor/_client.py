"""The client of the tensor plugin."""

from __future__ import annotations

import functools
import struct
from typing import TYPE_CHECKING, Any

from mcas import _tensor_generated, _tensors
from mcas._errors import OutOfBounds, TensorMismatch, TooLarge
from mcas._info import ADO, TensorInfo
from mcas._native import MAX_ADO_REQUEST_LENGTH
from mcas._optional import require
from mcas._personality import Personality, new_builder

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mcas._native import _Data
    from mcas._pool import Pool
    from mcas._tensors import Array

_schema: Any = _tensor_generated
_PLUGIN = Personality("tensor", b"MCTN")
_FORMATS = {_schema.Kind.Float: "<d", _schema.Kind.Signed: "<q", _schema.Kind.Unsigned: "<Q"}


class Tensors:
    """The tensors of a pool.

    Any other value raises TensorMismatch, and a server without the plugin NotSupported. A row is
    what an index along the first dimension selects; one that is negative or too high raises
    OutOfBounds. Only gather and add_rows need NumPy.
    """

    def __init__(self, pool: Pool, /) -> None:
        self._pool = pool

    def sum(self, key: _Data, /) -> int | float:
        """Add floats as float64, or integers exactly. A sum past 64 bits raises OutOfBounds."""
        return self._reduce(key, _schema.Operation.Sum)

    def min(self, key: _Data, /) -> int | float:
        """Return the lowest element, or NaN if there is one. An empty tensor raises Invalid."""
        return self._reduce(key, _schema.Operation.Min)

    def max(self, key: _Data, /) -> int | float:
        """Return the highest element, or NaN if there is one. An empty tensor raises Invalid."""
        return self._reduce(key, _schema.Operation.Max)

    def mean(self, key: _Data, /) -> float:
        """Return the mean of all elements, or NaN if there are none."""
        return self._reduce(key, _schema.Operation.Mean)

    def gather(self, key: _Data, indices: ArrayLike, /) -> Array:
        """Return what tensor[indices] would be, as a new array. The indices may have any shape."""
        chosen = _indices(indices)
        own = self._read(key, _rows_request(_schema.Operation.Gather, chosen))
        with _PLUGIN.decoding():
            reply = _schema.Reply.GetRootAs(own[0])
            shape = (*chosen.shape, *reply.ShapeAsNumpy()[1:].tolist())
            dtype = _tensors.allocate(TensorInfo(reply.Dtype().decode(), (0,), 0)).dtype
            rows: Array = _numpy().frombuffer(own[1], dtype).reshape(shape).copy()
            return rows

    def add_rows(self, key: _Data, indices: ArrayLike, rows: ArrayLike, /) -> None:
        """Add rows in place, all or none, as numpy.add.at does: a repeated index gets each row.

        They must have the type and shape that gather would return. An integer that would
        overflow raises OutOfBounds.
        """
        chosen, array = _indices(indices), _numpy().asarray(rows)
        if array.shape[: chosen.ndim] != chosen.shape:
            raise TensorMismatch(
                f"rows of shape {array.shape} do not fit indices of shape {chosen.shape}"
            )
        array = array.reshape(chosen.size, *array.shape[chosen.ndim :])
        request = _rows_request(_schema.Operation.AddRows, chosen, array)
        _PLUGIN.own(self._pool.invoke_ado(key, request, value_size=0))

    def _reduce(self, key: _Data, operation: int) -> int | float:
        own = self._read(key, _plain_request(operation))
        with _PLUGIN.decoding():
            reply = _schema.Reply.GetRootAs(own[0])
            bits = struct.pack("<Q", reply.Bits())
            number: int | float = struct.unpack(_FORMATS[reply.Kind()], bits)[0]
            return number

    def _read(self, key: _Data, request: _Data) -> list[bytes]:
        return _PLUGIN.own(self._pool.invoke_ado(key, request, value_size=0, flags=ADO.READ_ONLY))


def _numpy() -> Any:
    return require("numpy", "a tensor's rows")


def _indices(indices: ArrayLike) -> Array:
    array: Array = _numpy().asarray(indices)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"indices must be integers of at most 64 bits, not {array.dtype}")
    if array.size and array.dtype.kind == "u" and int(array.max()) >= 1 << 63:
        raise OutOfBounds(f"no tensor has a row {array.max()}")
    return array


@functools.cache
def _plain_request(operation: int) -> bytes:
    builder = new_builder(32)
    _schema.RequestStart(builder)
    _schema.RequestAddOperation(builder, operation)
    return bytes(_PLUGIN.finish(builder, _schema.RequestEnd(builder)))


def _rows_request(operation: int, indices: Array, rows: Array | None = None) -> memoryview:
    size = 8 * indices.size + (0 if rows is None else rows.nbytes)
    if size > MAX_ADO_REQUEST_LENGTH:
        raise TooLarge(
            f"{size} bytes of indices and rows are over the limit of {MAX_ADO_REQUEST_LENGTH}; "
            "send fewer at once"
        )
    np, builder = _numpy(), new_builder(size + 1024)
    fields = {_schema.RequestAddIndices: builder.CreateNumpyVector(indices.ravel().astype("i8"))}
    if rows is not None:
        dtype, shape, elements = _tensors.source(rows)
        fields |= {
            _schema.RequestAddDtype: builder.CreateString(dtype),
            _schema.RequestAddShape: builder.CreateNumpyVector(np.array(shape, "i8")),
            _schema.RequestAddElements: builder.CreateNumpyVector(np.ravel(elements).view("u1")),
        }
    _schema.RequestStart(builder)
    for add, field in fields.items():
        add(builder, field)
    _schema.RequestAddOperation(builder, operation)
    return _PLUGIN.finish(builder, _schema.RequestEnd(builder))

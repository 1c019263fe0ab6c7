"""Describes arrays to the library. Only this module knows NumPy, and imports it when needed."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

from mcas import _foreign
from mcas._errors import Invalid, NotSupported
from mcas._info import TensorInfo
from mcas._optional import require

if TYPE_CHECKING:
    import numpy

    Array: TypeAlias = numpy.ndarray[Any, numpy.dtype[Any]]
    Tensor: TypeAlias = Array | numpy.generic | _foreign.Foreign
    Parts: TypeAlias = tuple[str, tuple[int, ...], Array | _foreign.Loan]


def source(tensor: Tensor) -> Parts:
    """Return the type's name, the shape and the elements, copied only if they must be."""
    if _is_foreign(tensor):
        return _borrowed(tensor, "the tensor", is_source=True)
    np = require("numpy", "a tensor")
    array = np.asarray(tensor) if isinstance(tensor, np.generic) else tensor
    array = _plain(array, "the tensor")
    dtype = array.dtype if array.dtype.isnative else array.dtype.newbyteorder("=")
    return dtype.name, array.shape, array.astype(dtype, order="C", copy=False)


def destination(out: Tensor) -> Parts:
    """Return the type's name, the shape and the memory of an array that is to be filled."""
    if _is_foreign(out):
        return _borrowed(out, "out", is_source=False)
    array = _plain(out, "out")
    if not array.dtype.isnative:
        raise Invalid("out is not in native byte order, so it cannot be filled in place")
    return array.dtype.name, array.shape, array


def allocate(info: TensorInfo) -> Array:
    """Return an array that fits a stored tensor."""
    np = require("numpy", "a tensor")
    provider = np
    if info.dtype.startswith(("bfloat", "float8")):
        provider = require("ml_dtypes", f"a tensor of {info.dtype}")
        if not hasattr(provider, info.dtype):
            raise NotSupported(f"{info.dtype} needs a newer ml_dtypes: pip install -U ml_dtypes")
    dtype = info.dtype if provider is np else getattr(provider, info.dtype)
    array: Array = np.empty(info.shape, dtype)
    return array


def _is_foreign(candidate: object) -> bool:
    np = sys.modules.get("numpy")
    if np is not None and isinstance(candidate, (np.ndarray, np.generic)):
        return False
    return _foreign.is_foreign(candidate)


def _borrowed(tensor: object, name: str, is_source: bool) -> Parts:
    loan = _foreign.borrow(tensor, name, is_source)
    return loan.dtype, loan.shape, loan


def _plain(candidate: Any, name: str) -> Array:
    np = require("numpy", "a tensor")
    if not isinstance(candidate, np.ndarray):
        kind = type(candidate).__name__
        raise TypeError(f"{name} must be a NumPy array or a DLPack or CUDA tensor, not {kind}")
    masked = sys.modules.get("numpy.ma")
    if masked is not None and isinstance(candidate, masked.MaskedArray):
        raise NotSupported("a tensor has no mask; store the array's data and mask as two tensors")
    # The library refuses the other types that it lacks, but would know these only as "void".
    if candidate.dtype.names is not None:
        raise NotSupported(f"a tensor cannot have the structured type {candidate.dtype}")
    if candidate.dtype.hasobject:
        raise NotSupported(f"a tensor cannot have elements of type {candidate.dtype}")
    array: Array = np.asarray(candidate)
    return array

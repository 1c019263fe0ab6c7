"""Tensors in CUDA memory, as an array library would offer them, on the bare driver API."""

import ctypes
import functools
import math
import os
from ctypes import POINTER, byref, c_int32, c_int64, c_size_t, c_uint8, c_uint16, c_uint64, c_void_p

import numpy as np

ON_HARDWARE = os.environ.get("MCAS_TEST_HARDWARE") == "1"


@functools.cache
def driver():
    """Return libcuda.so.1, which is the stand-in if that has been loaded."""
    library, context = ctypes.CDLL("libcuda.so.1"), c_void_p()
    assert library.cuInit(0) == 0
    assert library.cuDevicePrimaryCtxRetain(byref(context), 0) == 0
    return library, context


def call(name, *arguments):
    library, context = driver()
    assert library.cuCtxPushCurrent_v2(context) == 0
    result = getattr(library, name)(*arguments)
    assert (result, library.cuCtxPopCurrent_v2(byref(c_void_p()))) == (0, 0), name


class Block:
    """An allocation with a copy of some bytes."""

    def __init__(self, content):
        self.size, address = len(content), c_uint64()
        call("cuMemAlloc_v2", byref(address), c_size_t(self.size))
        self.address = address.value
        call("cuMemcpyHtoD_v2", address, bytes(content), c_size_t(self.size))
        call("cuCtxSynchronize")

    def read(self):
        host = ctypes.create_string_buffer(self.size)
        call("cuMemcpyDtoH_v2", host, c_uint64(self.address), c_size_t(self.size))
        return host.raw

    def fill_later(self, byte):
        stream = c_void_p()
        call("cuStreamCreate", byref(stream), 1)
        call("cuMemsetD8Async", c_uint64(self.address), byte, c_size_t(self.size), stream)
        call("cuStreamDestroy_v2", stream)

    def __del__(self):
        call("cuMemFree_v2", c_uint64(self.address))


class Tensor:
    """A part of a block. Its strides count elements."""

    def __init__(self, block, shape=None, dtype="uint8", offset=0, strides=None, read_only=False):
        self.block, self.dtype, self.offset = block, np.dtype(dtype), offset
        self.shape = (block.size - offset,) if shape is None else shape
        self.strides, self.read_only = strides, read_only

    def numpy(self):
        count = math.prod(self.shape)
        return np.frombuffer(self.block.read(), self.dtype, count, self.offset).reshape(self.shape)


class InterfaceTensor(Tensor):
    @property
    def __cuda_array_interface__(self):
        return {
            "version": 3,
            "shape": self.shape,
            "typestr": self.dtype.str,
            "strides": self.strides and tuple(s * self.dtype.itemsize for s in self.strides),
            "data": (self.block.address + self.offset, self.read_only),
        }


class _Described(ctypes.Structure):
    _fields_ = (
        ("data", c_void_p),
        ("device", c_int32 * 2),
        ("rank", c_int32),
        ("code", c_uint8),
        ("bits", c_uint8),
        ("lanes", c_uint16),
        ("shape", POINTER(c_int64)),
        ("strides", POINTER(c_int64)),
        ("byte_offset", c_uint64),
    )


class _Versioned(ctypes.Structure):
    _fields_ = (
        ("version", c_int32 * 2),
        ("manager_and_deleter", c_void_p * 2),
        ("flags", c_uint64),
        ("tensor", _Described),
    )


_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, c_void_p, ctypes.c_char_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)
_CODES = {"i": 0, "u": 1, "f": 2, "V": 4, "c": 5, "b": 6}
_VERSIONED_NAME, _OLD_NAME = b"dltensor_versioned", b"dltensor"


class DLPackTensor(Tensor):
    device, major = 2, 1

    def __dlpack_device__(self):
        return self.device, 0

    def __dlpack__(self, *, max_version=None):
        numbers = c_int64 * len(self.shape)
        element = _CODES[self.dtype.kind], 8 * self.dtype.itemsize, 1
        layout = numbers(*self.shape), self.strides and numbers(*self.strides), self.offset
        tensor = _Described(
            self.block.address, (self.device, 0), len(self.shape), *element, *layout
        )
        self.exported = _Versioned((self.major, 0), flags=self.read_only, tensor=tensor)
        if max_version is None:
            return _new_capsule(byref(self.exported.tensor), _OLD_NAME, None)
        return _new_capsule(byref(self.exported), _VERSIONED_NAME, None)


class OldDLPackTensor(DLPackTensor, InterfaceTensor):
    def __dlpack__(self):
        return super().__dlpack__()


class OtherDeviceTensor(DLPackTensor, InterfaceTensor):
    """PyTorch does this for a tensor that is not on the current device."""

    refusal = "Can't export tensors on a different CUDA device index."

    def __dlpack__(self, **_):
        raise BufferError(self.refusal)

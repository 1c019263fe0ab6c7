"""Borrows other libraries' tensors, through DLPack or __cuda_array_interface__.

Neither protocol's stream is needed: the library waits for all the work in the memory's context.
"""

import contextlib
import math
import operator
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

from mcas import _native
from mcas._dma_buf import DmaBuf
from mcas._errors import Invalid, NotSupported

_CUDA_INTERFACE = "__cuda_array_interface__"

# DLPack's numbers.
_HOST_DEVICES = (1, 3, 11)  # the CPU, and memory pinned by CUDA or ROCm
_CUDA_DEVICES = (2, 13)  # plain and managed
_READ_ONLY_OR_COPIED = 1 | 2
_SIZED_TYPES = {0: "int", 1: "uint", 2: "float", 4: "bfloat", 5: "complex"}
_BYTE_TYPES = {
    6: "bool",
    10: "float8_e4m3fn",
    11: "float8_e4m3fnuz",
    12: "float8_e5m2",
    13: "float8_e5m2fnuz",
    14: "float8_e8m0fnu",
}

_TYPESTR = re.compile(r"([<>|=])([biufcV])([1-9][0-9]{0,5})")
_TYPESTR_KINDS = {"i": "int", "u": "uint", "f": "float", "c": "complex"}


class _HasDLPack(Protocol):
    @property
    def __dlpack__(self) -> Callable[..., object]: ...


class _HasCudaInterface(Protocol):
    @property
    def __cuda_array_interface__(self) -> Mapping[str, Any]: ...


class Loan(NamedTuple):
    """A tensor's memory, which lasts as long as this does. foreign.c reads the fields in order."""

    address: int
    nbytes: int
    itemsize: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]  # in bytes
    read_only: bool
    on_device: bool
    dtype: str
    owner: object
    client: _native.Client | None = None  # the only one that knows a dma-buf's addresses


Foreign: TypeAlias = _HasDLPack | _HasCudaInterface | DmaBuf | Loan


def is_foreign(candidate: object) -> bool:
    """Return whether borrow knows how to ask for its memory."""
    return (
        type(candidate) in (Loan, DmaBuf)
        or hasattr(type(candidate), "__dlpack__")
        or hasattr(type(candidate), _CUDA_INTERFACE)  # A property may raise; borrow reports that.
        or hasattr(candidate, _CUDA_INTERFACE)
    )


def borrow(tensor: Any, name: str, is_source: bool) -> Loan:
    """Return the memory of a tensor, which messages call name. That of a source may be a copy."""
    if type(tensor) is Loan:
        return tensor
    if type(tensor) is DmaBuf:
        return _from_dma_buf(tensor)
    torch = sys.modules.get("torch")
    if isinstance(tensor, getattr(torch, "Tensor", ())):
        tensor = _from_torch(torch, tensor, name, is_source)
    if getattr(tensor, "is_neg", bool)():  # PyTorch would lend the numbers with the wrong sign.
        raise Invalid(f"{name} has a pending negation; call resolve_neg() on it")
    if not hasattr(tensor, "__dlpack__"):
        return _through_cuda_interface(tensor, name)
    on_device = _is_on_device(tensor.__dlpack_device__()[0], name)
    try:
        capsule = _export(tensor)
    except BufferError as refusal:
        # PyTorch exports only from the current device. Its other refusals must stand, since the
        # CUDA interface would drop a pending conjugation without a word.
        if on_device and "device" in str(refusal) and hasattr(tensor, _CUDA_INTERFACE):
            return _through_cuda_interface(tensor, name)
        raise Invalid(f"{name} cannot be used: {refusal}") from refusal
    return _through_dlpack(tensor, capsule, name)


def _from_dma_buf(memory: DmaBuf) -> Loan:
    registration, address, size = memory._registration(), memory._addresses.start, len(memory)
    _ = registration.route  # It raises in a forked child, whose library knows nothing of it.
    client = memory._lease.client
    return Loan(address, size, 1, (size,), (1,), False, True, "uint8", registration, client)


def _from_torch(torch: Any, tensor: Any, name: str, is_source: bool) -> Any:
    """Return a tensor that can be lent, and whose memory stays whatever happens to this one."""
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_nested or tensor.is_meta:
        raise NotSupported(
            f"{name} is sparse, quantized, nested or without data, not a dense tensor"
        )
    # An alias keeps the storage even after tensor.set_() or an assignment to tensor.data.
    alias = tensor.detach()
    if is_source:
        alias = alias.resolve_conj().resolve_neg().contiguous()
    storage = alias.untyped_storage()
    if alias.is_cpu and storage.resizable():
        # resize_() would free the memory under a call. Only numpy() can forbid that.
        with contextlib.suppress(RuntimeError):  # NumPy is not installed.
            torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage).numpy()
    return alias


def _is_on_device(device_type: int, name: str) -> bool:
    if device_type not in _HOST_DEVICES + _CUDA_DEVICES:
        raise NotSupported(
            f"{name} is on DLPack device type {int(device_type)}, not on the CPU or a CUDA GPU"
        )
    return device_type in _CUDA_DEVICES


def _export(tensor: Any) -> object:
    try:
        return tensor.__dlpack__(max_version=(1, 1))
    except TypeError:  # It is from before DLPack 1.0.
        return tensor.__dlpack__()


def _through_dlpack(tensor: Any, capsule: object, name: str) -> Loan:
    address, device_type, (code, bits, lanes), shape, steps, flags = _native.read_dlpack(capsule)
    itemsize, spare_bits = divmod(bits * lanes, 8)
    if spare_bits or not itemsize:
        raise NotSupported(f"{name} has elements of {bits * lanes} bits, which are not whole bytes")
    if lanes == 1 and code in _SIZED_TYPES:
        dtype = f"{_SIZED_TYPES[code]}{bits}"
    elif itemsize == 1 and code in _BYTE_TYPES:
        dtype = _BYTE_TYPES[code]
    else:
        dtype = f"DLPack type {code} of {lanes} x {bits} bits"
    on_device = _is_on_device(device_type, name)
    if flags is not None:
        read_only = bool(flags & _READ_ONLY_OR_COPIED)
    else:  # The old form cannot say, but the other protocol can.
        read_only = on_device and _says_read_only(tensor)
    strides = None if steps is None else [step * itemsize for step in steps]
    layout = _layout(address, itemsize, shape, strides, name)
    return Loan(*layout, read_only, on_device, dtype, (tensor, capsule))


def _says_read_only(tensor: Any) -> bool:
    try:
        return bool(getattr(tensor, _CUDA_INTERFACE)["data"][1])
    except (AttributeError, KeyError, TypeError, RuntimeError):  # It may lack this element type.
        return False


def _through_cuda_interface(tensor: Any, name: str) -> Loan:
    interface = getattr(tensor, _CUDA_INTERFACE)
    try:
        address, read_only = interface["data"]
        typestr, shape = interface["typestr"], interface["shape"]
        parsed = _TYPESTR.fullmatch(typestr)
        if interface.get("mask") is not None:
            raise NotSupported(f"{name} has a mask; store its data and mask as two tensors")
        if parsed is None:
            raise NotSupported(f"{name} has elements of type {typestr!r}")
        layout = _layout(address, int(parsed[3]), shape, interface.get("strides"), name)
    except (Invalid, NotSupported):
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise Invalid(f"{name} has a malformed {_CUDA_INTERFACE}: {error!r}") from error
    return Loan(*layout, bool(read_only), True, _type_name(tensor, parsed), tensor)


def _type_name(tensor: object, typestr: re.Match[str]) -> str:
    order, kind, bits = typestr[1], typestr[2], 8 * int(typestr[3])
    if order == ">" and bits > 8:
        return f"big-endian {typestr[0]}"
    if kind == "V":  # The protocol has no names for bfloat16 and the like.
        return str(getattr(tensor, "dtype", typestr[0])).removeprefix("torch.")
    return "bool" if kind == "b" else f"{_TYPESTR_KINDS[kind]}{bits}"


def _layout(
    address: int, itemsize: int, shape: Sequence[int], strides: Sequence[int] | None, name: str
) -> tuple[int, int, int, tuple[int, ...], tuple[int, ...]]:
    """Check a description, and return the first fields of a Loan."""
    address, shape = operator.index(address), tuple(map(operator.index, shape))
    if strides is None:
        strides = [itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    strides, nbytes = tuple(map(operator.index, strides)), itemsize * math.prod(shape)
    if (
        len(strides) != len(shape)
        or not all(0 <= number < 2**63 for number in (address, nbytes, *shape, *map(abs, strides)))
        or (nbytes > 0 and address == 0)
    ):
        raise Invalid(f"{name} cannot lie at {address:#x} with shape {shape} and strides {strides}")
    return address, nbytes, itemsize, shape, strides

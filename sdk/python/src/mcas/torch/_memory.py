"""Lends tensors' memory to the direct calls."""

from collections.abc import Hashable

import torch

from mcas._errors import NotSupported
from mcas._foreign import Loan


def require_dense(tensor: torch.Tensor, name: str) -> None:
    """Raise NotSupported unless the tensor is an array of numbers."""
    if tensor.layout != torch.strided or tensor.is_quantized or tensor.is_nested or tensor.is_meta:
        raise NotSupported(
            f"{name!r} is sparse, quantized, nested or without data, not a dense tensor"
        )


def can_lend(tensor: torch.Tensor) -> bool:
    """Return whether a detached tensor's memory is just its elements, where a call can reach it."""
    return (
        type(tensor) is torch.Tensor
        and (tensor.is_cpu or (tensor.is_cuda and torch.version.hip is None))
        and tensor.is_contiguous()
        and not (tensor.is_conj() or tensor.is_neg())
    )


def lend(tensor: torch.Tensor, start: int, stop: int) -> Loan:
    """Return a range of the bytes of a tensor that can_lend.

    Given the tensor itself, a call would forbid resizing its storage for good, which FSDP does.
    """
    address, size = tensor.data_ptr() + start, stop - start
    if tensor.storage_offset() * tensor.itemsize + stop > tensor.untyped_storage().nbytes():
        raise NotSupported("a tensor's storage has been freed or shrunk")
    return Loan(address, size, 1, (size,), (1,), False, tensor.is_cuda, "uint8", tensor)


def identity(tensor: torch.Tensor) -> Hashable:
    """Return what tied weights have in common. It means something only while the tensor lives."""
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape

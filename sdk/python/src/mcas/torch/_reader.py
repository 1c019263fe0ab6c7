"""The StorageReader."""

import dataclasses
import io
import math
import pickle
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch
from torch.distributed.checkpoint.metadata import Metadata, MetadataIndex
from torch.distributed.checkpoint.planner import LoadItemType, LoadPlan, LoadPlanner, ReadItem
from torch.distributed.checkpoint.storage import StorageReader
from torch.futures import Future

from mcas._credentials import Credentials
from mcas._errors import (
    Corrupt,
    Error,
    InsufficientBuffer,
    KeyNotFound,
    OutOfBounds,
    TensorMismatch,
)
from mcas._foreign import Loan
from mcas.torch import _batches, _memory
from mcas.torch._store import PIECE_BYTES, Store, new_id, pieces
from mcas.torch._url import TIMEOUT_S, CheckpointId, Endpoint
from mcas.torch._writer import Stored


class Reader(Endpoint, StorageReader):
    """Loads what a Writer saved at mcas://host:port/pool/path, under any sharding.

    A load that succeeds has given all ranks the same save. The timeout and credentials are those
    of mcas.connect, and verify is that of open_pool. The metadata is a pickle, as in PyTorch's own
    format: load only what you trust.
    """

    def __init__(
        self,
        checkpoint_id: CheckpointId | None = None,
        *,
        timeout: float = TIMEOUT_S,
        credentials: Credentials | None = None,
        verify: bool = False,
    ) -> None:
        super().__init__(checkpoint_id, timeout, credentials, read_only=True, verify=verify)
        self._save = ""
        self._stored: dict[MetadataIndex, Stored] = {}

    # Given a parameter named kwargs, PyTorch would follow a failure with a search for its
    # per-rank format, and go on without collectives if that worked.
    def read_metadata(self, *_args: Any, **_kwargs: Any) -> Metadata:
        """Return the checkpoint's metadata, or raise KeyNotFound."""
        store = self._store()
        if (record := store.record()) is None:
            hint = ""
            if f"{store.folder}.metadata".encode() in store.pool:
                hint = "; one was saved there through fsspec, and loads without a storage_reader"
            raise KeyNotFound(f"there is no checkpoint at {store.url}{hint}")
        metadata: Metadata = pickle.loads(record.metadata)
        if metadata.storage_meta:
            metadata.storage_meta.load_id = new_id()
        return metadata

    def set_up_storage_reader(
        self, metadata: Metadata, is_coordinator: bool, *args: Any, **kwargs: Any
    ) -> None:
        """Take note of which save is being loaded."""
        self._stored = metadata.storage_data
        self._save = (metadata.storage_meta and metadata.storage_meta.save_id) or ""

    def prepare_local_plan(self, plan: LoadPlan) -> LoadPlan:
        """Tell the coordinator which save this rank found."""
        return dataclasses.replace(plan, storage_data=self._save)

    def prepare_global_plan(self, plans: list[LoadPlan]) -> list[LoadPlan]:
        """Refuse to go on if the ranks found different saves."""
        if any(plan.storage_data not in (self._save, None) for plan in plans):
            raise KeyNotFound(
                f"the ranks found different checkpoints: {self.checkpoint_id} was replaced as the "
                "load began, or they gave different URLs"
            )
        return plans

    def read_data(self, plan: LoadPlan, planner: LoadPlanner) -> Future[None]:
        """Fill this rank's tensors."""
        download = _Download(self._store(), self._save, planner)
        for item in plan.items:
            download.add(item, self._stored[item.storage_index])
        download.flush()
        done: Future[None] = Future()
        done.set_result(None)
        return done


class _Read(NamedTuple):
    key: str
    offset: int | None  # None for the whole piece
    into: Loan


class _Download:
    """One rank's reads, in batches."""

    def __init__(self, store: Store, save: str, planner: LoadPlanner) -> None:
        self._store, self._save, self._planner = store, save, planner
        # A planner may expect each tensor to be committed before the next is resolved.
        self._targets_stay = getattr(planner, "supports_batched_resolve", False)
        self._filled: dict[Hashable, tuple[torch.Tensor, Hashable]] = {}
        self._reads: list[_Read] = []
        self._read_bytes = 0
        self._afterwards: list[Callable[[], object]] = []

    def add(self, item: ReadItem, stored: Stored) -> None:
        if item.type == LoadItemType.BYTE_IO:
            self._add_bytes(item, stored)
        else:
            self._add_tensor(item, stored)
        if not self._targets_stay:
            self.flush()

    def _add_bytes(self, item: ReadItem, stored: Stored) -> None:
        data = bytearray(stored[2])
        if data:
            self._add_range(stored, 0, torch.frombuffer(data, dtype=torch.uint8))
        self._afterwards.append(lambda: self._planner.load_bytes(item, io.BytesIO(data)))

    def _add_tensor(self, item: ReadItem, stored: Stored) -> None:
        *_, dtype, shape = stored
        target = self._planner.resolve_tensor(item).detach()
        _check(item, stored, target)
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        first = sum(at * step for at, step in zip(item.storage_offsets, strides, strict=True))
        span = 1 + sum((n - 1) * step for n, step in zip(item.lengths, strides, strict=True))
        if target.numel() == 0:
            pass
        elif span == target.numel() and target.dtype == dtype and _memory.can_lend(target):
            self._add_in_place(stored, first, target)
        else:
            staged = torch.empty(span, dtype=dtype, device="cpu")
            self._add_range(stored, first, staged)
            self._afterwards.append(lambda: target.copy_(staged.as_strided(item.lengths, strides)))
        self._afterwards.append(lambda: self._planner.commit_tensor(item, target))

    def _add_in_place(self, stored: Stored, first: int, target: torch.Tensor) -> None:
        if self._targets_stay:
            place, source = _memory.identity(target), (stored, first)
            if place in self._filled:  # It is tied to an earlier tensor.
                if self._filled[place][1] == source:
                    return
                self.flush()
            self._filled[place] = target, source
        self._add_range(stored, first, target)
        # Autograd must learn of the change, as it does from copy_.
        torch.autograd.graph.increment_version(target)

    def _add_range(self, stored: Stored, first: int, into: torch.Tensor) -> None:
        """Fill a tensor with the stored elements from first on."""
        part, number, size, *_ = stored
        base = first * into.itemsize
        for piece, start, stop in pieces(base, base + into.nbytes):
            begin = piece * PIECE_BYTES
            is_whole = (start, stop) == (begin, min(begin + PIECE_BYTES, size))
            key = self._store.piece_key(part, number, piece)
            memory = _memory.lend(into, start - base, stop - base)
            self._reads.append(_Read(key, None if is_whole else start - begin, memory))
            self._read_bytes += stop - start
            if _batches.is_full(len(self._reads), self._read_bytes):
                self.flush()

    def flush(self) -> None:
        try:
            is_intact = self._fetch()
        except (KeyNotFound, OutOfBounds, InsufficientBuffer):
            is_intact = False
        if not is_intact:
            raise self._explain_loss()
        for step in self._afterwards:
            step()
        self._reads, self._read_bytes, self._afterwards = [], 0, []

    def _fetch(self) -> bool:
        pool = self._store.pool
        batches = _batches.deal([(key, into) for key, at, into in self._reads if at is None])
        lengths = _batches.wait_for_all(map(pool.async_get_direct_many, batches))
        _batches.wait_for_all(
            pool.async_get_direct_offset(key, at, into)
            for key, at, into in self._reads
            if at is not None
        )
        return lengths == [[into.nbytes for _, into in batch] for batch in batches]

    def _explain_loss(self) -> Error:
        record, url = self._store.record(), self._store.url
        if record and record.save == self._save:
            return Corrupt(f"part of the checkpoint {url} has been erased or changed")
        return KeyNotFound(
            f"the checkpoint {url} was {'replaced' if record else 'deleted'} during the load, "
            "and the state is only partly loaded"
        )


def _check(item: ReadItem, stored: Stored, target: torch.Tensor) -> None:
    *_, dtype, shape = stored
    name = item.dest_index.fqn
    _memory.require_dense(target, name)
    ends = [at + n for at, n in zip(item.storage_offsets, item.lengths, strict=True)]
    if (
        dtype is None
        or target.shape != item.lengths
        or len(ends) != len(shape)
        or any(end > size for end, size in zip(ends, shape, strict=True))
    ):
        raise TensorMismatch(
            f"{name!r}: cannot read {list(item.lengths)} at {list(item.storage_offsets)} of a "
            f"stored {list(shape)} into a tensor of {list(target.shape)}"
        )

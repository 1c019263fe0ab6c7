"""The StorageWriter."""

import io
import pickle
from collections.abc import Hashable
from typing import Any, TypeAlias

import torch
from torch.distributed.checkpoint.default_planner import DefaultSavePlanner
from torch.distributed.checkpoint.metadata import Metadata, StorageMeta
from torch.distributed.checkpoint.planner import SavePlan, SavePlanner, WriteItem
from torch.distributed.checkpoint.storage import StorageWriter, WriteResult
from torch.futures import Future

from mcas._credentials import Credentials
from mcas._errors import NotSupported
from mcas._foreign import Loan
from mcas.torch import _batches, _memory
from mcas.torch._store import Store, new_id, pieces
from mcas.torch._url import TIMEOUT_S, CheckpointId, Endpoint

# An item's part, number and length, and a tensor's type and shape. It is a plain tuple, so that
# the pickled metadata names no class of ours.
Stored: TypeAlias = tuple[str, int, int, torch.dtype | None, tuple[int, ...]]


class Writer(Endpoint, StorageWriter):
    """Saves a checkpoint at mcas://host:port/pool/path, whole or not at all.

    The pool must exist, and have room for the new checkpoint beside the one that it replaces.
    The timeout and credentials are those of mcas.connect. A writer makes one save at a time.
    """

    def __init__(
        self,
        checkpoint_id: CheckpointId | None = None,
        *,
        overwrite: bool = True,
        timeout: float = TIMEOUT_S,
        credentials: Credentials | None = None,
    ) -> None:
        super().__init__(checkpoint_id, timeout, credentials, read_only=False)
        self._overwrite = overwrite
        self._save = new_id()

    def storage_meta(self) -> StorageMeta:
        """Name the save that is under way, or the last. Only the coordinator's name is stored."""
        return StorageMeta(checkpoint_id=self.checkpoint_id, save_id=self._save)

    def set_up_storage_writer(self, is_coordinator: bool, *args: Any, **kwargs: Any) -> None:
        """Connect, so that a rank that cannot stops the save before anything is written."""
        if not kwargs.get("use_collectives", True):
            raise NotSupported("with use_collectives=False no rank knows when a save is whole")
        # Not when a save ends: async_save in a process gives each save a copy of this writer.
        self._save = new_id()
        self._store()

    def prepare_local_plan(self, plan: SavePlan) -> SavePlan:
        """Return the plan as it is. A planner that caches plans would replay anything added."""
        return plan

    def prepare_global_plan(self, plans: list[SavePlan]) -> list[SavePlan]:
        """Free what earlier saves to this path left unfinished."""
        store = self._store()
        if not self._overwrite:
            store.refuse_existing()
        store.sweep()
        return plans

    def write_data(self, plan: SavePlan, planner: SavePlanner) -> Future[list[WriteResult]]:
        """Store this rank's items."""
        results = []
        if plan.items:
            store = self._store()
            with store.new_part() as part:
                results = _Upload(store, part, planner).write(plan.items)
        done: Future[list[WriteResult]] = Future()
        done.set_result(results)
        return done

    def finish(self, metadata: Metadata, results: list[list[WriteResult]]) -> None:
        """Commit the checkpoint, and free the one that it replaces."""
        stored = {result.index: result.storage_data for rank in results for result in rank}
        metadata.storage_data, metadata.storage_meta = stored, self.storage_meta()
        parts = {result.storage_data[0] for rank in results for result in rank}
        self._store().commit(self._save, parts, pickle.dumps(metadata), self._overwrite)


class _Upload:
    """One rank's writes, in batches."""

    def __init__(self, store: Store, part: str, planner: SavePlanner) -> None:
        self._store, self._part, self._planner = store, part, planner
        # Another planner may hand out one buffer again and again, with new contents.
        self._data_stays = all(
            getattr(type(planner), method, None) is getattr(DefaultSavePlanner, method)
            for method in ("resolve_data", "lookup_object", "transform_object")
        )
        self._written: dict[Hashable, tuple[torch.Tensor, Stored]] = {}
        self._batch: list[tuple[str, Loan | bytes]] = []
        self._batch_bytes = 0

    def write(self, items: list[WriteItem]) -> list[WriteResult]:
        results = []
        for number, item in enumerate(items):
            data = self._planner.resolve_data(item)
            if isinstance(data, io.BytesIO):
                stored = self._add_bytes(number, data.getvalue())
            else:
                _memory.require_dense(data, item.index.fqn)
                stored = self._add_tensor(number, data.detach())
            results.append(WriteResult(item.index, stored[2], stored))
            if not self._data_stays:
                self._flush()
        self._flush()
        return results

    def _add_bytes(self, number: int, data: bytes) -> Stored:
        for piece, start, stop in pieces(0, len(data)):
            self._add(number, piece, data[start:stop], stop - start)
        return self._part, number, len(data), None, ()

    def _add_tensor(self, number: int, tensor: torch.Tensor) -> Stored:
        size = tensor.numel() * tensor.itemsize
        stored: Stored = self._part, number, size, tensor.dtype, tuple(tensor.shape)
        if not _memory.can_lend(tensor):
            tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor)
        elif self._data_stays:
            _, first = self._written.setdefault(_memory.identity(tensor), (tensor, stored))
            if first is not stored:
                return first
        for piece, start, stop in pieces(0, size):
            self._add(number, piece, _memory.lend(tensor, start, stop), stop - start)
        return stored

    def _add(self, number: int, piece: int, data: Loan | bytes, size: int) -> None:
        self._batch.append((self._store.piece_key(self._part, number, piece), data))
        self._batch_bytes += size
        if _batches.is_full(len(self._batch), self._batch_bytes):
            self._flush()

    def _flush(self) -> None:
        start, batches = self._store.pool.async_put_many, _batches.deal(self._batch)
        _batches.repeated(lambda: _batches.wait_for_all(map(start, batches)))
        self._batch, self._batch_bytes = [], 0

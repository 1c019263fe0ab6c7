"""Storage for torch.distributed.checkpoint, which moves tensors straight to and from a pool.

url = "mcas://127.0.0.1:11911/pool/run/step-100"
dcp.save(state, storage_writer=mcas.torch.Writer(url))
dcp.load(state, storage_reader=mcas.torch.Reader(url))
"""

from mcas import _exports
from mcas.torch._catalog import delete_checkpoint, list_checkpoints, reclaim
from mcas.torch._reader import Reader
from mcas.torch._writer import Writer

__all__ = ["Reader", "Writer", "delete_checkpoint", "list_checkpoints", "reclaim"]

_exports.publish(globals())

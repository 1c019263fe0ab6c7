"""Computes on the tensors that put_tensor stores, on a server that has the tensor plugin.

tensors = Tensors(pool)
rows = tensors.gather("embeddings", [7, 2])
tensors.add_rows("embeddings", [7, 2], -0.01 * rows)
"""

from mcas import _exports
from mcas.tensor._client import Tensors

__all__ = ["Tensors"]

_exports.publish(globals())

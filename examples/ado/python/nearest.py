"""Finds the rows of a stored matrix that are nearest to a vector, without moving the matrix.

mcas serve --data data --ado nearest.py:Nearest --ado-param count=3
"""

import numpy as np

from mcas import Invalid, ado


class Nearest:
    """A request is one row's worth of elements. The response is row numbers, as int64."""

    def __init__(self, launch: ado.Launch) -> None:
        self.count = int(launch.params.get("count", 1))

    def do_work(self, work: ado.Work) -> bytes:
        """Rank the rows by their dot product with the request."""
        if work.value is None:
            raise Invalid("the call needs the key of a matrix")
        matrix = work.value.tensor()  # The pool's own memory.
        scores = matrix @ np.frombuffer(work.request, matrix.dtype)
        return np.argsort(-scores)[: self.count].astype("<i8").tobytes()

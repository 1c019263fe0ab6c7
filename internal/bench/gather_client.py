"""The timed loops of the row `gather`: gather_client.py load|gather|fetch ADDRESS BYTES."""

import sys
import time
from collections.abc import Callable
from statistics import mean
from typing import Any

import mcas
import mcas.tensor
import numpy as np

WIDTH = 128
ROWS_TAKEN = 1000
ROUNDS = {"gather": 50, "fetch": 2}


def rows_at(indices: Any) -> Any:
    """Each row differs from its neighbours, and float32 holds it exactly."""
    return (indices[:, None] % 100_003).astype(np.float32) + np.arange(WIDTH, dtype=np.float32)


def time_rounds(take: Callable[[Any], Any], rows: int, rounds: int) -> list[float]:
    times, random = [], np.random.default_rng()
    for _ in range(rounds + 1):
        indices = random.integers(rows, size=ROWS_TAKEN)
        start = time.perf_counter()
        taken = take(indices)
        times.append((time.perf_counter() - start) * 1e3)
        if not np.array_equal(taken, rows_at(indices)):
            sys.exit("the rows are wrong")
    return times


def main() -> None:
    work, address, size = sys.argv[1], sys.argv[2], int(sys.argv[3])
    rows = size // (4 * WIDTH)
    pool = mcas.connect(address, timeout=120).create_pool("bench", size=size + (64 << 20))
    if work == "load":
        pool.put_tensor("table", rows_at(np.arange(rows)))
        return
    tensors = mcas.tensor.Tensors(pool)
    whole = np.ones((rows if work == "fetch" else 0, WIDTH), np.float32)

    def take(indices: Any) -> Any:
        if work == "gather":
            return tensors.gather("table", indices)
        pool.get_tensor("table", out=whole)
        return whole[indices]

    first, *others = time_rounds(take, rows, ROUNDS[work])
    print("first_ms", first)
    print("ms", mean(others))


if __name__ == "__main__":
    main()

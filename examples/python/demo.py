"""Store generated tensors, kill the server, and read them back at the speed of memory."""

import argparse

import numpy as np

import mcas
from roundtrip import MIB, Arrays, survive_a_crash

LAYERS = 4
COLUMNS = 4096


def generate(total_bytes: int) -> Arrays:
    """Return random weights and biases of about that size."""
    random = np.random.default_rng(seed=0)
    rows = total_bytes // (LAYERS * COLUMNS * 4)
    arrays = {}
    for layer in range(LAYERS):
        arrays[f"layer.{layer}.weight"] = random.random((rows, COLUMNS), dtype=np.float32)
        arrays[f"layer.{layer}.bias"] = random.random(rows, dtype=np.float32)
    return arrays


def main() -> None:
    """Run the demonstration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256, help="how much to store (default 256)")
    mib = parser.parse_args().mib
    if mib <= 0:
        parser.error(f"--mib must be above zero, not {mib}")
    try:
        survive_a_crash(generate(mib * MIB))
    except (mcas.Error, MemoryError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()

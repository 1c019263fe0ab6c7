"""Store a safetensors file's tensors, kill the server, read them back, and compare every bit."""

import argparse
import contextlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mcas
from roundtrip import Arrays, survive_a_crash

with contextlib.suppress(ImportError):
    import ml_dtypes  # noqa: F401  (It teaches NumPy bfloat16 and float8.)

LENGTH_BYTES = 8
LONGEST_HEADER = 100_000_000  # The format's own limit.

# The bits of an element, and its name in NumPy. Types under a byte are packed, and have none.
DTYPES = {
    "BOOL": (8, "bool"),
    **{f"I{bits}": (bits, f"int{bits}") for bits in (8, 16, 32, 64)},
    **{f"U{bits}": (bits, f"uint{bits}") for bits in (8, 16, 32, 64)},
    **{f"F{bits}": (bits, f"float{bits}") for bits in (16, 32, 64)},
    "BF16": (16, "bfloat16"),
    "C64": (64, "complex64"),
    "F8_E4M3": (8, "float8_e4m3fn"),
    "F8_E4M3FNUZ": (8, "float8_e4m3fnuz"),
    "F8_E5M2": (8, "float8_e5m2"),
    "F8_E5M2FNUZ": (8, "float8_e5m2fnuz"),
    "F8_E8M0": (8, "float8_e8m0fnu"),
    "F6_E2M3": (6, None),
    "F6_E3M2": (6, None),
    "F4": (4, None),
}


class BadFile(Exception):
    """The file breaks the safetensors format."""


def read_header(path: Path) -> tuple[dict[str, Any], int]:
    """Return each tensor's entry by name, and where the data starts."""
    with path.open("rb") as file:
        prefix = file.read(LENGTH_BYTES)
        length = int.from_bytes(prefix, "little")
        if len(prefix) < LENGTH_BYTES or length > LONGEST_HEADER:
            raise BadFile("it does not start with the length of a header")
        text = file.read(length)
    if len(text) < length:
        raise BadFile("it ends inside its header")
    try:
        header = json.loads(text.decode())
    except (ValueError, RecursionError) as error:
        raise BadFile(f"its header is not JSON ({error})") from None
    if not isinstance(header, dict):
        raise BadFile("its header is not a JSON object")
    header.pop("__metadata__", None)
    return header, LENGTH_BYTES + length


def check_entry(name: str, entry: object, data_bytes: int) -> tuple[str, list[int], slice]:
    """Return a tensor's type, its shape and its place in the data."""
    match entry:
        case {"dtype": str(dtype), "shape": list(shape), "data_offsets": [begin, end]} if all(
            type(number) is int and 0 <= number < 1 << 63 for number in (*shape, begin, end)
        ):
            if dtype not in DTYPES:
                raise BadFile(f"tensor {name!r} has the unknown type {dtype!r}")
            if end > data_bytes:
                raise BadFile(f"it ends before tensor {name!r} does; was its download cut short?")
            if math.prod(shape) * DTYPES[dtype][0] != 8 * (end - begin):
                raise BadFile(f"tensor {name!r} has {end - begin} bytes, unlike {dtype}{shape}")
            return dtype, shape, slice(begin, end)
    raise BadFile(f"tensor {name!r} lacks a valid dtype, shape or data_offsets")


def load(path: Path) -> tuple[Arrays, set[str]]:
    """Return the tensors, and the names of those that NumPy can hold only as bytes."""
    header, start = read_header(path)
    entries = {n: check_entry(n, entry, path.stat().st_size - start) for n, entry in header.items()}
    data = np.fromfile(path, np.uint8, offset=start)
    covered = 0
    for begin, end in sorted((place.start, place.stop) for _, _, place in entries.values()):
        if begin != covered:
            raise BadFile(f"its tensors overlap or leave a gap at byte {covered} of the data")
        covered = end
    if covered != data.size:
        raise BadFile(f"it has {data.size - covered} bytes after its last tensor")

    arrays: dict[str, NDArray[Any]] = {}
    raw = set()
    for name, (dtype, shape, place) in entries.items():
        arrays[name] = data[place]
        if (numpy_name := DTYPES[dtype][1]) in np.sctypeDict:
            try:
                arrays[name] = data[place].view(np.dtype(numpy_name)).reshape(shape)
            except ValueError as error:
                raise BadFile(f"tensor {name!r} has an impossible shape ({error})") from None
        else:
            raw.add(name)
    return arrays, raw


def main() -> None:
    """Run the round trip on the file that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    path = parser.parse_args().file
    try:
        arrays, raw = load(path)
        if not arrays:
            raise SystemExit(f"error: {str(path)!r} holds no tensors")
        if raw:
            print(f"{len(raw)} tensors have types that NumPy lacks here, and go as plain bytes")
        survive_a_crash(arrays, raw)
    except BadFile as error:
        raise SystemExit(f"error: {str(path)!r} is not a safetensors file: {error}") from None
    except (OSError, UnicodeError, MemoryError, mcas.Error) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()

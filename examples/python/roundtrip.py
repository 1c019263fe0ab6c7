"""What both examples do: store arrays, kill the server, read them back, and print the speeds."""

import tempfile
import time
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import mcas

MIB = 1 << 20
Arrays = Mapping[str, NDArray[Any]]


def survive_a_crash(arrays: Arrays, raw: Collection[str] = ()) -> None:
    """Take arrays through a crash. Those named in raw go as plain bytes, the rest as tensors."""
    total = sum(array.nbytes for array in arrays.values())
    copies = {name: np.empty_like(array) for name, array in arrays.items()}

    def measure(label: str, move: Callable[[str], object]) -> float:
        # Every bit starts out wrong, so a read that skipped any cannot pass.
        for name, array in arrays.items():
            np.invert(_octets(array), out=_octets(copies[name]))
        start = time.perf_counter()
        for name in arrays:
            move(name)
        seconds = time.perf_counter() - start
        print(f"  {label:<42}{seconds * 1000:8.1f} ms {total / seconds / (1 << 30):6.2f} GiB/s")
        return seconds

    def store(name: str) -> None:
        (pool.put_direct if name in raw else pool.put_tensor)(name, arrays[name])

    def load(name: str) -> object:
        if name in raw:
            return pool.get_direct(name, copies[name])
        return pool.get_tensor(name, out=copies[name])

    with (
        tempfile.TemporaryDirectory(prefix="mcas-") as folder,
        mcas.Server(folder) as server,
        mcas.connect(server.address, timeout=300) as client,
    ):
        pool = client.create_pool("weights", size=total * 5 // 4 + 4096 * len(arrays) + 32 * MIB)
        info = pool.info()
        print(f"Server at {server.address}, over {client.transport}", end="; ")
        print(f"{info.backend} on {info.medium}, durability: {info.survives}")
        print(f"Storing {len(arrays)} tensors, {total / MIB:.1f} MiB")
        measure("put_tensor, each durable when it returns", store)

        server.kill()
        start = time.perf_counter()
        server.restart()
        count = len(pool)
        milliseconds = (time.perf_counter() - start) * 1000
        print(f"Killed the server with SIGKILL. Back in {milliseconds:.0f} ms with {count} keys")

        measure("get_tensor(out=), first after the restart", load)
        _verify(arrays, copies)
        again = measure("get_tensor(out=), again", load)
        _verify(arrays, copies)
        # get_direct gives a tensor's whole value: a short header and then the elements.
        values = {name: np.full(pool.stat(name).length, 0xA5, np.uint8) for name in arrays}
        measure("get_direct", lambda name: pool.get_direct(name, values[name]))
        _verify(arrays, {name: v[v.size - arrays[name].nbytes :] for name, v in values.items()})

    copy = measure("plain memory copy", lambda name: np.copyto(copies[name], arrays[name]))
    print(f"All {len(arrays)} tensors match bit for bit", end="; ")
    print(f"reading ran at {copy / again:.0%} of the speed of a memory copy")


def _octets(array: NDArray[Any]) -> NDArray[np.uint8]:
    return array.reshape(-1).view(np.uint8)


def _verify(arrays: Arrays, copies: Arrays) -> None:
    for name, array in arrays.items():
        if not np.array_equal(_octets(array), _octets(copies[name])):
            raise SystemExit(f"error: tensor {name!r} came back changed")

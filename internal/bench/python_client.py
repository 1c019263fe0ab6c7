"""The timed loops for Python clients: python_client.py STORE WORK ADDRESS SIZE SECONDS."""

import os
import random
import struct
import sys
import time
from collections.abc import Callable
from typing import Any

GOLDEN = 0x9E3779B97F4A7C15
WORD = (1 << 64) - 1
CHUNK = 200  # requests between looks at the clock


def make_pair(number: int) -> tuple[bytes, bytes]:
    """The pair that the C driver loads."""
    bits = number * GOLDEN & (1 << 48) - 1
    bits ^= bits >> 24
    key = bytes([ord("0") + (bits >> shift & 63) for shift in range(0, 48, 6)])
    return key, struct.pack("=QQ", (number + 1) * GOLDEN & WORD, ~number & WORD)


def connect(store: str, address: str) -> Any:
    """Import only the client that is measured; the others need not be installed."""
    if store == "mcas":
        import mcas

        return mcas.connect(address).open_pool("bench")
    if store == "redis":
        import redis

        return redis.Redis(unix_socket_path=address, single_connection_client=True)
    import pymemcache  # type: ignore[import-untyped]

    return pymemcache.Client(address)


def time_gets(get: Callable[[bytes], bytes], keys: int, seconds: float) -> float:
    """Return the mean time of a get in microseconds, after a warm-up."""
    # Made in the order of use, so that the loop's own memory is read in sequence.
    pairs = [make_pair(number) for number in random.sample(range(keys), keys)]
    chunks = [pairs[first : first + CHUNK] for first in range(0, keys, CHUNK)]
    for duration in (seconds / 5, seconds):
        requests, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < duration:
            chunk = chunks[requests // CHUNK % len(chunks)]
            for key, value in chunk:
                if get(key) != value:
                    sys.exit(f"key {key!r} has the wrong value")
            requests += len(chunk)
    return elapsed * 1e6 / requests


def time_large(client: Any, size: int, timed: str) -> float:
    """Return the speed of redis-py's second put or get of a large value, in GiB/s."""
    value = os.urandom(size)
    for _ in range(2):
        start = time.perf_counter()
        client.set("large", value)
        middle = time.perf_counter()
        copy = client.get("large")
        end = time.perf_counter()
        if copy != value:
            sys.exit("the large value came back changed")
    return size / (1 << 30) / (middle - start if timed == "put-large" else end - middle)


def main() -> None:
    store, work, address, size, seconds = sys.argv[1:]
    client = connect(store, address)
    if work == "get":
        print("mean_us", time_gets(client.get, int(size), float(seconds)))
    else:
        print("gib_s", time_large(client, int(size), work))


if __name__ == "__main__":
    main()

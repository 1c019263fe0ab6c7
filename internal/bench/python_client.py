"""The timed loops for Python clients: python_client.py STORE WORK ADDRESS SIZE SECONDS."""

import os
import random
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable
from itertools import cycle, pairwise
from typing import Any

GOLDEN = 0x9E3779B97F4A7C15
WORD = (1 << 64) - 1
CHUNK = 200  # requests between looks at the clock

Pairs = list[tuple[bytes, bytes]]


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


def time_gets(get: Callable[[bytes], bytes], pairs: Pairs, seconds: float) -> float:
    """Return the mean time of a get in microseconds, after a warm-up."""
    chunks = [pairs[first : first + CHUNK] for first in range(0, len(pairs), CHUNK)]
    for duration in (seconds / 5, seconds):
        requests, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < duration:
            chunk = chunks[requests // CHUNK % len(chunks)]
            for key, value in chunk:
                if get(key) != value:
                    sys.exit(f"key {key!r} has the wrong value")
            requests += len(chunk)
    return elapsed * 1e6 / requests


def time_each_get(get: Callable[[bytes], bytes], pairs: Pairs, seconds: float) -> Counter[int]:
    """Count the gets that took each time, in nanoseconds. It is a pass of its own, as in C."""
    clock = time.perf_counter_ns
    times = [clock()]
    end = times[0] + seconds * 1e9
    for key, value in cycle(pairs):
        if get(key) != value:
            sys.exit(f"key {key!r} has the wrong value")
        times.append(now := clock())
        if now > end:
            break
    return Counter(after - before for before, after in pairwise(times))


def time_large(client: Any, size: int) -> tuple[float, float]:
    """Return the speeds of redis-py's second put and get of a large value, in GiB/s."""
    value = os.urandom(size)
    for _ in range(2):
        start = time.perf_counter()
        client.set("large", value)
        middle = time.perf_counter()
        copy = client.get("large")
        end = time.perf_counter()
        if copy != value:
            sys.exit("the large value came back changed")
    gib = size / (1 << 30)
    return gib / (middle - start), gib / (end - middle)


def main() -> None:
    store, work, address, size, seconds = sys.argv[1:]
    client = connect(store, address)
    if work == "large":
        print("put_gib_s {}\nget_gib_s {}".format(*time_large(client, int(size))))
        return
    # Made in the order of use, so that the loop's own memory is read in sequence.
    pairs = [make_pair(number) for number in random.sample(range(int(size)), int(size))]
    print("mean_us", time_gets(client.get, pairs, float(seconds)))
    if work == "get-and-latency":
        # Backwards, or it would start with the keys that the first pass left in the cache.
        for ns, count in time_each_get(client.get, pairs[::-1], float(seconds)).items():
            print(f"took_ns_{ns}", count)


if __name__ == "__main__":
    main()

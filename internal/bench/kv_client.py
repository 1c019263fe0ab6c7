"""The loops of the row `kv`: kv_client.py load|get CLIENT ADDRESS BLOCKS SECONDS.

`load` prints "loaded" and stays until its input ends, since a Mooncake client holds its own data.
"""

import os
import socket
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

BLOCK = 1 << 20
BATCH = 32
# A peer may be faster if it gets a batch a few blocks at a time.
STEPS = (1, 4, BATCH)

Fetch = Callable[[list[str]], Sequence[Any]]

FIRST_BLOCK = np.random.default_rng(8).integers(1 << 62, size=BLOCK // 8, dtype=np.uint64)


def block(number: int) -> Any:
    return FIRST_BLOCK + np.uint64(number)


class Client:
    """Stores blocks, and has one or more ways to fetch a batch of them."""

    def __init__(self) -> None:
        self.memory = np.ones((BATCH, BLOCK), np.uint8)
        self.rooms = [row.data for row in self.memory]

    def put(self, key: str, value: bytes) -> None:
        raise NotImplementedError

    def ways(self) -> list[Fetch]:
        raise NotImplementedError


class Ours(Client):
    def __init__(self, address: str, room_for: int) -> None:
        import mcas

        super().__init__()
        client = mcas.connect(address)
        self.pool = client.create_pool("bench", 2 * room_for + (32 << 20), evict=True)
        self.registration = client.register_direct_memory(self.memory)

    def put(self, key: str, value: bytes) -> None:
        self.pool.put_direct(key, value)

    def fetch(self, keys: list[str]) -> Sequence[Any]:
        self.pool.get_direct_many(zip(keys, self.rooms, strict=True))
        return self.rooms

    def ways(self) -> list[Fetch]:
        return [self.fetch]


class RedisPy(Client):
    """It is spared the copy of each reply into the caller's memory."""

    def __init__(self, address: str, _room_for: int) -> None:
        import redis

        super().__init__()
        connections = redis.ConnectionPool(
            connection_class=redis.UnixDomainSocketConnection, path=address, socket_read_size=BLOCK
        )
        self.redis: Any = redis.Redis(connection_pool=connections)

    def put(self, key: str, value: bytes) -> None:
        self.redis.set(key, value)

    def fetch(self, step: int, keys: list[str]) -> Sequence[Any]:
        return [v for at in range(0, BATCH, step) for v in self.redis.mget(keys[at : at + step])]

    def pipeline(self, keys: list[str]) -> Any:
        pipeline = self.redis.pipeline(transaction=False)
        for key in keys:
            pipeline.get(key)
        return pipeline.execute()

    def ways(self) -> list[Fetch]:
        return [self.pipeline, *(partial(self.fetch, step) for step in STEPS)]


class BareResp(Client):
    """The least that a client of Redis can do: it receives each value where it belongs."""

    def __init__(self, address: str, _room_for: int) -> None:
        super().__init__()
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(address)

    def expect(self, reply: bytes) -> None:
        if (got := self.socket.recv(len(reply), socket.MSG_WAITALL)) != reply:
            sys.exit(f"the reply has {got!r} in place of {reply!r}")

    def put(self, key: str, value: bytes) -> None:
        head = b"*3\r\n$3\r\nSET\r\n$%d\r\n%b\r\n$%d\r\n" % (len(key), key.encode(), len(value))
        self.socket.sendall(head + value + b"\r\n")
        self.expect(b"+OK\r\n")

    def fetch(self, depth: int, keys: list[str]) -> Sequence[Any]:
        requests = [f"GET {key}\r\n".encode() for key in keys]
        self.socket.sendall(b"".join(requests[:depth]))
        for index, room in enumerate(self.rooms):
            self.expect(b"$%d\r\n" % BLOCK)
            self.socket.recv_into(room, BLOCK, socket.MSG_WAITALL)
            self.expect(b"\r\n")
            if index + depth < BATCH:
                self.socket.sendall(requests[index + depth])
        return self.rooms

    def ways(self) -> list[Fetch]:
        return [partial(self.fetch, depth) for depth in STEPS]


class Mooncake(Client):
    """Only the process that loads gives the store memory, so a reader finds nothing at hand."""

    def __init__(self, address: str, room_for: int) -> None:
        from mooncake.store import MooncakeDistributedStore  # type: ignore[import-not-found]

        super().__init__()
        self.store = MooncakeDistributedStore()
        segment = 2 * room_for + (32 << 20) if room_for else 0
        self.check(
            self.store.setup("127.0.0.1", "P2PHANDSHAKE", segment, 16 << 20, "tcp", "", address)
        )
        self.check(self.store.register_buffer(self.memory.ctypes.data, self.memory.nbytes))
        self.addresses = [row.ctypes.data for row in self.memory]

    @staticmethod
    def check(status: int) -> None:
        if status < 0:
            sys.exit(f"Mooncake failed with status {status}")

    def put(self, key: str, value: bytes) -> None:
        self.check(self.store.put(key, value))

    def fetch(self, step: int, keys: list[str]) -> Sequence[Any]:
        for at in range(0, BATCH, step):
            part = slice(at, at + step)
            self.check(
                min(self.store.batch_get_into(keys[part], self.addresses[part], [BLOCK] * step))
            )
        return self.rooms

    def ways(self) -> list[Fetch]:
        return [partial(self.fetch, step) for step in STEPS]


CLIENTS: dict[str, Callable[[str, int], Client]] = {
    "mcas": Ours,
    "redis-py": RedisPy,
    "recv_into": BareResp,
    "mooncake": Mooncake,
}


def loopback_bytes() -> int:
    lines = Path("/proc/net/dev").read_text().splitlines()
    return next(
        int(line.split(":")[1].split()[0]) for line in lines if line.split(":")[0].strip() == "lo"
    )


def time_batches(fetch: Fetch, blocks: int, seconds: float) -> tuple[float, int]:
    """Return the seconds spent in fetching, and the bytes. Every byte is checked, off the clock."""
    random = np.random.default_rng()
    spent, moved = 0.0, 0
    while spent < seconds:
        numbers = random.choice(blocks, BATCH, replace=False).tolist()
        keys = [f"block.{number}" for number in numbers]
        start = time.perf_counter()
        values = fetch(keys)
        spent += time.perf_counter() - start
        moved += BATCH * BLOCK
        for number, value in zip(numbers, values, strict=True):
            if not np.array_equal(np.frombuffer(value or b"", np.uint64), block(number)):
                sys.exit(f"block {number} has the wrong value")
    return spent, moved


def speed(fetch: Fetch, blocks: int, seconds: float) -> float:
    spent, moved = time_batches(fetch, blocks, seconds)
    return moved / spent / (1 << 30)


def main() -> None:
    work, name, address = sys.argv[1:4]
    blocks, seconds = int(sys.argv[4]), float(sys.argv[5])
    # Mooncake logs to the standard output, which is for the figures.
    output = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    client = CLIENTS[name](address, blocks * BLOCK if work == "load" else 0)
    if work == "load":
        for number in range(blocks):
            client.put(f"block.{number}", block(number).tobytes())
        print("loaded", file=output)
        sys.stdin.read()
        return
    ways = client.ways()
    for first in range(0, blocks, BATCH):  # A warm-up, which reads every block.
        ways[-1]([f"block.{number}" for number in range(first, first + BATCH)])
    best = max(ways, key=partial(speed, blocks=blocks, seconds=seconds / 4))
    before = loopback_bytes()
    spent, moved = time_batches(best, blocks, seconds)
    print("gib_s", moved / spent / (1 << 30), file=output)
    print("share_by_loopback", (loopback_bytes() - before) / moved, file=output)


if __name__ == "__main__":
    main()

"""Carries out the instructions of internal/conformance, whose README has the format."""

import functools
import sys
import time
import zlib

import numpy as np

import mcas

READ_ONLY, CREATE_ONLY, DONT_STOMP, EVICT, VERIFY = 1, 4, 8, 32, 64
MISSING = (mcas.KeyNotFound.status, 0, 0)


class Words:
    def __init__(self, words):
        self.word = iter(words).__next__

    def number(self):
        return int(self.word())

    def key(self):
        return bytes.fromhex(self.word()[1:])

    def data(self):
        seed, length = self.number(), self.number()
        places = np.arange(length, dtype=np.uint32) + np.uint32(seed % 2**32)
        return (places * np.uint32(2654435761) >> 24).astype(np.uint8).tobytes()

    def buffer(self):
        return bytearray(self.number())

    def split(self, whole):
        first = self.number()
        return [memoryview(whole)[:first], memoryview(whole)[first:]]

    def overwrite(self):
        return not self.number() & DONT_STOMP

    def put_options(self):
        flags = self.number()
        return {"overwrite": not flags & DONT_STOMP, "ttl": (flags >> 16) / 1000 or None}

    def tensor(self, elements):
        dtype = self.word()
        return np.frombuffer(elements, dtype).reshape(self.each(self.number))

    def each(self, item):
        return [item() for _ in range(self.number())]


def ok(number=0, content=b""):
    return 0, number, zlib.crc32(content)


def found(value):
    return MISSING if value is None else ok(len(value), value)


def listed(names):
    return ok(len(names), b"".join(name + b"\n" for name in names))


def responded(responses):
    return ok(len(responses), b"".join(response.data for response in responses))


def failed(error):
    return error.status, getattr(error, "needed", 0), 0


def batch(call, count, describe):
    """Return the fields of every item. describe takes an item's position and its result."""
    try:
        results, failures = call(), {}
    except mcas.Error as error:
        if not error.failures:
            return failed(error) * count
        results, failures = error.results, error.failures
    results = results or [None] * count
    items = [
        failed(failures[i]) if i in failures else describe(i, r) for i, r in enumerate(results)
    ]
    return sum(items, ())


def search_options(expression):
    """Return the arguments of Pool.find for an expression, or None if it has no such form."""
    kind, colon, rest = expression.partition(b":")
    if colon and kind in (b"prefix", b"regex"):
        return {kind.decode(): rest}
    return {} if expression == b"next:" else None


class Waited:
    """A pool on which each call is the asynchronous one, and a wait."""

    def __init__(self, pool):
        self._pool = pool

    def __getattr__(self, name):
        start = getattr(self._pool, f"async_{name}")
        return lambda *arguments, **options: start(*arguments, **options).wait()


class Runner:
    """Each instruction is a method. One that returns None has succeeded with nothing to tell."""

    def __init__(self, address):
        self.client, self.opened, self.pool = mcas.connect(address), None, None

    def carry_out(self, line):
        words = line.split()
        is_async = words[0] == "async"
        self.pool = Waited(self.opened) if is_async else self.opened
        name, *arguments = words[is_async:]
        try:
            return getattr(self, name)(Words(arguments)) or ok()
        except mcas.Error as error:
            return failed(error)

    def create(self, w):
        name, size, flags = w.key(), w.number(), w.number()
        self.opened = self.client.create_pool(
            name,
            size,
            create_only=bool(flags & CREATE_ONLY),
            read_only=bool(flags & READ_ONLY),
            evict=bool(flags & EVICT),
            verify=bool(flags & VERIFY),
            min_replicas=w.number(),
        )

    def open(self, w):
        name, flags = w.key(), w.number()
        self.opened = self.client.open_pool(
            name, read_only=bool(flags & READ_ONLY), verify=bool(flags & VERIFY)
        )

    def close(self, _):
        self.pool.close()

    def delete(self, w):
        self.client.delete_pool(w.key())

    def grow(self, w):
        self.pool.grow(w.number())

    def pools(self, _):
        return listed([info.name.encode() for info in self.client.list_pools()])

    def size(self, _):
        return ok(self.pool.info().size)

    def count(self, _):
        return ok(len(self.pool))

    def exists(self, w):
        return ok(int(w.key() in self.pool))

    def stat(self, w):
        info = self.pool.stat(w.key())
        return 0, info.length, info.crc32

    def evicts(self, _):
        return ok(int(self.pool.info().evict))

    def retention(self, w):
        info = self.pool.stat(w.key())
        left_ns = 0 if info.expires_ns is None else info.expires_ns - time.time_ns()
        return ok(2 * round(left_ns / 3600e9) + info.pinned)

    def set_ttl(self, w):
        self.pool.set_ttl(w.key(), w.number() / 1000 or None)

    def pin(self, w):
        self.pool.pin(w.key())

    def unpin(self, w):
        self.pool.unpin(w.key())

    def count_leading(self, w):
        return ok(self.pool.count_leading(w.each(w.key)))

    def view(self, w):
        with self.pool.view(w.key()) as memory:
            return found(memory)

    def find(self, w):
        expression, start = w.key(), w.number()
        if (options := search_options(expression)) is not None:
            key, position = self.pool.find_at(start, **options)
            return ok(position, key)
        key, position = mcas.SessionPool(self.pool).find_key(expression, start)
        return MISSING if key is None else ok(position, key.encode(errors="surrogateescape"))

    def scan(self, w):
        expression = w.key()
        if (options := search_options(expression)) is not None:
            return listed(list(self.pool.find(**options)))
        key, _ = mcas.SessionPool(self.pool).find_key(expression)  # "exact:" has one at most.
        return listed([] if key is None else [key.encode(errors="surrogateescape")])

    def stat_tensor(self, w):
        info = self.pool.stat_tensor(w.key())
        rank = len(info.shape)
        return ok(rank, " ".join(map(str, [info.dtype, rank, *info.shape])).encode())

    def put(self, w):
        self.pool.put(w.key(), w.data(), **w.put_options())

    def put_direct(self, w):
        self.pool.put_direct(w.key(), w.data(), **w.put_options())

    def put_gather(self, w):
        self.pool.put_gather(w.key(), w.split(w.data()), **w.put_options())

    def put_range(self, w):
        self.pool.put_direct_offset(w.key(), w.number(), w.data())

    def put_tensor(self, w):
        self.pool.put_tensor(w.key(), w.tensor(w.data()), **w.put_options())

    def erase(self, w):
        self.pool.erase(w.key())

    def rename(self, w):
        self.pool.rename(w.key(), w.key(), overwrite=w.overwrite())

    def get(self, w):
        return found(self.pool.get(w.key()))

    def get_direct(self, w):
        key, buffer = w.key(), w.buffer()
        return found(buffer[: self.pool.get_direct(key, buffer)])

    def get_scatter(self, w):
        key, buffer = w.key(), w.buffer()
        return found(buffer[: self.pool.get_scatter(key, w.split(buffer))])

    def get_range(self, w):
        key, offset, buffer = w.key(), w.number(), w.buffer()
        self.pool.get_direct_offset(key, offset, buffer)
        return found(buffer)

    def get_tensor(self, w):
        return found(self.pool.get_tensor(w.key(), out=w.tensor(w.buffer())).tobytes())

    def invoke(self, w):
        call = self.pool.invoke_ado
        return responded(call(w.key(), w.data(), value_size=w.number(), flags=w.number()))

    def invoke_put(self, w):
        call = self.pool.invoke_put_ado
        return responded(call(w.key(), w.data(), w.data(), root_len=w.number(), flags=w.number()))

    def put_many(self, w):
        options, items = w.put_options(), w.each(lambda: (w.key(), w.data()))
        call = functools.partial(self.pool.put_many, items, **options)
        return batch(call, len(items), lambda *_: ok())

    def get_many(self, w):
        keys = w.each(w.key)
        return batch(lambda: self.pool.get_many(keys), len(keys), lambda _, value: found(value))

    def exists_many(self, w):
        keys = w.each(w.key)
        return batch(lambda: self.pool.exists_many(keys), len(keys), lambda _, has: ok(int(has)))

    def erase_many(self, w):
        keys = w.each(w.key)
        call = functools.partial(self.pool.erase_many, keys)
        return batch(call, len(keys), lambda _, had: ok() if had else MISSING)

    def get_direct_many(self, w):
        def describe(position, length):
            return MISSING if length is None else found(items[position][1][:length])

        items = w.each(lambda: (w.key(), w.buffer()))
        return batch(lambda: self.pool.get_direct_many(items), len(items), describe)

    def invoke_many(self, w):
        flags, items = w.number(), w.each(lambda: (w.key(), w.data(), w.number()))
        call = functools.partial(self.pool.invoke_ado_many, items, flags=flags)
        return batch(call, len(items), lambda _, responses: responded(responses))


if __name__ == "__main__":
    runner = Runner(sys.argv[1])
    for line in sys.stdin:
        print(*runner.carry_out(line))

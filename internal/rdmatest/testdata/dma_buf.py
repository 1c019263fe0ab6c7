"""Moves values in and out of a dma-buf from /dev/udmabuf, through the address that it is given."""

import fcntl
import mmap
import os
import struct
import sys

import mcas

UDMABUF_CREATE = 0x40187542
SIZE, OFFSET = 1 << 20, 4196


def refuses(kind, words, call, *arguments):
    """Check that a call fails in that way."""
    try:
        call(*arguments)
    except kind as error:
        return words in str(error)
    return False


file = os.memfd_create("pages", os.MFD_ALLOW_SEALING)
os.ftruncate(file, SIZE)
fcntl.fcntl(file, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
pages = mmap.mmap(file, SIZE)
request = bytearray(struct.pack("IIQQ", file, 0, 0, SIZE))
fd = fcntl.ioctl(os.open("/dev/udmabuf", os.O_RDWR), UDMABUF_CREATE, request)

client = mcas.connect(sys.argv[1], timeout=200)
pool, value = client.open_pool("pool"), os.urandom(300_000)
assert refuses(mcas.OutOfBounds, "not a range", client.register_dma_buf, fd, 1, SIZE)
memory = client.register_dma_buf(fd, OFFSET, len(value) + 7)
os.close(fd)
part = memory[7:]
assert memory.route in ("dma-buf", "copy") and len(part) == len(value)
assert refuses(mcas.Invalid, "step", memory.__getitem__, slice(None, None, 2))

pool.put("in", value)
assert pool.get_direct("in", part) == len(value)
assert pages[OFFSET : OFFSET + len(memory)] == bytes(7) + value
pool.put("whole", part)
pool.put_gather("ends", [part[:3], b"-", part[9:2], part[-3:]])
assert pool.get_many(["whole", "ends"]) == [value, value[:3] + b"-" + value[-3:]]

other = mcas.connect(f"tcp://{sys.argv[1].rpartition('/')[2]}", timeout=200).open_pool("pool")
assert refuses(mcas.Invalid, "only the pools", other.get_direct, "in", part)
assert refuses(mcas.Invalid, "only the pools", other.put_many, {"k": part})
assert refuses(mcas.Invalid, "only the pools", other.get_scatter, "in", [part])
assert refuses(mcas.Invalid, "only the pools", lambda: other.get_tensor("in", out=part))
assert refuses(mcas.Invalid, "only the pools", client.register_direct_memory, part)
if os.fork() == 0:
    os._exit(not refuses(mcas.Forked, "", pool.put, "k", part))
assert os.wait()[1] == 0

with memory:
    writing = pool.async_put_direct("late", part)
writing.wait()
assert pool.get("late") == value
assert refuses(mcas.Invalid, "closed", pool.put, "k", part)

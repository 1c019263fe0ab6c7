"""Makes one direct round trip through the address that it is given."""

import os
import sys

import mcas

value = os.urandom(1 << 20)
buffer = bytearray(len(value))
with mcas.connect(sys.argv[1], timeout=200) as client, client.register_direct_memory(buffer):
    pool = client.open_pool("pool")
    pool.put_direct("from Python", value)
    length = pool.get_direct("from Python", buffer)
    if client.transport != "rdma" or length != len(value) or buffer != value:
        sys.exit(f"the value did not read back over {client.transport}")

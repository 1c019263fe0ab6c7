"""The client for asyncio.

async with await mcas.aio.connect(address) as client:
    pool = await client.create_pool("weights", size=1 << 30)
    await pool.put("key", b"value")

To cancel a task cancels its call. Once CancelledError arrives, nothing touches the call's buffers,
and a write may or may not have been applied.
"""

from mcas import _exports
from mcas.aio._client import Client, connect
from mcas.aio._pool import Pool

__all__ = ["Client", "Pool", "connect"]

_exports.publish(globals())

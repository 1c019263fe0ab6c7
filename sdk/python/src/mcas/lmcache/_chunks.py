"""How LMCache's chunks map to keys and values.

A value is the chunk's bytes and nothing else, so a batch moves straight between the pool and
LMCache's memory. The key names the layout, and the length gives the number of tokens.
"""

from lmcache.utils import CacheEngineKey
from lmcache.v1.memory_management import MemoryFormat, MemoryObj
from lmcache.v1.metadata import LMCacheMetadata
from lmcache.v1.storage_backend.local_cpu_backend import LocalCPUBackend

# It starts every key, so that engines with different formats can share a pool, and only miss.
FORMAT = "v1"


class Chunks:
    """The chunks of one engine. Shapes are looked up at each use: vLLM settles them late."""

    def __init__(self, metadata: LMCacheMetadata, chunk_tokens: int) -> None:
        self._metadata = metadata
        self.chunk_tokens = chunk_tokens
        self._format = MemoryFormat.KV_MLA_FMT if metadata.use_mla else MemoryFormat.KV_2LTD
        self._layout = f"{FORMAT}/{'x'.join(map(str, metadata.kv_shape))}"

    @property
    def model_prefix(self) -> str:
        """What the keys of this model start with, on every rank."""
        return f"{self._layout}/{self._metadata.model_name}@"

    def name(self, key: CacheEngineKey) -> str:
        """Return a chunk's key in the pool."""
        return f"{self._layout}/{key.to_string()}"

    def size(self, tokens: int) -> int:
        """Return the bytes that so many tokens take."""
        groups = zip(self._metadata.get_shapes(tokens), self._metadata.get_dtypes(), strict=True)
        return int(sum(shape.numel() * dtype.itemsize for shape, dtype in groups))

    def can_restore(self, chunk: MemoryObj) -> bool:
        """Say whether a chunk's length is enough to tell its shapes."""
        tokens = chunk.get_size() // self.size(1)
        return bool(
            chunk.get_memory_format() == self._format
            and 0 < tokens <= self.chunk_tokens
            and chunk.get_shapes() == self._metadata.get_shapes(tokens)
            and chunk.get_dtypes() == self._metadata.get_dtypes()
        )

    def allocate(self, memory: LocalCPUBackend, tokens: int) -> MemoryObj | None:
        """Return room for a chunk, or None. To wait could be to wait for the caller's own batch."""
        shapes, dtypes = self._metadata.get_shapes(tokens), self._metadata.get_dtypes()
        room: MemoryObj | None = memory.allocate(shapes, dtypes, self._format, busy_loop=False)
        return room

    def fit(self, memory: LocalCPUBackend, room: MemoryObj, length: int) -> MemoryObj | None:
        """Return a new reference to the chunk in the first length bytes of room, or None."""
        if length == room.get_size():
            room.ref_count_up()
            return room
        tokens, rest = divmod(length, self.size(1))
        chunk = self.allocate(memory, tokens) if tokens and not rest else None
        if chunk is not None:
            bytes_of(chunk)[:] = bytes_of(room)[:length]
        return chunk


def bytes_of(chunk: MemoryObj) -> memoryview:
    """Return a chunk's own memory."""
    return memoryview(chunk.byte_array).cast("B")

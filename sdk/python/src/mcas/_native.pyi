from collections.abc import Iterable, Mapping
from typing import Self, TypeAlias, TypeVar, final

from typing_extensions import Buffer, disjoint_base

from mcas._foreign import Foreign
from mcas._tensors import Array

# NumPy's stubs declare the buffer protocol only from Python 3.12 on.
_Buffer: TypeAlias = Buffer | Array | Foreign
_Data: TypeAlias = str | _Buffer
_Key = TypeVar("_Key", bound=_Data)
_PoolFields: TypeAlias = tuple[bytes, int, int, int, str, str, str, str]

VERSION: str

def read_dlpack(
    capsule: object, /
) -> tuple[int, int, tuple[int, int, int], list[int], list[int] | None, int | None]: ...

@final
class Registration:
    """A buffer that is prepared for direct calls. Use it in a with statement."""

    @property
    def route(self) -> str:
        """How bytes reach it: "host" or "pinned", or on a GPU "dma-buf", "peermem" or "copy"."""
    def close(self) -> None:
        """End the registration, and let go of the buffer."""
    def __enter__(self) -> Self: ...
    def __exit__(self, *_: object) -> None: ...

@final
class View:
    def memory(self) -> memoryview: ...
    def close_if_unused(self) -> None: ...

@final
class ViewBytes: ...

@disjoint_base
class Client:
    def __new__(cls, address: str, timeout_ms: int, /) -> Self: ...
    @property
    def address(self) -> str:
        """The address as it was given."""
    @property
    def closed(self) -> bool:
        """Whether close() was called."""
    @property
    def transport(self) -> str:
        """The transport in use: "shm", "rdma" or "tcp"."""
    def register_direct_memory(
        self, buffer: _Buffer, /, *, require_direct: bool = False
    ) -> Registration:
        """Prepare a buffer for direct calls, until the Registration is closed or dropped."""
    def close(self) -> None:
        """End the connection, and with it the client's pools. Calls in progress raise Canceled."""
    @property
    def _timeout_ms(self) -> int: ...
    def _connect(self) -> None: ...
    def _delete_pool(self, name: bytes, /) -> None: ...
    def _list_pools(self) -> list[_PoolFields]: ...
    def _statistics(self) -> list[tuple[str, int]]: ...

@disjoint_base
class Pool:
    def __new__(cls, client: Client, name: bytes, read_only: bool, /) -> Self: ...
    @property
    def closed(self) -> bool:
        """Whether close() was called."""
    @property
    def read_only(self) -> bool:
        """Whether writes are refused."""
    def __contains__(self, key: _Data, /) -> bool: ...
    def __len__(self) -> int: ...
    def get(self, key: _Data, /) -> bytes:
        """Return the value of key, or raise KeyNotFound."""
    def put(self, key: _Data, value: _Data, /, *, overwrite: bool = True) -> None:
        """Store a value durably. With overwrite=False, an existing key raises KeyExists."""
    def erase(self, key: _Data, /) -> None:
        """Remove key, or raise KeyNotFound. It works in a full pool."""
    def rename(self, key: _Data, new_key: _Data, /, *, overwrite: bool = True) -> None:
        """Move a value to another key in one step."""
    def get_direct(self, key: _Data, buffer: _Buffer, /) -> int:
        """Move the value to the start of buffer, and return its length."""
    def put_direct(self, key: _Data, buffer: _Data, /, *, overwrite: bool = True) -> None:
        """Store a value straight from buffer."""
    def get_direct_offset(self, key: _Data, offset: int, buffer: _Buffer, /) -> None:
        """Fill buffer with the value's bytes from offset on, or raise OutOfBounds."""
    def put_direct_offset(self, key: _Data, offset: int, buffer: _Data, /) -> None:
        """Replace the value's bytes from offset on, all or none, or raise OutOfBounds."""
    def get_scatter(self, key: _Data, buffers: Iterable[_Buffer], /) -> int:
        """Like get_direct, filling each buffer before the next."""
    def put_gather(
        self, key: _Data, buffers: Iterable[_Data], /, *, overwrite: bool = True
    ) -> None:
        """Like put_direct of the buffers joined in order."""
    def get_many(self, keys: Iterable[_Data], /) -> list[bytes | None]:
        """Return each key's value, or None where it is missing."""
    def put_many(
        self,
        items: Mapping[_Key, _Data] | Iterable[tuple[_Data, _Data]],
        /,
        *,
        overwrite: bool = True,
    ) -> None:
        """Store the items in order. Error.failures lists those that failed."""
    def get_direct_many(
        self, items: Mapping[_Key, _Buffer] | Iterable[tuple[_Data, _Buffer]], /
    ) -> list[int | None]:
        """Fill each key's buffer. Return each value's length, or None where it is missing."""
    def exists_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Return whether each key has a value."""
    def erase_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Remove the keys, and return whether each had a value."""
    def grow(self, size: int, /) -> None:
        """Enlarge the pool to size bytes while it is in use."""
    def configure(self, setting: str, /) -> None:
        """Build the index with "AddIndex::VolatileTree", or free it with "RemoveIndex::"."""
    def close(self) -> None:
        """Close the pool. Its open views stay valid."""
    @property
    def _client(self) -> Client: ...
    @property
    def _name(self) -> bytes: ...
    def _open(self) -> None: ...
    def _create(self, size: int, expected_count: int, create_only: bool, /) -> None: ...
    def _info(self) -> _PoolFields: ...
    def _stat(self, key: _Data, /) -> tuple[int, int, int]: ...
    def _get_attribute(self, attribute: int, key: _Data, /) -> int: ...
    def _find(self, expression: bytes, position: int, /) -> tuple[bytes, int]: ...
    def _scan(
        self, expression: bytes, start: bytes, limit: int, /
    ) -> tuple[list[bytes], bytes | None]: ...
    def _open_view(self, key: _Data, /) -> View: ...
    def _put_tensor(
        self, key: _Data, dtype: str, shape: tuple[int, ...], elements: _Buffer, overwrite: bool, /
    ) -> None: ...
    def _get_tensor(
        self, key: _Data, dtype: str, shape: tuple[int, ...], elements: _Buffer, /
    ) -> None: ...
    def _stat_tensor(self, key: _Data, /) -> tuple[str, list[int], int]: ...

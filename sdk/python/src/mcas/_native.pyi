from collections.abc import Callable, Iterable, Mapping
from types import GenericAlias
from typing import Any, Generic, Self, TypeAlias, TypeVar, final, overload

from _typeshed import FileDescriptorLike
from typing_extensions import Buffer, disjoint_base

from mcas._credentials import Credentials
from mcas._foreign import Foreign
from mcas._info import Response
from mcas._tensors import Array

# NumPy's stubs declare the buffer protocol only from Python 3.12 on.
_Buffer: TypeAlias = Buffer | Array | Foreign
_Data: TypeAlias = str | _Buffer
_Key = TypeVar("_Key", bound=_Data)
_T = TypeVar("_T")
_Result_co = TypeVar("_Result_co", covariant=True)
_Pairs: TypeAlias = Mapping[_Key, _Data] | Iterable[tuple[_Data, _Data]]
_Destinations: TypeAlias = Mapping[_Key, _Buffer] | Iterable[tuple[_Data, _Buffer]]
_Invocations: TypeAlias = _Pairs[_Key] | Iterable[tuple[_Data, _Data] | tuple[_Data, _Data, int]]
_PoolFields: TypeAlias = tuple[
    bytes, int, int, int, str, str, str, str, bool, int, int, int, str, int
]
_NodeFields: TypeAlias = tuple[str, str, str, list[str]]
_PartitionFields: TypeAlias = tuple[bytes, int, int, str, list[str], list[str]]

VERSION: str
MAX_ADO_REQUEST_LENGTH: int
MAX_ADO_RESPONSE_LENGTH: int
MAX_BATCH_ITEMS: int
MAX_KEY_LENGTH: int
MAX_OPERATIONS: int
MAX_PARTITIONS: int
MAX_POOL_NAME_LENGTH: int
MAX_REPLICAS: int
MAX_TENSOR_RANK: int
MAX_TTL: int

def read_dlpack(
    capsule: object, /
) -> tuple[int, int, tuple[int, int, int], list[int], list[int] | None, int | None]: ...
def credentials_from_environment() -> tuple[tuple[bytes, ...], bool]: ...
def adopt_main_thread() -> None: ...
def adopt_pool_methods(subclass: type[Pool], /) -> None: ...
def call_until(stop: bytearray, function: Callable[[], _T], /) -> _T: ...

@final
class Operation(Generic[_Result_co]):
    """An asynchronous call. It holds its buffers until it is seen to be done."""

    def check_async_completion(self) -> bool:
        """Return False while it runs. Then return True, or raise its error."""
    def done(self) -> bool:
        """Return whether it has ended, well or badly."""
    def wait(self, timeout: float | None = None) -> _Result_co:
        """Return what the plain call would, or raise Busy after timeout seconds and go on."""
    def cancel(self) -> None:
        """End it, and wait until its buffers are free. wait() tells whether it finished first."""
    def _request_cancel(self) -> None: ...
    def __class_getitem__(cls, item: Any, /) -> GenericAlias: ...

@final
class Queue:
    def fileno(self) -> int: ...
    def watch(self, operation: Operation[object], tag: int, /) -> None: ...
    def take(self) -> list[int]: ...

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
    def release_if_unused(self) -> None: ...

@final
class ViewBytes: ...

@disjoint_base
class Client:
    @classmethod
    def _new(cls, address: str, timeout_ms: int, credentials: Credentials, /) -> Self: ...
    @property
    def address(self) -> str:
        """The address as it was given, or several with commas between them."""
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
    @property
    def _credentials(self) -> Credentials: ...
    def _connect(self) -> None: ...
    def _delete_pool(self, name: bytes, /) -> None: ...
    def _list_pools(self) -> list[_PoolFields]: ...
    def _cluster_info(self) -> tuple[str, list[_NodeFields], list[_PartitionFields]]: ...
    def _register_dma_buf(
        self, fd: FileDescriptorLike, offset: int, length: int, require_direct: bool, /
    ) -> tuple[Registration, int, int]: ...
    def _statistics(self) -> list[tuple[str, int]]: ...

@disjoint_base
class Pool:
    @classmethod
    def _new(
        cls, client: Client, name: bytes, read_only: bool, verify: bool = False, /
    ) -> Self: ...
    @property
    def closed(self) -> bool:
        """Whether close() was called."""
    @property
    def read_only(self) -> bool:
        """Whether writes are refused."""
    def __contains__(self, key: _Data, /) -> bool: ...
    def __len__(self) -> int: ...
    def __getitem__(self, key: _Data, /) -> bytes: ...
    def __setitem__(self, key: _Data, value: _Data, /) -> None: ...
    def __delitem__(self, key: _Data, /) -> None: ...
    @overload
    def get(self, key: _Data, /) -> bytes:
        """Return the value of key, or raise KeyNotFound."""
    @overload
    def get(self, key: _Data, default: _T, /) -> bytes | _T:
        """Return the value of key, or default."""
    def put(
        self, key: _Data, value: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a value durably. With overwrite=False, an existing key raises KeyExists."""
    def erase(self, key: _Data, /) -> None:
        """Remove key, or raise KeyNotFound. It works in a full pool."""
    def rename(self, key: _Data, new_key: _Data, /, *, overwrite: bool = True) -> None:
        """Move a value to another key in one step."""
    def get_direct(self, key: _Data, buffer: _Buffer, /) -> int:
        """Move the value to the start of buffer, and return its length."""
    def put_direct(
        self, key: _Data, buffer: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store a value straight from buffer."""
    def get_direct_offset(self, key: _Data, offset: int, buffer: _Buffer, /) -> None:
        """Fill buffer with the value's bytes from offset on, or raise OutOfBounds."""
    def put_direct_offset(self, key: _Data, offset: int, buffer: _Data, /) -> None:
        """Replace the value's bytes from offset on, all or none, or raise OutOfBounds."""
    def get_scatter(self, key: _Data, buffers: Iterable[_Buffer], /) -> int:
        """Like get_direct, filling each buffer before the next."""
    def put_gather(
        self,
        key: _Data,
        buffers: Iterable[_Data],
        /,
        *,
        overwrite: bool = True,
        ttl: float | None = None,
    ) -> None:
        """Like put_direct of the buffers joined in order."""
    def get_many(self, keys: Iterable[_Data], /) -> list[bytes | None]:
        """Return each key's value, or None where it is missing."""
    def put_many(
        self, items: _Pairs[_Key], /, *, overwrite: bool = True, ttl: float | None = None
    ) -> None:
        """Store the items in order. Error.failures lists those that failed."""
    def get_direct_many(self, items: _Destinations[_Key], /) -> list[int | None]:
        """Fill each key's buffer. Return each value's length, or None where it is missing."""
    def exists_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Return whether each key has a value."""
    def erase_many(self, keys: Iterable[_Data], /) -> list[bool]:
        """Remove the keys, and return whether each had a value."""
    def count_leading(self, keys: Iterable[_Data], /) -> int:
        """Return how many keys exist before the first that does not."""
    def set_ttl(self, key: _Data, ttl: float | None, /) -> None:
        """Make a cache pool's key expire ttl seconds from now, or with None never."""
    def pin(self, key: _Data, /) -> None:
        """Keep a cache pool from evicting key until unpin. It can still expire or be erased."""
    def unpin(self, key: _Data, /) -> None:
        """Let a cache pool evict key again, however often it was pinned."""
    def invoke_ado(
        self, key: _Data, request: _Data, /, *, value_size: int = 0, flags: int = 0
    ) -> list[Response]:
        """Lock key, give request to the server's plugins, and return their responses."""
    def invoke_put_ado(
        self, key: _Data, request: _Data, value: _Data, /, *, root_len: int = 0, flags: int = 0
    ) -> list[Response]:
        """Put value, and then invoke_ado. The put stands even if a plugin fails."""
    def invoke_ado_many(
        self, items: _Invocations[_Key], /, *, value_size: int = 0, flags: int = 0
    ) -> list[list[Response]]:
        """Invoke each (key, request) pair in order, and return the responses to each."""
    def async_get(self, key: _Data, /) -> Operation[bytes]:
        """Start get."""
    def async_put(
        self, key: _Data, value: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> Operation[None]:
        """Start put."""
    def async_erase(self, key: _Data, /) -> Operation[None]:
        """Start erase."""
    def async_rename(
        self, key: _Data, new_key: _Data, /, *, overwrite: bool = True
    ) -> Operation[None]:
        """Start rename."""
    def async_get_direct(self, key: _Data, buffer: _Buffer, /) -> Operation[int]:
        """Start get_direct."""
    def async_put_direct(
        self, key: _Data, buffer: _Data, /, *, overwrite: bool = True, ttl: float | None = None
    ) -> Operation[None]:
        """Start put_direct."""
    def async_get_direct_offset(
        self, key: _Data, offset: int, buffer: _Buffer, /
    ) -> Operation[None]:
        """Start get_direct_offset."""
    def async_put_direct_offset(self, key: _Data, offset: int, buffer: _Data, /) -> Operation[None]:
        """Start put_direct_offset."""
    def async_get_scatter(self, key: _Data, buffers: Iterable[_Buffer], /) -> Operation[int]:
        """Start get_scatter."""
    def async_put_gather(
        self,
        key: _Data,
        buffers: Iterable[_Data],
        /,
        *,
        overwrite: bool = True,
        ttl: float | None = None,
    ) -> Operation[None]:
        """Start put_gather."""
    def async_get_many(self, keys: Iterable[_Data], /) -> Operation[list[bytes | None]]:
        """Start get_many."""
    def async_put_many(
        self, items: _Pairs[_Key], /, *, overwrite: bool = True, ttl: float | None = None
    ) -> Operation[None]:
        """Start put_many."""
    def async_get_direct_many(self, items: _Destinations[_Key], /) -> Operation[list[int | None]]:
        """Start get_direct_many."""
    def async_exists_many(self, keys: Iterable[_Data], /) -> Operation[list[bool]]:
        """Start exists_many."""
    def async_erase_many(self, keys: Iterable[_Data], /) -> Operation[list[bool]]:
        """Start erase_many."""
    def async_count_leading(self, keys: Iterable[_Data], /) -> Operation[int]:
        """Start count_leading."""
    def async_set_ttl(self, key: _Data, ttl: float | None, /) -> Operation[None]:
        """Start set_ttl."""
    def async_pin(self, key: _Data, /) -> Operation[None]:
        """Start pin."""
    def async_unpin(self, key: _Data, /) -> Operation[None]:
        """Start unpin."""
    def async_invoke_ado(
        self, key: _Data, request: _Data, /, *, value_size: int = 0, flags: int = 0
    ) -> Operation[list[Response]]:
        """Start invoke_ado."""
    def async_invoke_put_ado(
        self, key: _Data, request: _Data, value: _Data, /, *, root_len: int = 0, flags: int = 0
    ) -> Operation[list[Response]]:
        """Start invoke_put_ado."""
    def async_invoke_ado_many(
        self, items: _Invocations[_Key], /, *, value_size: int = 0, flags: int = 0
    ) -> Operation[list[list[Response]]]:
        """Start invoke_ado_many."""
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
    @property
    def _verify(self) -> bool: ...
    def _open(self) -> None: ...
    def _create(
        self,
        size: int,
        expected_count: int,
        create_only: bool,
        evict: bool,
        partitions: int,
        replicas: int,
        min_replicas: int,
        /,
    ) -> None: ...
    def _info(self) -> _PoolFields: ...
    def _stat(self, key: _Data, /) -> tuple[int, int, int, int | None, bool]: ...
    def _get_attribute(self, attribute: int, key: _Data, /) -> int: ...
    def _find(self, expression: bytes, position: int, /) -> tuple[bytes, int]: ...
    def _scan(
        self, expression: bytes, start: bytes, limit: int, /
    ) -> tuple[list[bytes], bytes | None]: ...
    def _open_view(self, key: _Data, /) -> View: ...
    def _put_tensor(
        self,
        key: _Data,
        dtype: str,
        shape: tuple[int, ...],
        elements: _Buffer,
        overwrite: bool,
        ttl: float | None,
        /,
    ) -> None: ...
    def _get_tensor(
        self, key: _Data, dtype: str, shape: tuple[int, ...], elements: _Buffer, /
    ) -> None: ...
    def _async_put_tensor(
        self,
        key: _Data,
        dtype: str,
        shape: tuple[int, ...],
        elements: _Buffer,
        overwrite: bool,
        ttl: float | None,
        /,
    ) -> Operation[None]: ...
    def _async_get_tensor(
        self, out: _T, key: _Data, dtype: str, shape: tuple[int, ...], elements: _Buffer, /
    ) -> Operation[_T]: ...
    def _stat_tensor(self, key: _Data, /) -> tuple[str, list[int], int]: ...

"""A caller's dma-buf, as a buffer for direct calls."""

from dataclasses import dataclass
from typing import Self

from mcas import _native
from mcas._errors import Invalid


@dataclass(slots=True)
class Lease:
    """What a DmaBuf shares with its slices."""

    client: _native.Client
    registration: _native.Registration | None


class DmaBuf:
    """A range of a dma-buf, such as another vendor's GPU memory. Use it in a with statement.

    It, or a slice of it, goes wherever a buffer does, in the pools of the client that registered
    it. It is no Python buffer, since the CPU may be unable to touch its bytes.
    """

    __slots__ = ("_addresses", "_lease")

    def __init__(self, lease: Lease, addresses: range, /) -> None:
        self._lease = lease
        self._addresses = addresses

    @property
    def route(self) -> str:
        """How bytes reach it: "dma-buf" or "copy"."""
        return self._registration().route

    def close(self) -> None:
        """End the registration, for all slices. Calls in progress keep it until they end."""
        self._lease.registration = None

    def _registration(self) -> _native.Registration:
        if (registration := self._lease.registration) is None:
            raise Invalid("the dma-buf is closed")
        return registration

    def __len__(self) -> int:
        return len(self._addresses)

    def __getitem__(self, part: slice, /) -> "DmaBuf":
        if not isinstance(part, slice):
            raise TypeError(f"a dma-buf takes a slice, not {type(part).__name__}")
        if (addresses := self._addresses[part]).step != 1:
            raise Invalid("a slice of a dma-buf cannot have a step")
        return DmaBuf(self._lease, addresses)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<mcas.DmaBuf of {len(self)} bytes{'' if self._lease.registration else ' closed'}>"

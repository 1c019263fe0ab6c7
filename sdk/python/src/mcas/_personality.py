"""What the clients of the bundled plugins share."""

import contextlib
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import flatbuffers  # type: ignore[import-untyped]

from mcas._errors import NotSupported, Protocol
from mcas._info import Response


def new_builder(size: int) -> Any:
    """Return a FlatBuffers builder."""
    return flatbuffers.Builder(size)


@dataclass(frozen=True)
class Personality:
    """A plugin's name, and the file identifier of its requests and replies."""

    name: str
    identifier: bytes

    def finish(self, builder: Any, root: int) -> memoryview:
        """Return the request that a builder holds."""
        builder.Finish(root, self.identifier)
        return memoryview(builder.Bytes)[builder.Head() :]

    def own(self, responses: Sequence[Response]) -> list[bytes]:
        """Return the plugin's reply, and its responses after that."""
        for at, reply in enumerate(responses):
            if reply.data[4:8] == self.identifier:
                return [later.data for later in responses[at:] if later.layer == reply.layer]
        raise NotSupported(
            f"the {self.name} plugin is not configured: "
            f"start the server with --ado {self.name}, or add it to ado_plugins"
        )

    @contextlib.contextmanager
    def decoding(self) -> Iterator[None]:
        """Guard the reading of a reply. FlatBuffers has no verifier, but Python checks bounds."""
        try:
            yield
        except (struct.error, AttributeError, LookupError, TypeError, ValueError) as error:
            raise Protocol(f"the reply of the {self.name} plugin is malformed") from error

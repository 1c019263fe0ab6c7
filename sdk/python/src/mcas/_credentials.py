"""What a client shows to its server."""

import dataclasses
import os
from pathlib import Path
from typing import Self

from mcas import _native
from mcas._errors import Invalid

_FILES = ("token_file", "ca_file", "cert_file", "key_file")
_TEXTS = ("token", *_FILES, "server_name")  # in the order of mcas_credentials_t


@dataclasses.dataclass(frozen=True, kw_only=True)
class Credentials:
    """Who a client is, and how it checks its server. A pickle of this holds the token.

    token, or else the text of token_file, proves an identity. Without TLS it crosses the network in
    the clear. tls checks the server against the system's authorities, and ca_file against its own.
    cert_file and key_file are a client certificate. server_name is what the server's certificate
    must name, instead of its host. Any of these last four turns TLS on too.
    """

    token: str | None = dataclasses.field(default=None, repr=False)
    # A token is easily given here by mistake.
    token_file: str | os.PathLike[str] | None = dataclasses.field(default=None, repr=False)
    ca_file: str | os.PathLike[str] | None = None
    cert_file: str | os.PathLike[str] | None = None
    key_file: str | os.PathLike[str] | None = None
    server_name: str | None = None
    tls: bool = False

    def __post_init__(self) -> None:
        self._encoded()
        # A child that connects anew must find the same files after a chdir.
        for name in _FILES:
            if path := getattr(self, name):
                object.__setattr__(self, name, str(Path(path).absolute()))

    @classmethod
    def from_environment(cls) -> Self:
        """Return those of MCAS_TOKEN, MCAS_TLS_CA and the like, as they are now."""
        texts, tls = _native.credentials_from_environment()
        named = {name: os.fsdecode(text) or None for name, text in zip(_TEXTS, texts, strict=True)}
        return cls(**named, tls=tls)

    def _encoded(self) -> tuple[tuple[bytes, ...], bool]:
        """Return the fields for the extension."""
        return tuple(_encode(name, getattr(self, name)) for name in _TEXTS), self.tls


def _encode(name: str, value: object) -> bytes:
    """No error may quote the value, which can be a secret."""
    if value is None:
        return b""
    text = os.fspath(value) if name in _FILES and isinstance(value, os.PathLike) else value
    if not isinstance(text, str):
        expected = "a path" if name in _FILES else "a str"
        raise TypeError(f"{name} must be {expected}, not {type(text).__name__}")
    if "\0" in text:
        raise Invalid(f"{name} cannot contain a NUL")
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:
        raise Invalid(f"{name} has a character that cannot be encoded") from None

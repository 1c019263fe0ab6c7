"""Conversions between text and the library's bytes."""


def to_bytes(text: str | bytes, name: str) -> bytes:
    """Encode a pool's name or part of a search. It undoes to_text."""
    if isinstance(text, str):
        return text.encode(errors="surrogateescape")
    if isinstance(text, bytes):
        return text
    raise TypeError(f"{name} must be str or bytes, not {type(text).__name__}")


def to_text(name: bytes) -> str:
    """Decode a pool's name, as Python decodes a file's: any bytes survive the round trip."""
    return name.decode(errors="surrogateescape")

"""The plugin's part of LMCache's extra_config."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

from mcas import Invalid

_MODULE = "mcas.lmcache"
_LARGEST = 10**9
_READ_BY_LMCACHE = ("module_path", "class_name")


@dataclass(frozen=True)
class Settings:
    """Each field is the setting `storage_plugin.NAME.field`."""

    address: str = "127.0.0.1:11911"
    pool: str = "lmcache"
    size_gb: float = 4
    ttl_s: float | None = None
    timeout_s: float = 5


def read_settings(plugins: list[str], extra_config: Mapping[str, object]) -> Settings:
    """Return the settings, or raise Invalid with the name of one that is wrong."""
    # LMCache does not tell a plugin under which name it loads it.
    names = {n for n in plugins if extra_config.get(f"storage_plugin.{n}.module_path") == _MODULE}
    if len(names) != 1:
        raise Invalid(
            f"exactly one of storage_plugins must have the module_path {_MODULE}, not {len(names)}"
        )
    prefix = f"storage_plugin.{names.pop()}."
    given = {k.removeprefix(prefix): v for k, v in extra_config.items() if k.startswith(prefix)}
    known = [field.name for field in fields(Settings)]
    for name in given:
        if name not in known and name not in _READ_BY_LMCACHE:
            raise Invalid(f"{prefix}{name} is no setting; there are {', '.join(known)}")

    def text(name: str, default: str) -> str:
        value = given.get(name, default)
        if not isinstance(value, str) or not value:
            raise Invalid(f"{prefix}{name} must be text that is not empty, not {value!r}")
        return value

    def number(name: str, default: float) -> float:
        value = given.get(name, default)
        if (parsed := _positive(value)) is None:
            raise Invalid(f"{prefix}{name} must be between 0 and {_LARGEST}, not {value!r}")
        return parsed

    return Settings(
        address=text("address", Settings.address),
        pool=text("pool", Settings.pool),
        size_gb=number("size_gb", Settings.size_gb),
        ttl_s=None if given.get("ttl_s") is None else number("ttl_s", 0),
        timeout_s=number("timeout_s", Settings.timeout_s),
    )


def _positive(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if 0 < number < _LARGEST else None

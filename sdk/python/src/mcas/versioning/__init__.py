"""Keeps the last versions of keys, on a server that has the versioning plugin.

versions = Versions(pool)
versions.put("model", b"first"); versions.put("model", b"second")
versions.get("model", -1).value  # b"first"
"""

from mcas import _exports
from mcas.versioning._client import Version, Versions

__all__ = ["Version", "Versions"]

_exports.publish(globals())

"""The fsspec file system for mcas://host:port/pool/path. A file is one value, and its path the key.

fsspec finds it by an entry point, so most programs need not import this.
"""

from mcas import _exports
from mcas.fsspec._filesystem import MCASFileSystem

__all__ = ["MCASFileSystem"]

_exports.publish(globals())

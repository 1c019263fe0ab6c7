"""An LMCache storage plugin that keeps KV chunks in a cache pool.

LMCache loads it by these settings, and the manual lists the others:

    storage_plugins: [mcas]
    extra_config:
      storage_plugin.mcas.module_path: mcas.lmcache
      storage_plugin.mcas.class_name: MCASBackend
"""

from mcas import _exports
from mcas.lmcache._backend import MCASBackend

__all__ = ["MCASBackend"]

_exports.publish(globals())

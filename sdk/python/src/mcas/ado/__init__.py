"""What a plugin sees: code that runs beside a pool's data, in a sandboxed host process.

A plugin is a class with a do_work method, named to the server as "file.py:Class":

    class Echo:
        def do_work(self, work):
            return work.request

The host makes one instance for each pool and layer, and calls its methods one at a time:

__init__(self) or __init__(self, launch)
do_work(self, work): returns None, or bytes to add as a response. An exception fails the call.
cluster_event(self, sender, kind, message), pool_deleted(self), shutdown(self): all optional.
"""

from mcas import _exports
from mcas.ado._heap import Heap
from mcas.ado._value import Value
from mcas.ado._work import Launch, Reference, Signal, Work

__all__ = ["Heap", "Launch", "Reference", "Signal", "Value", "Work"]

_exports.publish(globals())

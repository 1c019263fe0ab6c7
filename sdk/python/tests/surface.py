"""Lists the public names of modules with their signatures: `python surface.py MODULE...`."""

import enum
import importlib
import inspect
import sys

# Special methods whose presence a program can rely on.
PROTOCOLS = {
    *["__aenter__", "__enter__", "__bool__", "__bytes__", "__contains__", "__iter__", "__len__"],
    *["__getitem__", "__setitem__", "__delitem__", "__class_getitem__"],
}
# Only the package makes these, whatever their constructors take.
HANDED_OUT = {
    *["Client", "Pool", "Operation", "Registration", "DmaBuf", "SessionPool"],
    *["Work", "Value", "Heap"],
}


def listing(*modules):
    return "".join(f"{line}\n" for name in modules for line in _module(name))


def strays(name):
    """Return what a module shows beyond its __all__ and its public submodules."""
    module = importlib.import_module(name)
    shown = {attribute for attribute in vars(module) if not attribute.startswith("_")}
    return {one for one in shown - set(module.__all__) if f"{name}.{one}" not in sys.modules}


def _module(name):
    module = importlib.import_module(name)
    for export in sorted(module.__all__):
        thing, path = getattr(module, export), f"{name}.{export}"
        if inspect.isclass(thing):
            yield from _class(path, thing)
        else:
            yield _member(path, thing)


def _class(path, kind):
    bases = [base for base in kind.__bases__ if base is not object and not _is_private(base)]
    yield f"class {path}" + (f"({', '.join(base.__name__ for base in bases)})" if bases else "")
    if issubclass(kind, enum.Enum):
        yield from (f"    {name} = {member.value}" for name, member in kind.__members__.items())
        return
    is_handed_out = kind.__name__ in HANDED_OUT and kind.__module__ != "mcas.aio"
    if not is_handed_out and not issubclass(kind, BaseException):
        yield f"    {_member('__init__', kind.__init__)}"
    own = [one for one in kind.__mro__ if one is kind or _is_private(one)]
    # A framework's interface is the framework's to change.
    theirs = {name for one in kind.__mro__ if _is_of_a_framework(one) for name in vars(one)}
    for name in sorted({name for one in own for name in vars(one)} - theirs):
        if name in PROTOCOLS:
            yield f"    {name}"
        elif not name.startswith("_"):
            yield f"    {_member(name, getattr(kind, name))}"


def _is_private(kind):
    return kind.__module__.startswith("mcas.") and "._" in kind.__module__


def _is_of_a_framework(kind):
    return kind.__module__.partition(".")[0] not in {"mcas", *sys.stdlib_module_names}


def _member(name, thing):
    if not callable(thing):
        return f"{name} = {thing}" if isinstance(thing, int) else name
    prefix = "async " if inspect.iscoroutinefunction(thing) else ""
    if thing.__qualname__ in (
        "Pool.get",
        "PoolMapping.pop",
    ):  # No value stands for a missing default.
        return f"{prefix}{name}(key, [default], /)"
    return prefix + name + _signature(thing)


def _signature(function):
    empty = inspect.Parameter.empty
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


if __name__ == "__main__":
    print(listing(*sys.argv[1:]), end="")

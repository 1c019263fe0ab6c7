"""Every line of surface.txt must keep working. A change to the package may only add to it."""

import copy
from pathlib import Path

import pytest

import mcas
from surface import listing, strays

MODULES = ["mcas", "mcas.ado", "mcas.aio", "mcas.tensor", "mcas.versioning"]


def test_the_public_names_are_those_listed():
    command = f"python surface.py {' '.join(MODULES)} > surface.txt"
    assert listing(*MODULES) == Path(__file__).with_name("surface.txt").read_text(), command


@pytest.mark.parametrize("module", MODULES)
def test_nothing_else_shows(module):
    assert strays(module) == set()


def test_every_other_module_is_private_or_an_integration():
    files = [path for path in Path(mcas.__file__).parent.rglob("*.py") if path.name[0] != "_"]
    packages = {path.parent.name for path in Path(mcas.__file__).parent.glob("*/__init__.py")}
    assert files == []
    assert packages - {"fsspec", "lmcache", "torch"} == {name[5:] for name in MODULES[1:]}


@pytest.mark.parametrize("kind", [mcas.Client, mcas.Pool, mcas.Operation, mcas.Registration])
def test_only_the_package_makes_handles(kind):
    with pytest.raises(TypeError, match="cannot create"):
        kind()
    with pytest.raises(TypeError):
        object.__new__(kind)


def test_a_copy_of_a_pool_is_a_handle_of_its_own(pool):
    with copy.copy(pool) as other:
        other.put("k", "v")
    assert (type(other), pool.get("k")) == (mcas.Pool, b"v")

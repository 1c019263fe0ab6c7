import dataclasses
import importlib.metadata
import inspect
import os
import pickle
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest

import mcas
import mcas.aio
from mcas._errors import from_status
from support import REPOSITORY, run_python, run_script

PUBLIC = [getattr(module, name) for module in (mcas, mcas.aio) for name in module.__all__]
ERRORS = [kind for kind in PUBLIC if inspect.isclass(kind) and issubclass(kind, mcas.Error)]


def test_each_status_of_the_header_has_its_class():
    header = (REPOSITORY / "abi/include/mcas.h").read_text()
    statuses = re.findall(r"#define MCAS_E_(\w+) \((-\d+)\)", header)
    direct = {kind.__name__.upper(): kind.status for kind in ERRORS if "status" in vars(kind)}
    del direct["ERROR"]
    assert direct == {name.replace("_", ""): int(number) for name, number in statuses}
    assert issubclass(mcas.Error, RuntimeError)


def test_a_status_from_a_later_release_keeps_its_number():
    error = pickle.loads(pickle.dumps(from_status(-999, "the cause")))
    assert (type(error), error.status) == (mcas.Error, -999)


@pytest.mark.parametrize("kind", ERRORS)
def test_errors_survive_pickling(kind):
    error = kind("the cause")
    error.may_have_been_applied, error.key = True, b"k"
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.may_have_been_applied, copy.key) == (
        kind,
        "the cause",
        True,
        b"k",
    )


def test_everything_public_has_a_docstring():
    for thing in PUBLIC:
        assert thing.__doc__, thing
    for kind in filter(inspect.isclass, PUBLIC):
        if issubclass(kind, (Exception, int, tuple)) or dataclasses.is_dataclass(kind):
            continue
        for name, member in inspect.getmembers(kind):
            assert name.startswith("_") or member.__doc__, (kind, name)


def test_the_stubs_match_the_extension(tmp_path):
    result = run_python("-m", "mypy.stubtest", "mcas._native", cwd=tmp_path)
    assert result.returncode == 0, result.stdout


def test_the_wheel_is_abi3_typed_and_of_the_librarys_version():
    distribution = importlib.metadata.distribution("mcas")
    assert distribution.version == mcas.__version__
    assert "Tag: cp311-abi3-manylinux_2_" in distribution.read_text("WHEEL")
    assert Path(mcas.__file__).with_name("py.typed").exists()


def test_the_mcas_command_is_the_server_binary():
    command = Path(sysconfig.get_path("scripts"), "mcas")
    result = subprocess.run([command, "serve", "--backend=x"], capture_output=True, check=False)
    assert result.returncode == 2
    assert b'"x" is not one of' in result.stderr


def test_numpy_is_not_imported_until_a_tensor_needs_it(pool, address):
    script = """
import sys, mcas
pool = mcas.connect(sys.argv[1]).open_pool(sys.argv[2])
pool.put_direct("k", bytearray(3))
print(pool.get("k"), "numpy" in sys.modules)
"""
    assert run_script(script, address, pool.name) == "b'\\x00\\x00\\x00' False\n"


def test_asyncio_is_not_imported_until_it_is_named():
    script = "import sys, mcas; print('asyncio' in sys.modules, mcas.aio.Pool, hasattr(mcas, 'x'))"
    assert run_script(script) == "False <class 'mcas.aio.Pool'> False\n"


@pytest.mark.parametrize(
    ("present", "words"), [("gcc", "Go is not on PATH"), ("go", "there is no C compiler")]
)
def test_a_missing_compiler_is_named(tmp_path, present, words):
    (tmp_path / present).symlink_to(shutil.which(present))
    environment = {**os.environ, "PATH": str(tmp_path), "CC": ""}
    build = ["-B", "-m", "hatchling", "build", "--target=wheel", f"--directory={tmp_path}"]
    result = run_python(*build, cwd=REPOSITORY / "sdk/python", env=environment)
    assert result.returncode != 0
    assert f"cannot build mcas: {words}" in result.stderr

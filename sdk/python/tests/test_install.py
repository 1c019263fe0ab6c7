"""Installs the package as users do, outside the checkout, and runs the README's program with it."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest

from support import REPOSITORY

PACKAGE = REPOSITORY / "sdk/python"
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]


def run(*command, cwd):
    environment = {name: v for name, v in os.environ.items() if not name.startswith("PYTHON")}
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def install_and_use(requirement, folder):
    venv = folder / "new environment"
    python = venv / "bin/python"
    run(sys.executable, "-m", "venv", "--without-pip", venv, cwd=folder)
    run(*PIP, "--python", python, "install", "--no-cache-dir", requirement, cwd=folder)
    # NumPy is borrowed rather than downloaded again.
    site = Path(sysconfig.get_path("purelib", "venv", {"base": venv}))
    for part in Path(sysconfig.get_path("platlib")).glob("numpy*"):
        (site / part.name).symlink_to(part)

    (program,) = re.findall(r"```python\n(import mcas\n.*?)```", read("README.md"), re.S)[:1]
    report = "print(mcas.__file__, mcas.get_include(), out.all(), sep='\\n')"
    output = run(python, "-c", f"{program}\nimport mcas.aio, mcas.tensor\n{report}", cwd=folder)
    module, include, all_ones = output.splitlines()[-3:]
    assert (Path(module).is_relative_to(venv), all_ones) == (True, "True")
    for header in ("mcas.h", "mcas_ado.h", "mcas_ccpm.hpp", "mcas_ccpm_heap.hpp"):
        assert Path(include, header).read_text() == read(f"abi/include/{header}")
    run(venv / "bin/mcas", "check", "data", cwd=folder)
    shutil.rmtree(folder / "data")


def read(path):
    return (REPOSITORY / path).read_text()


def test_the_wheel(tmp_path):
    run(*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, PACKAGE, cwd=tmp_path)
    (wheel,) = tmp_path.glob("mcas-*-cp311-abi3-manylinux_2_*.whl")
    verdict = run(sys.executable, "-m", "auditwheel", "show", wheel, cwd=tmp_path)
    allowed = re.search(r'platform tag: "manylinux_2_(\d+)_', " ".join(verdict.split()))
    assert allowed, verdict
    assert int(allowed[1]) <= int(re.search(r"manylinux_2_(\d+)", wheel.name)[1])
    with zipfile.ZipFile(wheel) as archive:
        assert {"mcas/py.typed", "mcas/_native.pyi"} <= set(archive.namelist())
    install_and_use(wheel, tmp_path)


def test_the_sdist(tmp_path):
    build = ["-B", "-m", "hatchling", "build", "--target=sdist", f"--directory={tmp_path}"]
    run(sys.executable, *build, cwd=PACKAGE)
    (sdist,) = tmp_path.glob("mcas-*.tar.gz")
    install_and_use(sdist, tmp_path)


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A repository of the files as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(
        REPOSITORY,
        folder,
        ignore=shutil.ignore_patterns(".git", "build", "target", "__pycache__"),
        dirs_exist_ok=True,
    )
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"]
    run(*git, "init", "--template=", cwd=folder)
    run(*git, "add", ".", cwd=folder)
    run(*git, "commit", "--no-gpg-sign", "--message=Test", cwd=folder)
    return folder


@pytest.mark.parametrize("fragment", ["", "#subdirectory=sdk/python"])
def test_a_git_url(repository, tmp_path, fragment):
    install_and_use(f"git+{repository.as_uri()}{fragment}", tmp_path)

import itertools
import os
import shutil

import pytest

import mcas
from support import MIB, is_deleted, wait_until

# This is slow, and runs only when named: see test-python-install in the Makefile.
collect_ignore = ["test_install.py"]

# The credentials of whoever runs the tests are for another server.
for _name in [name for name in os.environ if name.startswith(("MCAS_TOKEN", "MCAS_TLS"))]:
    del os.environ[_name]

_numbers = itertools.count()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with mcas.Server(folder, durability="process") as server:
        yield server
    shutil.rmtree(folder)


@pytest.fixture
def own_server(tmp_path):
    """A server with the default settings, for a test that stops or kills it."""
    with mcas.Server(tmp_path / "data") as server:
        yield server


@pytest.fixture(params=["shm", "tcp"])
def transport(request):
    return request.param


@pytest.fixture
def address(server, transport):
    return f"{transport}://{server.address}"


@pytest.fixture
def client(address):
    with mcas.connect(address) as client:
        yield client


@pytest.fixture
def name(server):
    """A pool's name that is free. The pool is deleted afterwards, to keep the disk from filling."""
    name = f"pool-{next(_numbers)}"
    yield name
    with mcas.connect(server.address) as client:
        wait_until(lambda: is_deleted(client, name))


@pytest.fixture
def pool(name, client):
    with client.create_pool(name, 32 * MIB) as pool:
        yield pool
    client.close()

import itertools
import os
import shutil

import pytest

import mcas

# The credentials of whoever runs the tests are for another server.
for _name in [name for name in os.environ if name.startswith(("MCAS_TOKEN", "MCAS_TLS"))]:
    del os.environ[_name]

# The frameworks read these when they are imported, and would otherwise report their use.
os.environ.update(DO_NOT_TRACK="1", HF_HUB_DISABLE_TELEMETRY="1", LMCACHE_TRACK_USAGE="false")

_numbers = itertools.count()


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with mcas.Server(folder, durability="process") as server:
        yield server
    shutil.rmtree(folder)


@pytest.fixture
def own_server(tmp_path):
    """A server for a test that stops or kills it."""
    with mcas.Server(tmp_path / "data", durability="process") as server:
        yield server


@pytest.fixture
def client(server):
    with mcas.connect(server.address) as client:
        yield client


@pytest.fixture
def name():
    """A pool's name that is free."""
    return f"pool-{next(_numbers)}"


@pytest.fixture
def pool(client, name):
    with client.create_pool(name, 64 << 20) as pool:
        yield pool

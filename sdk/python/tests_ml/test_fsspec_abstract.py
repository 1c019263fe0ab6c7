"""The tests that the installed fsspec has for any file system, on a plain and a spread pool."""

import fsspec
import pytest
from fsspec.tests import abstract

import mcas


@pytest.fixture(scope="module", params=[0, 3], ids=["plain", "spread"])
def pool_name(request, server):
    name = f"abstract-{request.param}"
    with mcas.connect(server.address) as client:
        client.create_pool(name, 32 << 20, partitions=request.param)
    return name


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture
    def fs(self, server):
        return fsspec.filesystem("mcas", address=server.address)

    @pytest.fixture
    def fs_path(self, pool_name):
        return f"{pool_name}/tests"


class TestCopy(abstract.AbstractCopyTests, Fixtures):
    pass


class TestGet(abstract.AbstractGetTests, Fixtures):
    pass


class TestPut(abstract.AbstractPutTests, Fixtures):
    pass


class TestPipe(abstract.AbstractPipeTests, Fixtures):
    pass


class TestOpen(abstract.AbstractOpenTests, Fixtures):
    pass

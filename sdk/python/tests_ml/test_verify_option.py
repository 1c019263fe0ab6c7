"""The integrations can have every read verified."""

import errno

import fsspec
import pytest
import torch
import torch.distributed.checkpoint as dcp
from checkpoints import MIB, fails_with, save, single_process

import mcas
from mcas.torch import Reader

# The server verifies a value of this size only at its first read, unless it is asked to.
VALUE = b"v" * 100_000


@pytest.fixture
def url(own_server):
    mcas.connect(own_server.address).create_pool("pool", MIB).close()
    return f"mcas://{own_server.address}/pool/name"


def flip_bit(tmp_path):
    [path] = (tmp_path / "data").glob("*.pool")
    with path.open("r+b") as file:
        file.seek(file.read().index(VALUE))
        file.write(b"w")


@pytest.mark.parametrize("verify", [True, "true"])
def test_a_file_system_finds_damage_after_the_first_read(url, tmp_path, verify):
    fs, path = fsspec.url_to_fs(url, verify=verify, skip_instance_cache=True)
    fs.pipe_file(path, VALUE)
    assert fs.cat_file(path) == VALUE
    flip_bit(tmp_path)
    with pytest.raises(OSError, match="checksum") as caught:
        fs.cat_file(path, 10, 20)
    assert caught.value.errno == errno.EIO


@single_process
def test_a_reader_finds_damage_after_the_first_load(url, tmp_path):
    state = {"tensor": torch.frombuffer(bytearray(VALUE), dtype=torch.uint8)}
    save(state, url)
    dcp.load(state, storage_reader=Reader(url, verify=True))
    flip_bit(tmp_path)
    with fails_with("checksum"):
        dcp.load(state, storage_reader=Reader(url, verify=True))


@pytest.mark.parametrize("operation", ["append", "copy", "move"])
def test_a_damaged_file_gets_no_new_checksum(own_server, url, tmp_path, operation):
    fs, path = fsspec.url_to_fs(url, skip_instance_cache=True)
    fs.pipe_file(path, VALUE * 60)  # So large a file is read in ranges.
    flip_bit(tmp_path)
    mcas.connect(own_server.address).create_pool("other", MIB).close()
    operations = {
        "append": lambda: fs.open(path, "ab").close(),
        "copy": lambda: fs.copy(path, "other/name"),
        "move": lambda: fs.mv(path, "other/name"),
    }
    with pytest.raises(OSError, match="checksum") as caught:
        operations[operation]()
    assert caught.value.errno == errno.EIO
    assert not fs.exists("other/name")
    with pytest.raises(OSError, match="checksum"):
        fs.cat_file(path)

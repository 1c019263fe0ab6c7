"""What later releases must keep: the integrations' names, and what they have stored.

test_lmcache.py, which has an engine, holds the format of its chunks.
"""

import json
import pickle
import runpy
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from checkpoints import MIB, assert_same, load, save, single_process

from mcas.torch import list_checkpoints

HERE = Path(__file__).parent
MODULES = ["mcas.fsspec", "mcas.lmcache", "mcas.torch"]

PART = "0123456789abcdef0123456789abcdef"
COUNT = MIB + 3
ELEMENTS = np.arange(COUNT, dtype="<i4").tobytes()


@pytest.fixture
def url(server, pool):
    return f"mcas://{server.address}/{pool.name}"


def test_the_public_names_are_those_listed():
    surface = runpy.run_path(str(HERE.parent / "tests/surface.py"))
    command = f"python ../tests/surface.py {' '.join(MODULES)} > surface.txt"
    assert surface["listing"](*MODULES) == (HERE / "surface.txt").read_text(), command
    assert [surface["strays"](module) for module in MODULES] == [set()] * len(MODULES)


def test_a_file_is_its_bytes_and_a_directory_an_empty_key(url, pool):
    fs, top = fsspec.url_to_fs(url, skip_instance_cache=True)
    with fs.open(f"{top}/a/é %41.txt", "wb") as file:
        file.write(b"content")
    fs.mkdir(f"{top}/b/c")
    assert dict(pool) == {b"a/\xc3\xa9 %41.txt": b"content", b"b/c/": b""}


def state():
    return {"large": torch.arange(COUNT, dtype=torch.int32), "step": 7}


@single_process
def test_a_checkpoint_is_saved_in_format_1(url, pool):
    save(state(), f"{url}/run")
    line, _, pickled = pool.get("run/.dcp/{commit}").partition(b"\n")
    head, metadata = json.loads(line), pickle.loads(pickled)
    (part,) = head.pop("parts")
    assert head.pop("saved_ns") <= pool.stat("run/.dcp/{commit}").written_ns
    assert head == {"format": 1, "save": metadata.storage_meta.save_id}
    assert b"mcas." not in pickled

    names = [f"run/.dcp/data/{part}/{name}".encode() for name in ("0.0", "0.1", "1.0")]
    assert list(pool) == [*names, b"run/.dcp/{commit}"]
    first, second, step = pool.get_many(names)
    assert (first, second) == (ELEMENTS[: 4 * MIB], ELEMENTS[4 * MIB :])
    assert {index.fqn: stored for index, stored in metadata.storage_data.items()} == {
        "large": (part, 0, len(ELEMENTS), torch.int32, (COUNT,)),
        "step": (part, 1, len(step), None, ()),
    }


@single_process
def test_a_checkpoint_of_the_first_release_loads(url, pool):
    """The two files are what that release stored for state(). Never make them again."""
    folder = HERE / "checkpoint-1"
    pool.put_many(
        {
            "run/.dcp/{commit}": (folder / "record").read_bytes(),
            f"run/.dcp/data/{PART}/0.0": ELEMENTS[: 4 * MIB],
            f"run/.dcp/data/{PART}/0.1": ELEMENTS[4 * MIB :],
            f"run/.dcp/data/{PART}/1.0": (folder / "step").read_bytes(),
        }
    )
    assert list_checkpoints(url) == [f"{url}/run"]
    empty = {"large": torch.zeros(COUNT, dtype=torch.int32), "step": 0}
    assert_same(load(empty, f"{url}/run"), state())

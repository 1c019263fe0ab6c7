import importlib
import json
import os
import random
import re

import ml_dtypes
import numpy as np
import pytest
import safetensors
import safetensors.numpy

from support import REPOSITORY, run_python

EXAMPLES = REPOSITORY / "examples/python"
ROUNDTRIP = EXAMPLES / "safetensors_roundtrip.py"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("safetensors_roundtrip")


def encode(header, data=b""):
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + data


def entry(dtype="U8", shape=(4,), offsets=(0, 4)):
    return {"dtype": dtype, "shape": shape, "data_offsets": offsets}


def assert_round_trip(result, count):
    assert (result.returncode, result.stderr) == (0, "")
    assert f"with {count} keys" in result.stdout
    assert f"All {count} tensors match bit for bit" in result.stdout
    assert re.search(r"get_direct .* GiB/s\n.*memory copy .* GiB/s", result.stdout)


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_manual_runs(tmp_path, page):
    blocks = re.findall(r"```python\n(.*?)```", (REPOSITORY / page).read_text(), re.S)
    assert blocks
    result = run_python("-c", "\n".join(blocks), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


def test_the_demo():
    assert_round_trip(run_python(EXAMPLES / "demo.py", "--mib", "16"), 8)


def test_a_changed_bit_fails_the_round_trip(example, monkeypatch):
    put_tensor = example.mcas.Pool.put_tensor
    monkeypatch.setattr(example.mcas.Pool, "put_tensor", lambda p, k, a: put_tensor(p, k, -a))
    with pytest.raises(SystemExit, match="'zero' came back changed"):
        example.survive_a_crash({"zero": np.zeros(1)})


def test_a_file_from_the_safetensors_library_is_read_as_written(example, tmp_path):
    tensors = {
        "matrix": np.arange(6, dtype=np.float32).reshape(2, 3),
        "half": np.ones(3, ml_dtypes.bfloat16),
        "scalar": np.array(7),
        "empty": np.zeros((0, 2), bool),
    }
    safetensors.numpy.save_file(tensors, tmp_path / "file", metadata={"format": "np"})
    arrays, raw = example.load(tmp_path / "file")
    assert (arrays.keys(), raw) == (tensors.keys(), set())
    for name, tensor in tensors.items():
        np.testing.assert_array_equal(arrays[name], tensor, strict=True)
    assert_round_trip(run_python(ROUNDTRIP, tmp_path / "file"), 4)


@pytest.mark.parametrize(("has_ml_dtypes", "raw"), [(True, 3), (False, 9)])
def test_every_safetensors_type(example, tmp_path, has_ml_dtypes, raw):
    header, end = {}, 0
    for dtype, (bits, _) in example.DTYPES.items():
        header[dtype] = entry(dtype, (3, 8), (end, end + 3 * bits))
        end += 3 * bits
    content = encode(header, random.Random(0).randbytes(end))
    assert len(safetensors.deserialize(content)) == len(header)
    (tmp_path / "file").write_bytes(content)
    if not has_ml_dtypes:
        (tmp_path / "ml_dtypes.py").write_text("raise ImportError")
    result = run_python(ROUNDTRIP, tmp_path / "file", env={**os.environ, "PYTHONPATH": tmp_path})
    assert_round_trip(result, len(header))
    assert result.stdout.startswith(f"{raw} tensors have types that NumPy lacks")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "No such file"),
        (b"", "length of a header"),
        (b"version https://git-lfs", "length of a header"),
        (encode({"t": entry()})[:-1], "ends inside its header"),
        (b"\1\0\0\0\0\0\0\0{", "not JSON"),
        (encode([]), "not a JSON object"),
        (encode({}), "holds no tensors"),
        (encode({"t": entry(shape=[-4])}, bytes(4)), "'t' lacks a valid"),
        (encode({"t": entry("F128")}, bytes(4)), "unknown type 'F128'"),
        (encode({"t": entry()}, bytes(3)), "cut short"),
        (encode({"t": entry("F32")}, bytes(4)), "has 4 bytes, unlike F32[4]"),
        (encode({"t": entry(), "u": entry()}, bytes(4)), "overlap"),
        (encode({"t": entry()}, bytes(5)), "1 bytes after"),
        (encode({"t": entry(shape=[1] * 65 + [4])}, bytes(4)), "impossible shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_one_clear_line(example, tmp_path, monkeypatch, content, words):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    monkeypatch.setattr("sys.argv", ["example", str(tmp_path / "file")])
    with pytest.raises(SystemExit, match=f"^error: .*{re.escape(words)}.*$"):
        example.main()


def test_mutated_files_load_or_are_refused(example, tmp_path):
    good = encode({"a": entry("I16", (1, 2)), "b": entry("F4", (8,), (4, 8))}, bytes(8))
    rng, outcomes = random.Random(0), set()
    for _ in range(3000):
        content = bytearray(good)
        for _ in range(rng.randint(1, 3)):
            content[rng.randrange(len(good))] = rng.choice(b'0123456789-.e,:[]{}" \0\xff')
        (tmp_path / "file").write_bytes(content)
        try:
            arrays, _ = example.load(tmp_path / "file")
            outcomes.add(sum(array.nbytes for array in arrays.values()))
        except example.BadFile:
            outcomes.add("refused")
    assert outcomes == {8, "refused"}

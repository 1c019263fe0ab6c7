"""Addresses, credentials, processes, and the libraries that use fsspec."""

import gc
import json
import multiprocessing
import os
import pickle
import random
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import torch

import mcas
from mcas._bundle import BINARY
from mcas.fsspec import MCASFileSystem

MANUAL = Path(__file__).parents[3] / "docs/fsspec.md"
TABLE = pd.DataFrame({"group": np.arange(90_000) % 3, "x": np.random.default_rng(0).random(90_000)})


@pytest.fixture
def url(server, pool):
    return f"mcas://{server.address}/{pool.name}"


def run(script, **options):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def test_importing_mcas_loads_no_integration():
    result = run("import sys, mcas, mcas.aio; print(*sys.modules)")
    loaded = set(result.stdout.split())
    assert "mcas" in loaded
    for name in ("fsspec", "torch", "lmcache"):
        assert loaded.isdisjoint({name, f"mcas.{name}"})


def test_the_entry_point_is_enough(url, pool):
    pool.put("key", "value")
    result = run(f"import fsspec; print(fsspec.open('{url}/key', 'r').open().read())")
    assert (result.stdout, result.stderr) == ("value\n", "")


def test_the_manual_runs(tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)
    assert blocks
    result = run("\n".join(blocks), cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")


def test_torch(url):
    state = {"large": torch.arange(1 << 20, dtype=torch.float32), "small": torch.ones(2).bfloat16()}
    with fsspec.open(f"{url}/model.pt", "wb") as file:
        torch.save(state, file)
    with pytest.raises(TypeError, match="pickle"), fsspec.open(f"{url}/model.pt", "wb") as file:
        torch.save({"bad": (n for n in ())}, file)
    with fsspec.open(f"{url}/model.pt") as file:
        torch.testing.assert_close(torch.load(file), state, rtol=0, atol=0)


def test_numpy(url):
    array = np.random.default_rng(0).random((700, 500))
    with fsspec.open(f"{url}/a.npy", "wb") as one, fsspec.open(f"{url}/a.npz", "wb") as many:
        np.save(one, array.T)
        np.savez(many, array=array, empty=np.zeros((0, 2)))
    with fsspec.open(f"{url}/a.npy") as one, fsspec.open(f"{url}/a.npz") as many:
        np.testing.assert_array_equal(np.load(one), array.T, strict=True)
        np.testing.assert_array_equal(np.load(many)["array"], array, strict=True)


@pytest.mark.parametrize("name", ["csv", "csv.gz", "csv.zip", "parquet", "feather", "pickle"])
def test_pandas(url, name):
    kind = name.partition(".")[0]
    table, options = (TABLE[:1000], {"index": False}) if kind == "csv" else (TABLE, {})
    getattr(table, f"to_{kind}")(f"{url}/table.{name}", **options)
    pd.testing.assert_frame_equal(getattr(pd, f"read_{kind}")(f"{url}/table.{name}"), table)


def test_pandas_with_a_partitioned_dataset(url):
    TABLE.to_parquet(f"{url}/set", partition_cols=["group"])
    read = pd.read_parquet(f"{url}/set", filters=[("group", "=", 1)])
    assert list(read.x) == list(TABLE.x[1::3])


def test_a_table_that_fails_half_way_is_not_stored(url, pool):
    class Unprintable:
        def __str__(self):
            raise KeyError

    with pytest.raises(KeyError):
        pd.DataFrame({"x": [1, 2, Unprintable()]}).to_csv(f"{url}/table.csv", chunksize=1)
    assert len(pool) == 0


def test_a_table_that_parquet_refuses_leaves_the_old_file(url, pool):
    pool.put("table", b"old")
    with pytest.warns(RuntimeWarning, match="not stored"):
        with pytest.raises(NotImplementedError, match="no child field"):
            pd.DataFrame({"a": [{}]}).to_parquet(f"{url}/table")
        gc.collect()
    assert dict(pool) == {b"table": b"old"}


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_chained_url(url, tmp_path, cache):
    with fsspec.open(f"{url}/archive.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", b"zipped")
    options = {cache: {"cache_storage": str(tmp_path)}}
    with fsspec.open(f"{cache}::{url}/archive.zip", **options) as file:
        assert zipfile.ZipFile(file).read("inner") == b"zipped"


def test_a_list_of_addresses_reaches_a_spread_pool(server, own_server, name):
    addresses = f"{server.address},{own_server.address}"
    url = f"mcas://{addresses}/{name}"
    fs, _ = fsspec.url_to_fs(url, pool_size=64 << 20)
    fs.pipe({f"{url}/a/{n}": b"%d" % n for n in range(20)})
    fs.mv(f"{url}/a", f"{url}/b")
    assert fs.cat(f"{url}/*/*") == {f"{name}/b/{n}": b"%d" % n for n in range(20)}
    TABLE.to_parquet(f"{url}/table")
    pd.testing.assert_frame_equal(pd.read_parquet(f"{url}/table"), TABLE)
    assert mcas.connect(addresses).open_pool(name).info().partitions == 2
    own_server.kill()
    with pytest.raises(OSError) as caught:
        MCASFileSystem(addresses.split(","), timeout=1).ls(name)
    assert not isinstance(caught.value, FileNotFoundError)


def test_where_the_address_comes_from(server, url, pool, monkeypatch):
    pool.put("key", "value")
    bare = f"mcas:///{pool.name}/key"
    monkeypatch.delenv("MCAS_SERVER", raising=False)
    with pytest.raises(ValueError, match="name the server"):
        fsspec.open(bare, skip_instance_cache=True)
    fs, path = fsspec.url_to_fs(bare, address=f"tcp://{server.address}")
    assert (fs.cat(path), fs.unstrip_protocol(path)) == (b"value", f"{url}/key")
    monkeypatch.setenv("MCAS_SERVER", server.address)
    assert MCASFileSystem(skip_instance_cache=True).cat(bare) == b"value"


def test_another_servers_url_is_refused(own_server, url, pool):
    pool.put("key", "value")
    fs, _ = fsspec.url_to_fs(url)
    with pytest.raises(ValueError, match="not on this file system's server"):
        fs.rm(f"mcas://{own_server.address}/{pool.name}/key")
    assert "key" in pool


def test_any_url_splits_and_joins_again():
    rng = random.Random(0)
    for _ in range(3000):
        text = "".join(rng.choices(["/", "a", ":", ",", "mcas://", "?", " ", "\udcff"], k=6))
        url = f"mcas://127.0.0.1:1/{text}"
        assert MCASFileSystem._get_kwargs_from_urls(url) == {"address": "127.0.0.1:1"}
        assert MCASFileSystem._strip_protocol(url) == text.strip("/")


def test_pools_are_created_only_on_request_and_can_be_let_go(server, client, name):
    url = f"mcas://{server.address}/{name}/key"
    with pytest.raises(FileNotFoundError, match="pool_size"):
        fsspec.open(url, "wb").open()
    with fsspec.open(url, "wb", pool_size=1) as file:
        file.write(b"value")
    with pytest.raises(mcas.PoolInUse):
        client.delete_pool(name)
    del file
    MCASFileSystem.clear_instance_cache()
    client.delete_pool(name)


def test_a_lost_server_is_no_miss_and_a_restart_is_outlasted(own_server):
    fs = MCASFileSystem(own_server.address, pool_size=1)
    late = MCASFileSystem(own_server.address)
    with fs.open("pool/key", "wb") as file:
        file.write(b"value")
        own_server.kill()
        for call in (late.exists, late.isfile, late.isdir, late.find):
            with pytest.raises(ConnectionError):
                call("pool/key")
        own_server.restart()
    assert fs.cat("pool/key") == b"value"


def test_identities_are_kept_apart(tmp_path):
    identities = []
    for name, rights in [("owner", ["read", "write", "admin"]), ("reader", ["read"])]:
        (token := tmp_path / name).touch(0o600)
        token.write_text(name * 8)
        identities.append({"name": name, "token_path": str(token), "pools": {"*": rights}})
    shard = {"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}
    config = json.dumps({"shards": [shard], "security": {"identities": identities}})
    command = [BINARY, "serve", f"--config={config}", f"--exit-with={os.getpid()}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().removeprefix("listening on ").strip()
            owner, reader, stranger = (
                MCASFileSystem(address, credentials=mcas.Credentials(token=name * 8), pool_size=1)
                for name in ("owner", "reader", "stranger")
            )
            owner.pipe("pool/key", b"value")
            assert pickle.loads(pickle.dumps(reader)).cat("pool/key") == b"value"
            with pytest.raises(PermissionError):
                reader.pipe("pool/key", b"other")
            with pytest.raises(PermissionError):
                stranger.exists("pool/key")
        finally:
            process.terminate()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_child_process_uses_the_file_system_and_an_open_file(url, pool, method):
    fs, top = fsspec.url_to_fs(url)
    content = random.Random(0).randbytes(2 << 20)
    fs.pipe(f"{top}/large", content)
    with fs.open(f"{top}/large") as file:
        file.read(5)
        # Built of library functions, so that a spawned child need not import this module.
        script = "fs.pipe(top + '/copy', file.read())"
        arguments = (script, {"fs": fs, "file": file, "top": top})
        child = multiprocessing.get_context(method).Process(target=exec, args=arguments)
        child.start()
        child.join()
        assert child.exitcode == 0
        assert pool.get("copy") == file.read() == content[5:]

"""The plugin as LMCache loads it, under LMCache's own engine and storage manager, on the CPU."""

import asyncio
import contextlib
import json
import logging
import os
import queue
import random
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
import yaml
from lmcache.usage_telemetry import is_usage_tracking_enabled
from lmcache.v1.cache_engine import LMCacheEngine
from lmcache.v1.config import LMCacheEngineConfig
from lmcache.v1.event_manager import EventManager
from lmcache.v1.gpu_connector.mock_gpu_connector import MockGPUConnector
from lmcache.v1.memory_management import MemoryFormat
from lmcache.v1.metadata import LMCacheMetadata
from lmcache.v1.storage_backend.storage_manager import StorageManager
from lmcache.v1.token_database import ChunkedTokenDatabase

import mcas
from mcas.lmcache import MCASBackend, _backend, _connection
from mcas.lmcache._settings import read_settings

assert not is_usage_tracking_enabled()

CHUNK = 16
LAYERS, HEADS, HEAD_SIZE = 4, 8, 128
CHUNK_BYTES = 2 * LAYERS * CHUNK * HEADS * HEAD_SIZE * 2
PATIENCE_S = 60


class HostConnector(MockGPUConnector):
    """LMCache's connectors all need an accelerator. This one copies to and from a host tensor."""

    def batched_from_gpu(self, memory_objs, starts, ends, *, kv, **_):
        for chunk, start, end in zip(memory_objs, starts, ends, strict=True):
            chunk.tensor.copy_(kv[:, :, start:end])

    def batched_to_gpu(self, memory_objs, starts, ends, *, kv, **_):
        for chunk, start, end in zip(memory_objs, starts, ends, strict=True):
            assert chunk.get_memory_format() == MemoryFormat.KV_2LTD
            kv[:, :, start:end] = chunk.tensor


class Scheduler:
    """Stands where LMCache sends the answers to asynchronous lookups."""

    def __init__(self):
        self.answers = queue.Queue()

    def send_response_to_scheduler(self, _lookup_id, tokens):
        self.answers.put(tokens)


def plugin_settings(**settings):
    settings = {"module_path": "mcas.lmcache", "class_name": "MCASBackend"} | settings
    return {f"storage_plugin.mcas.{name}": value for name, value in settings.items()}


def model(name="model", layers=LAYERS, role="worker", use_mla=False):
    shape = (layers, 1 if use_mla else 2, CHUNK, HEADS, HEAD_SIZE)
    return LMCacheMetadata(
        name, 1, 1, 0, 0, torch.bfloat16, shape, use_mla=use_mla, role=role, chunk_size=CHUNK
    )


def prompt(seed, length):
    """Return tokens and their KV cache."""
    generator = torch.Generator().manual_seed(seed)
    kv = torch.rand((2, LAYERS, length, HEADS * HEAD_SIZE), generator=generator)
    return torch.randint(50_000, (length,), generator=generator).tolist(), kv.bfloat16()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@contextlib.contextmanager
def running(manager):
    """LMCache stops its loop only if that has started, and never closes it."""
    wait_until(manager.loop.is_running)
    with contextlib.closing(manager.loop), contextlib.closing(manager):
        yield manager


class Engine:
    """An LMCacheEngine, with shorthands."""

    def __init__(self, config, metadata):
        self.scheduler = Scheduler()
        database = ChunkedTokenDatabase(config, metadata)
        connector = HostConnector(metadata.kv_shape)
        self.lmcache = LMCacheEngine(config, metadata, database, connector, None, None)
        self.lmcache.post_init(async_lookup_server=self.scheduler)
        self.manager = self.lmcache.storage_manager
        self.backend = self.manager.storage_backends.get("mcas")
        self.lookup = self.lmcache.lookup

    def keys(self, tokens):
        return [key for _, _, key in self.lmcache.token_database.process_tokens(tokens)]

    def store(self, tokens, kv):
        self.lmcache.store(tokens, kv=kv)
        keys = self.keys(tokens)
        wait_until(lambda: not any(map(self.backend.exists_in_put_tasks, keys)))

    def retrieve(self, tokens, kv, **options):
        """Return how many tokens came back, having checked them bit by bit."""
        out = torch.zeros_like(kv)
        count = int(self.lmcache.retrieve(tokens, kv=out, **options).sum())
        assert torch.equal(out[:, :, :count], kv[:, :, :count])
        assert not out[:, :, count:].any()
        return count

    def chunks_in_memory(self):
        allocator = self.manager.local_cpu_backend.get_memory_allocator()
        return allocator.pin_allocator.num_active_allocations


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(_connection, "_RETRY_S", 0.02)
    # Batches then take several calls, as they do with a real model's chunks.
    monkeypatch.setattr(_backend, "_CALL_BYTES", 3 * CHUNK_BYTES)
    # Each engine would take a third of a second to collect garbage, and change the start method.
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr("multiprocessing.set_start_method", lambda *_, **__: None)


@pytest.fixture
def log(caplog):
    """LMCache's loggers do not propagate."""
    loggers = [logging.getLogger(name) for name in ("mcas.lmcache", "lmcache.v1.storage_backend")]
    for logger in loggers:
        logger.addHandler(caplog.handler)
    yield caplog
    for logger in loggers:
        logger.removeHandler(caplog.handler)


@pytest.fixture
def configure(server, name):
    def configure(plugin=(), **options):
        plugin = {
            "address": server.address,
            "pool": name,
            "size_gb": 1 / 32,
            "timeout_s": PATIENCE_S,
        } | dict(plugin)
        options = {"local_cpu": False, "max_local_cpu_size": 1 / 64} | options
        return LMCacheEngineConfig.from_defaults(
            chunk_size=CHUNK,
            storage_plugins=["mcas"],
            extra_config=plugin_settings(**plugin),
            **options,
        )

    return configure


@pytest.fixture
def start(configure):
    with contextlib.ExitStack() as stack:

        def start(plugin=(), metadata=None, **options):
            engine = Engine(configure(plugin, **options), metadata or model())
            stack.enter_context(running(engine.manager))
            return engine

        yield start


@pytest.mark.parametrize("transport", ["shm", "tcp"])
def test_another_engine_gets_the_prefix_bit_for_bit(start, server, transport):
    plugin = {"address": f"{transport}://{server.address}"}
    writer, reader = start(plugin), start(plugin)
    tokens, kv = prompt(1, 10 * CHUNK)
    assert reader.lookup(tokens) == 0
    writer.store(tokens[: 7 * CHUNK], kv)
    assert reader.lookup(tokens) == reader.retrieve(tokens, kv) == 7 * CHUNK
    writer.store(tokens, kv)
    assert reader.lookup(tokens) == reader.retrieve(tokens, kv) == 10 * CHUNK
    assert reader.lookup([*tokens[:40], 0, *tokens[41:]]) == 2 * CHUNK
    assert writer.chunks_in_memory() == reader.chunks_in_memory() == 0


def test_chunks_are_stored_in_format_1(start, client, name):
    engine, (tokens, kv) = start(), prompt(1, 2 * CHUNK)
    engine.store(tokens, kv)
    stored = {
        f"v1/4x2x16x8x128/model@1@0@{key.chunk_hash:x}@bfloat16".encode(): part
        for key, part in zip(engine.keys(tokens), kv.split(CHUNK, dim=2), strict=True)
    }
    stored = {key: part.view(torch.int16).numpy().tobytes() for key, part in stored.items()}
    pool = client.open_pool(name)
    assert dict(pool) == stored
    pool.clear()
    pool.put_many(stored)
    assert start().retrieve(tokens, kv) == len(tokens)


def test_a_chunk_is_written_once(start, client, name):
    engine, (tokens, kv) = start(), prompt(1, 3 * CHUNK)
    engine.store(tokens, kv)
    pool = client.open_pool(name)
    written = {key: pool.stat(key).written_ns for key in pool}
    engine.store(tokens, kv)
    assert {key: pool.stat(key).written_ns for key in pool} == written
    assert len(written) == 3
    assert pool.info().evict


def test_a_chunk_that_is_not_full_keeps_its_shape(start):
    engine, (tokens, kv) = start(save_unfull_chunk=True), prompt(1, 2 * CHUNK + 5)
    engine.store(tokens, kv)
    assert engine.retrieve(tokens, kv) == len(tokens)
    assert engine.chunks_in_memory() == 0


def test_hits_fill_the_cache_that_lmcache_has_in_memory(start):
    tokens, kv = prompt(1, 4 * CHUNK)
    start().store(tokens, kv)
    engine = start(local_cpu=True)
    assert engine.retrieve(tokens, kv) == len(tokens)
    assert engine.lookup(tokens, search_range=["LocalCPUBackend"]) == len(tokens)


def test_asynchronous_loading(start):
    tokens, kv = prompt(1, 8 * CHUNK)
    start().store(tokens[: 5 * CHUNK], kv)
    engine = start(enable_async_loading=True)
    engine.lmcache.async_lookup_and_prefetch("request", tokens, pin=True)
    assert engine.scheduler.answers.get(timeout=PATIENCE_S) == 5 * CHUNK
    assert engine.retrieve(tokens, kv, req_id="request") == 5 * CHUNK
    assert engine.chunks_in_memory() == 0


def test_a_chunk_lost_after_the_lookup_ends_the_prefix(start):
    engine, (tokens, kv) = start(), prompt(1, 6 * CHUNK)
    engine.store(tokens, kv)
    keys = engine.keys(tokens)
    assert engine.lookup(tokens, lookup_id="request", pin=True) == len(tokens)
    assert engine.manager.remove(keys[2]) == 1
    assert engine.retrieve(tokens, kv, req_id="request") == 2 * CHUNK
    loading = engine.backend.batched_get_non_blocking("request", keys)
    chunks = asyncio.run_coroutine_threadsafe(loading, engine.manager.loop).result()
    chunks.append(engine.backend.get_non_blocking(keys[5]).result())
    assert engine.chunks_in_memory() == len(chunks) == 3
    assert torch.equal(chunks[2].tensor, kv[:, :, 5 * CHUNK :])
    for chunk in chunks:
        chunk.ref_count_down()
    assert engine.manager.get(keys[2]) is None


def test_a_pinned_lookup_leaves_nothing_that_a_crash_could_leak(start, client, name):
    engine, (tokens, kv) = start(), prompt(1, 2 * CHUNK)
    engine.store(tokens, kv)
    assert engine.lookup(tokens, lookup_id="request", pin=True) == len(tokens)
    pool = client.open_pool(name)
    assert [pool.stat(key).pinned for key in pool] == [False, False]
    engine.lmcache.lookup_unpin("request")


@pytest.mark.parametrize("last_use", ["store", "lookup", "retrieve"])
def test_a_full_pool_evicts_a_prompt_from_its_end(start, client, name, last_use):
    engine, (tokens, kv) = start(), prompt(0, 40 * CHUNK)
    engine.store(tokens[: 20 * CHUNK], kv)
    engine.store(tokens, kv)
    if last_use == "lookup":
        engine.lookup(tokens)
    elif last_use == "retrieve":
        engine.retrieve(tokens, kv)
    pool = client.open_pool(name)
    names = list(pool)
    for seed in range(1, 30):
        engine.store(*prompt(seed, 8 * CHUNK))
        if (left := sum(pool.exists_many(names))) < 30:
            break
    assert 0 < left < 30
    assert engine.retrieve(tokens, kv) == left * CHUNK


def test_a_prompt_larger_than_lmcaches_memory_loads_in_part(start):
    tokens, kv = prompt(1, 8 * CHUNK)
    start().store(tokens, kv)
    engine = start(max_local_cpu_size=5 * CHUNK_BYTES / 2**30)
    assert engine.retrieve(tokens, kv) == 5 * CHUNK
    assert engine.chunks_in_memory() == 0


def test_chunks_expire(start, client, name):
    tokens, kv = prompt(1, CHUNK)
    start({"ttl_s": 3600}).store(tokens, kv)
    pool = client.open_pool(name)
    (key,) = pool
    assert pool.stat(key).expires_ns == pytest.approx(time.time_ns() + 3600e9, abs=600e9)


def test_models_and_layouts_are_kept_and_cleared_apart(start):
    first, second = start(), start(metadata=model("model-2"))
    tokens, kv = prompt(1, 3 * CHUNK)
    first.store(tokens, kv)
    assert second.lookup(tokens) == start(metadata=model(layers=2)).lookup(tokens) == 0
    second.store(tokens, kv)
    assert first.lmcache.clear() == len(tokens)
    assert (first.lookup(tokens), second.lookup(tokens)) == (0, len(tokens))


@pytest.mark.parametrize("length", [0, 100, CHUNK_BYTES + 1])
def test_a_value_that_is_no_chunk_is_a_miss(start, client, name, length):
    engine, (tokens, kv) = start(), prompt(1, 2 * CHUNK)
    engine.store(tokens, kv)
    pool = client.open_pool(name)
    (key,) = (k for k in pool if k.decode().endswith(engine.keys(tokens)[1].to_string()))
    pool.put(key, bytes(length))
    assert engine.retrieve(tokens, kv) == CHUNK
    assert engine.chunks_in_memory() == 0


def test_mla_chunks_come_back_and_other_tensors_are_left_out(start, configure, log):
    metadata = model(use_mla=True)
    keys = start().keys(list(range(2 * CHUNK)))
    with running(StorageManager(configure(), metadata, EventManager())) as manager:
        latent = manager.allocate(metadata.get_shapes(), [torch.bfloat16], MemoryFormat.KV_MLA_FMT)
        other = manager.allocate(torch.Size([64, 1024]), torch.bfloat16, MemoryFormat.EC_TD)
        latent.tensor.fill_(7)
        stored, backend = [], manager.storage_backends["mcas"]
        asyncio.run(
            backend.async_batched_submit_put_task(keys, [latent, other], None, stored.append)
        )
        assert stored == keys[:1]
        assert "only the model's KV chunks" in log.text
        back, missing = manager.batched_get(keys, "mcas")
        assert missing is None
        assert back.get_memory_format() == MemoryFormat.KV_MLA_FMT
        assert torch.equal(back.tensor, latent.tensor)
        for chunk in (latent, other, back):
            chunk.ref_count_down()


def test_a_scheduler_can_look_up(start, configure):
    engine, (tokens, kv) = start(), prompt(1, 3 * CHUNK)
    engine.store(tokens, kv)
    manager = StorageManager(configure(), model(role="scheduler"), EventManager())
    with running(manager):
        assert manager.batched_contains(engine.keys(tokens))[0] == 3


def test_closing_finishes_puts_before_lmcache_frees_their_memory(start):
    engine, (tokens, kv) = start(max_local_cpu_size=1 / 16), prompt(1, 12 * CHUNK)
    resume = threading.Event()
    engine.manager.loop.call_soon_threadsafe(resume.wait)
    engine.lmcache.store(tokens, kv=kv)
    assert all(map(engine.backend.exists_in_put_tasks, engine.keys(tokens)))
    threading.Timer(0.2, resume.set).start()
    engine.lmcache.close()
    assert start().retrieve(tokens, kv) == len(tokens)
    assert engine.lookup(tokens) == 0


def test_a_lost_server_means_misses_and_comes_back_warm(start, own_server, log):
    engine = start({"address": own_server.address, "timeout_s": 1})
    tokens, kv = prompt(1, 4 * CHUNK)
    wait_until(
        lambda: engine.store(tokens, kv) or engine.lookup(tokens, None, None, None, "r", True)
    )
    own_server.kill()
    assert engine.retrieve(tokens, kv, req_id="r") == 0
    engine.store(*prompt(2, CHUNK))
    assert engine.lookup(tokens) == engine.lmcache.clear(tokens) == engine.lmcache.clear() == 0
    assert engine.chunks_in_memory() == 0
    assert "chunks miss" in log.text
    own_server.restart()
    wait_until(lambda: engine.retrieve(tokens, kv) == len(tokens))


def test_a_server_that_hangs_during_a_put_gives_the_memory_back(start, own_server):
    engine = start({"address": own_server.address, "timeout_s": 0.5})
    tokens, kv = prompt(1, 9 * CHUNK)
    os.kill(own_server.pid, signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, own_server.pid, os.WSTOPPED | os.WNOWAIT)
        engine.store(tokens, kv)
        assert engine.chunks_in_memory() == engine.lookup(tokens) == 0
    finally:
        os.kill(own_server.pid, signal.SIGCONT)
    wait_until(lambda: engine.store(tokens, kv) or engine.retrieve(tokens, kv) == len(tokens))


def test_a_spread_pool_serves_what_its_living_shards_hold(start, server, own_server):
    plugin = {"address": f"{server.address},{own_server.address}", "size_gb": 1 / 16}
    engine, (tokens, kv) = start(plugin), prompt(1, 32 * CHUNK)
    engine.store(tokens, kv)
    assert engine.retrieve(tokens, kv) == len(tokens)
    own_server.kill()
    for survivor in (engine, start(plugin)):
        assert survivor.retrieve(tokens, kv) < len(tokens)
        assert 0 < sum(map(survivor.backend.contains, engine.keys(tokens))) < 32


def test_the_server_may_start_after_the_engine(start, own_server):
    own_server.kill()
    engine, (tokens, kv) = start({"address": own_server.address}), prompt(1, CHUNK)
    assert engine.lookup(tokens) == 0
    own_server.restart()
    wait_until(lambda: engine.store(tokens, kv) or engine.retrieve(tokens, kv))


@pytest.mark.parametrize(
    ("plugin", "options", "message"),
    [
        ({"adress": "x"}, {}, "storage_plugin.mcas.adress is no setting"),
        ({"size_gb": "big"}, {}, "storage_plugin.mcas.size_gb must be between 0 and"),
        ({"address": 11911}, {}, "storage_plugin.mcas.address must be text"),
        ({}, {"use_layerwise": True}, "use_layerwise must be off"),
    ],
)
def test_a_bad_setting_is_named(start, log, plugin, options, message):
    assert start(plugin, **options).backend is None
    assert message in log.text


def test_a_pool_that_is_no_cache_is_left_alone(start, pool, log):
    assert start().backend is None
    assert "Failed to create backend mcas" in log.text
    assert pool.name in log.text


def test_any_settings_are_taken_or_refused_by_name():
    values = [None, True, 0, -1, 2, 0.5, 10**400, "", "7", "nan", "inf", "x", [], {}, b"1"]
    names = ["address", "pool", "size_gb", "ttl_s", "timeout_s", "", "pool.name"]
    generator, taken = random.Random(8), 0
    for _ in range(2000):
        given = {name: generator.choice(values) for name in generator.sample(names, 2)}
        try:
            settings = read_settings(["mcas"], plugin_settings(**given))
        except mcas.Invalid as error:
            assert any(f"storage_plugin.mcas.{name} " in str(error) for name in given)
        else:
            taken += 1
            assert settings.address and settings.pool
            assert settings.size_gb > 0 and settings.timeout_s > 0
    assert taken > 0


def test_the_manuals_settings_load_from_a_file_and_from_the_environment(
    server, tmp_path, monkeypatch
):
    manual = (Path(__file__).parents[3] / "docs/lmcache.md").read_text()
    settings = yaml.safe_load(manual.split("```yaml")[1].split("```")[0])
    settings["extra_config"] |= plugin_settings(address=server.address, size_gb=1 / 32)
    (tmp_path / "lmcache.yaml").write_text(yaml.safe_dump(settings))
    from_file = LMCacheEngineConfig.from_file(tmp_path / "lmcache.yaml")
    monkeypatch.setenv("LMCACHE_STORAGE_PLUGINS", "mcas")
    monkeypatch.setenv("LMCACHE_EXTRA_CONFIG", json.dumps(settings["extra_config"]))
    for config in (from_file, LMCacheEngineConfig.from_env()):
        config.max_local_cpu_size = 1 / 64
        with running(StorageManager(config, model(), EventManager())) as manager:
            assert isinstance(manager.storage_backends["mcas"], MCASBackend)


def test_importing_mcas_does_not_load_lmcache():
    code = "import sys, mcas; sys.exit('lmcache' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

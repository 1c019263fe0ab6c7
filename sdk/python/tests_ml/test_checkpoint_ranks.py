"""Two ranks over gloo, and pools that lie on several servers."""

import contextlib
import os
import signal

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from checkpoints import (
    MIB,
    Interrupted,
    assert_holds,
    assert_no_leftovers,
    assert_same,
    fails_with,
    load,
    run_ranks,
    save,
    single_process,
    state_of,
)
from torch.distributed.tensor import DTensor, Replicate, Shard, distribute_tensor, init_device_mesh

import mcas
from mcas.torch import Reader, Writer
from mcas.torch._store import COMMIT, FOLDER

pytestmark = single_process

# Odd sizes make uneven shards; "row" leaves one rank an empty shard; "large" spans pieces.
SHAPES = {"large": (1501, 1499), "cube": (5, 3, 7), "row": (1, 9)}
PLACEMENTS = [Shard(0), Shard(1), Shard(-1), Replicate()]


def whole(seed):
    generator = torch.Generator().manual_seed(seed)
    return {name: torch.rand(shape, generator=generator) for name, shape in SHAPES.items()}


def sharded(seed, placement):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    return {
        name: distribute_tensor(tensor, mesh, [placement], src_data_rank=None)
        for name, tensor in whole(seed).items()
    }


def assert_loads(url, seed, placement):
    def local(state):
        return {name: DTensor.to_local(tensor) for name, tensor in state.items()}

    assert_same(local(load(sharded(99, placement), url)), local(sharded(seed, placement)))


@pytest.fixture
def url(server, pool):
    return f"mcas://{server.address}/{pool.name}/last"


def test_every_sharding_loads_under_every_other(url, pool):
    def work(_):
        for seed, saved_as in enumerate(reversed(PLACEMENTS)):
            save(sharded(seed, saved_as), url)
            for placement in PLACEMENTS:
                assert_loads(url, seed, placement)
        dcp.async_save(sharded(7, Shard(1)), storage_writer=Writer(url)).result()

    assert run_ranks(work) == [0, 0]
    assert_no_leftovers(pool, ranks=2)
    assert_same(load(whole(99), url), whole(7))
    assert run_ranks(lambda _: assert_loads(url, 7, Shard(0)), count=3) == [0, 0, 0]


@pytest.mark.parametrize("victim", [0, 1])
def test_a_killed_rank(url, pool, victim):
    def work(rank):
        planner = Interrupted(lambda: rank == victim and os.kill(os.getpid(), signal.SIGKILL))
        with pytest.raises((RuntimeError, dcp.CheckpointException)):
            save(sharded(2, Shard(0)), url, planner=planner)

    save(whole(1), url)
    keys = len(pool)
    assert run_ranks(work) == [-signal.SIGKILL if rank == victim else 0 for rank in (0, 1)]
    assert len(pool) > keys
    assert_same(load(whole(99), url), whole(1))
    save(whole(3), url)
    assert len(pool) == keys


def test_ranks_never_load_different_saves(url):
    class Late(Reader):
        """Rank 1 looks when the checkpoint that rank 0 found has been replaced."""

        def read_metadata(self):
            if dist.get_rank() == 0:
                found = super().read_metadata()
                save(whole(2), url, no_dist=True)
            dist.barrier()
            return found if dist.get_rank() == 0 else super().read_metadata()

    def work(_):
        with fails_with("the ranks found different checkpoints"):
            dcp.load(sharded(0, Shard(0)), storage_reader=Late(url))
        assert_loads(url, 2, Shard(0))

    save(whole(1), url)
    assert run_ranks(work) == [0, 0]


def test_ranks_that_name_different_paths_commit_nothing(url):
    def work(rank):
        with fails_with("different URLs"):
            save(sharded(2, Shard(0)), url + "-other" * rank)

    save(whole(1), url)
    assert run_ranks(work) == [0, 0]
    assert_same(load(whole(99), url), whole(1))


def has_key(server, key):
    with mcas.connect(server.address) as client, contextlib.suppress(mcas.Unreachable):
        return key in client.open_pool("pool")
    return False


def test_a_spread_pool(tmp_path):
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(mcas.Server(tmp_path / name, durability="process"))
            for name in "abc"
        ]
        addresses = ",".join(server.address for server in servers)
        pool = stack.enter_context(mcas.connect(addresses)).create_pool("pool", 3 * 64 * MIB)
        url = f"mcas://{addresses}/pool/last"

        def work(_):
            for seed in range(6):
                save(sharded(seed, Shard(0)), url)
            assert_loads(url, 5, Shard(1))

        assert pool.info().partitions == 3
        assert run_ranks(work) == [0, 0]
        assert_no_leftovers(pool, ranks=2)

        save(state_of(1), url)
        # Only the shard with the record is sure to be needed: where the data goes is random.
        (record,) = pool.find(prefix=f"last/{FOLDER}/{COMMIT}")
        (keeper,) = (server for server in servers if has_key(server, record))
        with fails_with("Unreachable|Disconnected|Timeout"):
            planner = Interrupted(keeper.kill)
            dcp.save(state_of(2), storage_writer=Writer(url, timeout=3), planner=planner)
        keeper.restart()
        assert_holds(url, 1)
        save(state_of(3), url)
        assert_no_leftovers(pool)

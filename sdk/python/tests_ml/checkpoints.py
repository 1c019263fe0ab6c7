"""What the tests of mcas.torch share."""

import datetime
import functools
import multiprocessing
import os
import tempfile
import warnings

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp

from mcas.torch import Reader, Writer

MIB = 1 << 20
PATIENCE_SECONDS = 120

single_process = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def state_of(seed, mib=5):
    """Return a state whose large tensor takes several pieces, the last of them short."""
    generator = torch.Generator().manual_seed(seed)
    return {
        "large": torch.rand(mib * 256, 1027, generator=generator),
        "layer": {"bias": torch.rand(7, generator=generator)},
        "step": seed,
    }


def save(state, url, **options):
    return dcp.save(state, storage_writer=Writer(url), **options)


def load(state, url, **options):
    dcp.load(state, storage_reader=Reader(url), **options)
    return state


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


def assert_holds(url, seed, mib=5):
    assert_same(load(state_of(999, mib), url), state_of(seed, mib))


def assert_no_leftovers(pool, checkpoints=1, ranks=1):
    keys = [key.decode() for key in pool]
    parts = {key.rpartition("/")[0] for key in keys if "/data/" in key}
    others = [key.rpartition("/")[2] for key in keys if "/data/" not in key]
    assert (len(parts), others) == (checkpoints * ranks, ["{commit}"] * checkpoints)


def fails_with(text):
    return pytest.raises(dcp.CheckpointException, match=text)


class Interrupted(dcp.DefaultSavePlanner):
    """Does something when the save has written every item before the last."""

    def __init__(self, action):
        super().__init__()
        self.action = action

    def resolve_data(self, write_item):
        if write_item is self.plan.items[-1]:
            self.action()
        return super().resolve_data(write_item)


def run_ranks(work, count=2):
    """Run work(rank) in forked processes that gloo joins on loopback. Return their statuses."""
    with tempfile.TemporaryDirectory() as folder:
        start = functools.partial(multiprocessing.get_context("fork").Process, target=_rank)
        ranks = [start(args=(work, rank, count, folder)) for rank in range(count)]
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(PATIENCE_SECONDS)
            rank.kill()
            rank.join()
    return [rank.exitcode for rank in ranks]


def _rank(work, rank, count, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)  # OpenMP's threads did not survive the fork.
    warnings.simplefilter("ignore")
    timeout = datetime.timedelta(seconds=PATIENCE_SECONDS)
    # A file, since a TCPStore would listen on every interface.
    dist.init_process_group(
        "gloo", init_method=f"file://{folder}/store", rank=rank, world_size=count, timeout=timeout
    )
    work(rank)

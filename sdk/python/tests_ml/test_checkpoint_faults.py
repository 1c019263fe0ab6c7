"""Saves and loads that are cut short, or that overlap."""

import contextlib
import itertools
import pickle

import pytest
import torch.distributed.checkpoint as dcp
from checkpoints import (
    MIB,
    Interrupted,
    assert_holds,
    assert_no_leftovers,
    assert_same,
    fails_with,
    load,
    save,
    single_process,
    state_of,
)

import mcas
from mcas.torch import Writer, _store, delete_checkpoint, list_checkpoints, reclaim

pytestmark = single_process


class Died(BaseException):
    """The end of a process, after which it cleans nothing up."""


class Watched:
    """A pool that tells of each call once it is done."""

    def __init__(self, pool, notice):
        self.pool, self.notice = pool, notice

    def __getattr__(self, name):
        def call(*arguments, **options):
            result = getattr(self.pool, name)(*arguments, **options)
            if name.startswith("async_"):
                result.wait()
            self.notice(name.removeprefix("async_"))
            return result

        return call


def save_watched(state, url, pool, notice):
    writer = Writer(url)
    writer._pool = Watched(pool, notice)
    dcp.save(state, storage_writer=writer)


def at_every_moment(action, url, pool):
    """Save state 2 over state 1 again and again, with action at each call in turn.

    After each, yield whether the save succeeded.
    """
    for moment in itertools.count():
        clock = itertools.count()
        save(state_of(1, mib=0), url)

        def notice(name, clock=clock, moment=moment):
            if next(clock) == moment:
                action(name)

        succeeded = False
        with contextlib.suppress(dcp.CheckpointException):
            save_watched(state_of(2, mib=0), url, pool, notice)
            succeeded = True
        if next(clock) <= moment:
            return
        yield succeeded


def step_at(url):
    loaded = load(state_of(99, mib=0), url)
    assert_same(loaded, state_of(loaded["step"], mib=0))
    return loaded["step"]


@pytest.fixture
def url(server, pool):
    return f"mcas://{server.address}/{pool.name}/last"


def test_death_after_any_call_leaves_one_whole_checkpoint(url, pool):
    def die(_):
        raise Died

    steps = []
    for _ in at_every_moment(die, url, pool):
        steps.append(step_at(url))
        reclaim(url)
        assert step_at(url) == steps[-1]
        assert_no_leftovers(pool)
    assert steps == sorted(steps) and set(steps) == {1, 2}


def test_a_whole_save_after_any_call_of_another(url, pool):
    outcomes = set()
    for succeeded in at_every_moment(lambda _: save(state_of(3, mib=0), url), url, pool):
        outcomes.add((succeeded, step_at(url)))
        reclaim(url)
        assert_no_leftovers(pool)
    assert outcomes == {(True, 2), (True, 3), (False, 3)}


def test_reclaim_after_any_call_of_a_save(url, pool):
    outcomes = {(ok, step_at(url)) for ok in at_every_moment(lambda _: reclaim(url), url, pool)}
    assert outcomes == {(True, 2), (False, 1)}


def test_a_lost_reply_to_any_write_does_not_fail_the_save(url, pool):
    def lose_reply(name):
        if name.startswith(("put", "erase", "rename")):
            error = mcas.Disconnected("the reply was lost")
            error.may_have_been_applied = True
            raise error

    outcomes = set()
    for succeeded in at_every_moment(lose_reply, url, pool):
        outcomes.add((succeeded, step_at(url)))
        assert_no_leftovers(pool)
    assert outcomes == {(True, 2)}


def test_an_overtaken_save_says_so_and_leaves_nothing(url, pool):
    with fails_with("another save"):
        save(state_of(1), url, planner=Interrupted(lambda: save(state_of(2), url)))
    assert_holds(url, 2)
    assert_no_leftovers(pool)


def test_copies_of_one_writer_make_different_saves(url, pool):
    pickled = pickle.dumps(Writer(url))  # As for async_save in a process.

    def save_by_copy(seed, **options):
        saved = dcp.save(state_of(seed), storage_writer=pickle.loads(pickled), **options)
        return saved.storage_meta.save_id

    names = save_by_copy(0), save_by_copy(1)
    with fails_with("another save"):
        save_by_copy(2, planner=Interrupted(lambda: reclaim(url)))
    assert_holds(url, 1)
    assert_no_leftovers(pool)
    assert names[0] != names[1]


@pytest.mark.parametrize("same_parts", [False, True])
def test_a_failed_commit_under_the_name_of_the_checkpoint_spares_it(url, pool, same_parts):
    save(state_of(1), url)
    store = _store.Store(pool, "last", url)
    record = store.record()
    with pytest.raises(mcas.KeyNotFound, match="lost its data"):
        store.commit(record.save, record.parts if same_parts else ["swept"], b"", overwrite=True)
    assert_holds(url, 1)


@pytest.mark.parametrize(
    ("record", "cause"), [(b"rubbish", "is damaged"), (b'{"format": 2}', "has format 2")]
)
def test_an_unreadable_record_is_skipped_and_its_data_kept(url, pool, record, cause):
    for step in range(3):
        save(state_of(step, mib=0), f"{url}/{step}")
    pool.put("last/1/.dcp/{commit}", record)
    pool.put_many({"last/1/.dcp/open/part": b"", "last/1/.dcp/{commit}.save": record})
    kept = dict(pool)
    pool.put("last/2/.dcp/data/leftover/0.0", b"")
    with pytest.warns(RuntimeWarning, match=f"skipped {url}/1: .*{cause}"):
        assert list_checkpoints(url) == [f"{url}/0", f"{url}/2"]
    with pytest.warns(RuntimeWarning, match=f"skipped {url}/1: .*{cause}"):
        reclaim(url)
    assert dict(pool) == kept


def test_a_full_pool(url, pool):
    save(state_of(1), url)
    used = pool.info().used
    with fails_with("PoolFull"):
        save(state_of(2, mib=62), url)
    assert pool.info().used == used
    assert_holds(url, 1)
    for seed in range(4):  # Two fit, and three would not.
        save(state_of(seed, mib=22), url)
    assert_holds(url, 3, mib=22)


def test_a_killed_server(own_server):
    url = f"mcas://{own_server.address}/pool/last"
    pool = mcas.connect(own_server.address).create_pool("pool", 32 * MIB)
    save(state_of(1), url)
    writer = Writer(url, timeout=3)
    with fails_with("Unreachable|Disconnected|Timeout"):
        dcp.save(state_of(2), storage_writer=writer, planner=Interrupted(own_server.kill))
    own_server.restart()
    assert_holds(url, 1)
    assert pool.info().used > 10 * MIB

    def crash():
        assert pool.info().used < 15 * MIB, "the leftovers go before the next save needs room"
        own_server.kill()
        own_server.restart()

    save(state_of(3), url, planner=Interrupted(crash))
    assert_holds(url, 3)
    assert_no_leftovers(pool)


def test_an_unfinished_save_is_not_listed_and_can_be_reclaimed(url, pool):
    def die():
        raise Died

    save(state_of(1), f"{url}/1")
    with fails_with("Died"):
        save(state_of(2), f"{url}/2", planner=Interrupted(die))
    assert list_checkpoints(url) == [f"{url}/1"]
    reclaim(url)
    assert_no_leftovers(pool)
    assert_holds(f"{url}/1", 1)


@pytest.mark.parametrize("what", ["replaced", "deleted"])
def test_a_checkpoint_that_goes_during_a_load(url, what):
    class Overtaken(dcp.DefaultLoadPlanner):
        def commit_tensor(self, read_item, tensor):
            save(state_of(2), url) if what == "replaced" else delete_checkpoint(url)

    save(state_of(1), url)
    with fails_with(f"was {what} during the load"):
        load(state_of(0), url, planner=Overtaken())

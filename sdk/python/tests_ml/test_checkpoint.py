"""Saving and loading in one process."""

import pickle
import random

import pytest
import torch
import torch.distributed.checkpoint as dcp
from checkpoints import (
    MIB,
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
from mcas.torch import (
    Reader,
    Writer,
    _batches,
    _memory,
    _store,
    _url,
    delete_checkpoint,
    list_checkpoints,
)

pytestmark = single_process


@pytest.fixture
def url(server, pool):
    return f"mcas://{server.address}/{pool.name}/run/last"


def test_a_model_and_its_optimizer_resume(url, monkeypatch):
    def trained(seed):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.Conv2d(2, 4, 3), torch.nn.BatchNorm2d(4))
        model.to(memory_format=torch.channels_last)
        optimizer = torch.optim.Adam(model.parameters(), lr=1 / seed)
        for weight in model.parameters():
            weight.grad = torch.rand_like(weight)
        optimizer.step()
        return {"model": model, "optimizer": optimizer}

    def only_for_other_objects(value, *arguments):
        assert not isinstance(value, torch.Tensor)
        torch_save(value, *arguments)

    torch_save = torch.save
    monkeypatch.setattr(torch, "save", only_for_other_objects)
    saved = trained(1)
    save(saved, url)
    loaded = load(trained(2), url)
    for name in saved:
        assert_same(loaded[name].state_dict(), saved[name].state_dict())


def test_every_type_and_layout_keeps_its_bits(url):
    def bits(tensor):
        return (
            torch.empty(tensor.shape, dtype=tensor.dtype).copy_(tensor).flatten().view(torch.uint8)
        )

    names = "bool uint8 int16 uint32 int64 float16 bfloat16 float64 complex64 float8_e4m3fn"
    state = {"conj": torch.tensor([1 + 2j]).conj(), "neg": torch.tensor([1 + 2j]).conj().imag}
    for name in names.split():
        dtype = getattr(torch, name)
        raw = torch.tensor(
            list(random.Random(0).randbytes(120 * dtype.itemsize)), dtype=torch.uint8
        )
        cube = (raw > 127 if dtype == torch.bool else raw.view(dtype)).reshape(4, 5, 6)
        layouts = [cube, cube[1], cube.permute(2, 0, 1), cube[1:, ::2], cube[0, 0].expand(3, 6)]
        state |= {f"{name}{n}": t for n, t in enumerate([*layouts, cube[1, 2, 3], cube[:, :0]])}
    save(state, url)
    dense = {name: torch.zeros(t.shape, dtype=t.dtype) for name, t in state.items()}
    spaced = {name: torch.zeros(*t.shape, 2, dtype=t.dtype)[..., 1] for name, t in state.items()}
    for loaded in (load(dense, url), load(spaced, url)):
        for name, tensor in state.items():
            assert torch.equal(bits(loaded[name]), bits(tensor)), name


def test_a_load_converts_types_and_takes_a_subset(url):
    save(state_of(1), url)
    loaded = load({"large": torch.empty_like(state_of(1)["large"], dtype=torch.bfloat16)}, url)
    assert_same(loaded, {"large": state_of(1)["large"].bfloat16()})


def test_objects_of_several_pieces_and_an_empty_state(url, pool):
    blob = random.Random(0).randbytes(5 * MIB)
    save({"blob": blob}, url)
    assert load({"blob": b""}, url) == {"blob": blob}
    save({}, url)
    assert load({}, url) == {}
    assert_no_leftovers(pool, ranks=0)


def test_dense_tensors_are_not_copied_and_stay_resizable(url, monkeypatch):
    lent, lend = [], _memory.lend
    monkeypatch.setattr(_memory, "lend", lambda t, *r: lent.append(t.data_ptr()) or lend(t, *r))
    saved, loaded = torch.ones(2 * MIB), torch.zeros(2 * MIB)
    save({"t": saved}, url)
    version = loaded._version
    load({"t": loaded}, url)
    assert set(lent) == {saved.data_ptr(), loaded.data_ptr()}
    assert loaded.all() and loaded._version > version
    for tensor in (saved, loaded):
        tensor.untyped_storage().resize_(0)
    with fails_with("storage has been freed"):
        save({"t": saved}, url)


def test_batches_may_end_anywhere(url, monkeypatch):
    monkeypatch.setattr(_batches, "MOST_PIECES", 2)
    state = {str(n): torch.rand(n * 300, 1000).T for n in range(5)}
    save(state, url)
    assert_same(load({name: torch.zeros_like(t) for name, t in state.items()}, url), state)


def test_tied_weights_are_stored_once(url, pool):
    weight, one = torch.rand(2 * MIB), torch.zeros(2 * MIB)
    save({"a": weight, "b": weight, "c": -weight}, url)
    assert pool.info().used < 3 * weight.nbytes
    apart = load({"a": torch.zeros(2 * MIB), "b": torch.zeros(2 * MIB)}, url)
    assert_same(apart, {"a": weight, "b": weight})
    assert_same(load({"a": one, "b": one}, url)["a"], weight)
    assert_same(load({"a": one, "c": one}, url)["a"], -weight)


def test_planners_may_reuse_one_buffer(url):
    scratch = torch.empty(100)

    class Saving(dcp.DefaultSavePlanner):
        def transform_object(self, write_item, tensor):
            return scratch.copy_(tensor)

    class Loading(dcp.DefaultLoadPlanner):
        def resolve_tensor(self, read_item):
            return scratch

        def commit_tensor(self, read_item, tensor):
            self.lookup_tensor(read_item.dest_index).copy_(tensor)

    state = {name: torch.rand(100) for name in "abc"}
    save(state, url, planner=Saving())
    assert_same(load({name: torch.zeros(100) for name in "abc"}, url, planner=Loading()), state)


def test_one_writer_serves_many_saves_with_cached_plans(url, pool):
    class Caching(dcp.DefaultSavePlanner):
        """The cache is kept under the name of the class."""

    writer, reader, planner = Writer(), Reader(), Caching(enable_plan_caching=True)
    for seed, path in enumerate("abaa"):
        place = f"{url}/{path}"
        dcp.save(state_of(seed), checkpoint_id=place, storage_writer=writer, planner=planner)
        dcp.load(loaded := state_of(99), checkpoint_id=place, storage_reader=reader)
        assert_same(loaded, state_of(seed))
        writer = pickle.loads(pickle.dumps(writer))  # As for async_save in a process.
    assert_no_leftovers(pool, checkpoints=2)


def test_async_save_stores_the_state_as_it_was(url):
    state = state_of(1)
    saving = dcp.async_save(state, checkpoint_id=url, storage_writer=Writer())
    state["large"].zero_()
    saving.result()
    assert_holds(url, 1)


def test_listing_and_deleting(url, pool):
    top = url.removesuffix("/run/last")
    urls = [f"{top}/run/9", f"{top}/run/10", f"{top}/run", f"{top}/runner", top]
    for seed, place in enumerate(urls):
        save(state_of(seed, mib=1), place)
    assert list_checkpoints(top) == urls
    assert list_checkpoints(f"{top}/run/") == urls[:3]
    assert [delete_checkpoint(urls[2]), delete_checkpoint(urls[2])] == [True, False]
    assert_holds(urls[1], 1, mib=1)
    for place in list_checkpoints(top):
        delete_checkpoint(place)
    assert len(pool) == 0


def test_refusals_name_their_cause_and_keep_the_checkpoint(url, pool, client):
    class Shrinking(dcp.DefaultLoadPlanner):
        def transform_tensor(self, read_item, tensor):
            return tensor[1:]

    with fails_with("there is no checkpoint at mcas://"):
        load(state_of(0), url)
    save(state_of(1), url)
    with fails_with("exists, and overwrite is False"):
        dcp.save(state_of(2), storage_writer=Writer(url, overwrite=False))
    with fails_with("'bad' is sparse"):
        save(state_of(2) | {"bad": torch.eye(2).to_sparse()}, url)
    with fails_with("give a checkpoint_id"):
        dcp.save(state_of(2), storage_writer=Writer())
    with fails_with("PoolNotFound"):
        save(state_of(2), url.replace(pool.name, "absent"))
    with pytest.raises(mcas.NotSupported, match="use_collectives"):
        save(state_of(2), url, use_collectives=False)
    with fails_with("Size mismatch"):
        load({"large": torch.empty(3)}, url)
    with fails_with("'large': cannot read"):
        load(state_of(2), url, planner=Shrinking())
    client.create_pool("cache-for-checkpoints", 32 * MIB, evict=True)
    with fails_with("is a cache pool"):
        save(state_of(2), url.replace(pool.name, "cache-for-checkpoints"))
    assert_holds(url, 1)
    assert_no_leftovers(pool)


@pytest.mark.parametrize("value", [None, b"short", bytes(5 * MIB)], ids=["gone", "short", "long"])
def test_a_damaged_checkpoint_is_reported_and_can_be_deleted(url, pool, value):
    save(state_of(1), url)
    key = next(pool.find(prefix="run/last/.dcp/data/"))
    pool.erase(key) if value is None else pool.put(key, value)
    with fails_with("has been erased or changed"):
        load(state_of(2), url)
    pool.put("run/last/.dcp/{commit}", "rubbish")
    with fails_with("record of the checkpoint .* is damaged"):
        save(state_of(2), url)
    assert delete_checkpoint(url) and len(pool) == 0


@pytest.mark.parametrize(
    "text", ["/a/b", "mcas://h:1", "mcas:///p/a", "s3://h/p", "mcas://h/p/{a}", "mcas://h/p/.dcp/a"]
)
def test_a_bad_url_is_refused_at_once(text):
    assert not Reader.validate_checkpoint_id(text)
    with pytest.raises(mcas.Invalid):
        Writer(text)


def test_fuzzed_urls_and_records_parse_or_are_refused():
    chance = random.Random(0)
    record = _store.Record("s", 1, ["p"], b"\n\x80")
    assert _store.decode(record.encode(), "") == record

    def mutated(text):
        letters = list(text)
        for _ in range(chance.randint(1, 4)):
            letters[chance.randrange(len(letters))] = chance.choice(["", *'/{}[]":,.2e\n\xff'])
        return "".join(letters)

    refusals = set()
    for _ in range(5000):
        try:
            parsed = _url.parse(mutated("mcas://a:1,b:2/pool/run/.dcp2/x"))
            assert _url.parse(str(parsed)) == parsed
        except mcas.Error as error:
            refusals.add(type(error))
        try:
            found = _store.decode(mutated(record.encode().decode("latin1")).encode("latin1"), "")
            assert _store.decode(found.encode(), "") == found
        except mcas.Error as error:
            refusals.add(type(error))
    assert refusals == {mcas.Invalid, mcas.Corrupt, mcas.VersionMismatch}

"""Listing, moving and removing, on a plain and a spread pool."""

import errno
import random

import fsspec
import pytest

import mcas


@pytest.fixture
def fs(server):
    return fsspec.filesystem("mcas", address=server.address)


@pytest.fixture(scope="module", params=[0, 3], ids=["plain", "spread"])
def shared_pool(request, server):
    with mcas.connect(server.address) as client:
        yield client.create_pool(f"tree-{request.param}", 32 << 20, partitions=request.param)


@pytest.fixture
def pool(shared_pool):
    shared_pool.clear()
    return shared_pool


@pytest.fixture
def top(pool):
    return pool.name


def fill(pool, *keys):
    pool.put_many({key: key for key in keys})


def contents(pool):
    return {key.decode(): value.decode() for key, value in pool.items()}


def test_keys_make_a_tree(fs, pool, top):
    fill(pool, "a.txt", "a/b", "a/c/d", "a0")
    assert top in fs.ls("", detail=False)
    assert [(e["name"], e["type"], e["size"]) for e in fs.ls(top)] == [
        (f"{top}/a", "directory", 0),
        (f"{top}/a.txt", "file", 5),
        (f"{top}/a0", "file", 2),
    ]
    assert fs.ls(f"{top}/a0", detail=False) == [f"{top}/a0"]
    assert fs.glob(f"{top}/**/d") == [f"{top}/a/c/d"]
    assert fs.find(f"{top}/a", maxdepth=1, withdirs=True) == [
        f"{top}/{key}" for key in ("a", "a/b", "a/c")
    ]
    assert fs.du(f"{top}/a") == 8
    for missing in (f"{top}/a/x", "no-pool", "no-pool/a"):
        assert not fs.exists(missing) and fs.find(missing) == []
        for call in (fs.ls, fs.info, fs.rmdir):
            with pytest.raises(FileNotFoundError):
                call(missing)
    for call in (fs.open, fs.cat_file, fs.rm, fs.modified):
        for directory in (top, f"{top}/a"):
            with pytest.raises(IsADirectoryError):
                call(directory)


def test_a_listing_passes_over_large_directories(fs, pool, top):
    fill(pool, "b!", "b0", "c", *(f"{folder}/{n}" for folder in "ab" for n in range(1500)))
    assert fs.ls(top, detail=False) == [f"{top}/{name}" for name in ("a", "b", "b!", "b0", "c")]
    assert len(fs.find(top)) == 3003


def test_any_key_can_be_listed_and_read_by_its_url(fs, pool, top):
    rng, pieces = random.Random(0), [b"/", b"/", b"a", b".", b"\xff", b"\0", b" ", b"?", b"#%2F"]
    keys = {b"".join(rng.choices(pieces, k=rng.randint(1, 6))) for _ in range(300)}
    fill(pool, *keys)
    files = fs.find(top)
    assert {fs.cat_file(fs.unstrip_protocol(file)) for file in files} == {
        key for key in keys if not key.endswith(b"/")
    }
    listed, directories = set(), [top]
    while directories:
        for entry in fs.ls(directory := directories.pop()):
            if entry["type"] == "file":
                listed.add(entry["name"])
            else:
                assert len(entry["name"]) > len(directory)
                directories.append(entry["name"])
    assert listed == set(files)
    fs.rm(top, recursive=True)
    assert len(pool) == 0 and fs.isdir(top)


def test_empty_directories(fs, pool, top):
    fs.mkdir(f"{top}/a/b")
    assert fs.isdir(f"{top}/a") and fs.ls(f"{top}/a/b") == []
    fill(pool, "file")
    for call, path, number in [
        (fs.mkdir, "a/b", errno.EEXIST),
        (lambda path: fs.makedirs(path, exist_ok=True), "file", errno.EEXIST),
        (fs.mkdir, "file/a", errno.ENOTDIR),
        (lambda path: fs.mkdir(path, create_parents=False), "x/y", errno.ENOENT),
        (fs.rmdir, "a", errno.ENOTEMPTY),
        (fs.rmdir, "file", errno.ENOTDIR),
    ]:
        with pytest.raises(OSError) as caught:
            call(f"{top}/{path}")
        assert caught.value.errno == number, path
    fs.rmdir(f"{top}/a/b")
    assert list(pool) == [b"file"]


def test_removal_takes_only_what_was_named(fs, pool, top):
    fill(pool, "a/b", "a/c/d", "a.txt", "e/f/g", "e/h", "i/j/k", "i/l")
    fs.rm(f"{top}/a", recursive=True)
    fs.rm(f"{top}/e/**", recursive=True)
    fs.rm(f"{top}/i", recursive=True, maxdepth=1)
    for recursive in (False, True):
        with pytest.raises(FileNotFoundError):
            fs.rm(f"{top}/a", recursive=recursive)
    with pytest.raises(PermissionError):
        fs.rm("/", recursive=True)
    assert list(pool) == [b"a.txt", b"i/j/k"]


def test_a_file_moves_to_any_name(fs, pool, top):
    fill(pool, "0", "7")
    for number in range(20):  # Some of these cross partitions.
        fs.mv(f"{top}/{number}", f"{top}/{number + 1}")
    assert contents(pool) == {"20": "0"}
    with pytest.raises(FileNotFoundError):
        fs.mv(f"{top}/0", f"{top}/20")


def test_a_move_within_a_partition_is_one_rename(fs, client, pool, top):
    fill(pool, "{run}/new")
    before = client.statistics()["op_rename_count"]
    fs.mv(f"{top}/{{run}}/new", f"{top}/{{run}}/latest")
    assert client.statistics()["op_rename_count"] == before + 1
    assert contents(pool) == {"{run}/latest": "{run}/new"}


@pytest.mark.parametrize(
    ("source", "target", "moved"),
    [
        ("a", "n", {"n/x": "a/x", "n/a/x": "a/a/x"}),
        ("a", "d", {"d/a/x": "a/x", "d/a/a/x": "a/a/x"}),
        ("a/", "", {"x": "a/x", "a/x": "a/a/x"}),
        ("a/x", "d", {"d/x": "a/x", "a/a/x": "a/a/x"}),
        ("a/*", "n/", {"n/x": "a/x", "a/a/x": "a/a/x"}),
        ("a", "a/", {"a/x": "a/x", "a/a/x": "a/a/x"}),
        ("a", "", {"a/x": "a/x", "a/a/x": "a/a/x"}),
        ("a/x", "a", {"a/x": "a/x", "a/a/x": "a/a/x"}),
    ],
)
def test_where_moves_go(fs, pool, top, source, target, moved):
    fill(pool, "a/x", "a/a/x", "d/y")
    fs.mv(f"{top}/{source}", f"{top}/{target}")
    assert contents(pool) == {"d/y": "d/y", **moved}


def test_a_move_that_would_lose_a_file_changes_nothing(fs, pool, top):
    fill(pool, "a/x", "b/x")
    with pytest.raises(OSError, match="into itself"):
        fs.mv(f"{top}/a", f"{top}/a/b")
    with pytest.raises(FileExistsError, match="same name"):
        fs.mv([f"{top}/a/x", f"{top}/b/x"], f"{top}/c/")
    with pytest.raises(IsADirectoryError):
        fs.mv([f"{top}/a"], [f"{top}/c"])
    with pytest.raises(FileNotFoundError, match="no such pool"):
        fs.mv(f"{top}/a/x", "no-pool/x")
    assert contents(pool) == {"a/x": "a/x", "b/x": "b/x"}


@pytest.mark.parametrize("verb", ["mv", "cp"])
def test_no_source_is_overwritten_before_its_turn(fs, pool, top, verb):
    fill(pool, "logs/a", "logs/old/a")
    before, transfer = contents(pool), getattr(fs, verb)
    new, old, older = (f"{top}/logs/{name}" for name in ("a", "old/a", "older"))
    with pytest.raises(OSError, match="would overwrite it"):
        transfer(f"{top}/logs/*", f"{top}/logs/old/", recursive=True)
    for targets in ([old, older], [old, new]):
        with pytest.raises(OSError, match="would overwrite it"):
            transfer([new, old], targets)
    with pytest.raises(FileExistsError, match="same name"):
        fs.mv([new, old], [older, older])
    assert contents(pool) == before
    transfer([old, new], [older, old])
    assert fs.cat([old, older]) == {old: b"logs/a", older: b"logs/old/a"}


def test_a_tree_is_copied_upwards_over_itself(fs, pool, top):
    fill(pool, "a/x", "a/a/x")
    fs.cp(f"{top}/a/", f"{top}/", recursive=True)
    assert (pool.get("x"), pool.get("a/x")) == (b"a/x", b"a/a/x")


def test_a_tree_moves_to_another_pool_with_its_empty_directories(fs, client, name, pool, top):
    fill(pool, "a/x")
    fs.mkdir(f"{top}/a/empty")
    with client.create_pool(name, 1) as other:
        fs.mv(f"{top}/a", f"{name}/b")
        assert (contents(pool), contents(other)) == ({}, {"b/empty/": "", "b/x": "a/x"})


def test_a_mapper(fs, pool, top):
    mapper = fsspec.get_mapper(fs.unstrip_protocol(f"{top}/array"))
    mapper.update({"meta": b"{}", "c/0": b"chunk"})
    del mapper["meta"]
    assert dict(mapper) == {"c/0": b"chunk"} and "c" not in mapper
    mapper.clear()
    assert not mapper

"""Reading and writing one file."""

import asyncio
import contextlib
import errno
import gzip
import io
import pickle
import random
import signal
import subprocess
import sys
import tempfile
import textwrap
import threading
import zlib

import fsspec
import pytest

from mcas.fsspec import _filesystem, _spool, _store

MIB = 1 << 20
LARGE = random.Random(0).randbytes(3 * MIB + 17)


@pytest.fixture(params=["shm", "tcp"])
def transport(request):
    return request.param


@pytest.fixture
def fs(server):
    return fsspec.filesystem("mcas", address=server.address)


@pytest.fixture
def path(pool):
    return f"{pool.name}/file"


@pytest.fixture
def url(fs, path):
    return fs.unstrip_protocol(path)


@pytest.fixture
def low_limits(monkeypatch):
    """Sends small files down the paths of huge ones."""
    monkeypatch.setattr(_spool, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(_spool, "_BUFFER_BYTES", 1000)
    monkeypatch.setattr(_filesystem, "MEMORY_BYTES", 5000)
    monkeypatch.setattr(_store, "BYTES_PER_TIMEOUT", 5000)


def run(script, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(script), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, check=False)


def test_a_file_is_a_value(fs, pool, url):
    pool.put("a/b", b"from put")
    assert fs.cat(f"{pool.name}/a/b") == b"from put"
    with fsspec.open(url, "wb") as file:
        file.write(LARGE)
    assert dict(pool) == {b"a/b": b"from put", b"file": LARGE}
    info = fs.info(url)
    assert (info["size"], info["crc32"]) == (len(LARGE), zlib.crc32(LARGE))
    assert fs.modified(url).timestamp() == pytest.approx(pool.stat("file").written_ns / 1e9, abs=1)


@pytest.mark.parametrize("content", [b"", b"0123456789", LARGE], ids=len)
def test_ranges_are_slices(server, transport, pool, path, content):
    fs = fsspec.filesystem("mcas", address=f"{transport}://{server.address}")
    fs.pipe(path, content)
    bounds = [None, 0, 3, -3, len(content), len(content) + 5, -len(content) - 5]
    for start in bounds:
        for end in bounds:
            assert fs.cat_file(path, start, end) == content[start:end], (start, end)


@pytest.mark.parametrize("cache_type", ["readahead", "none", "bytes", "blockcache"])
@pytest.mark.parametrize("size", [0, 5000, len(LARGE)])
def test_reads_match_those_of_a_local_file(fs, path, size, cache_type):
    fs.pipe(path, LARGE[:size])
    rng, model = random.Random(size), io.BytesIO(LARGE[:size])
    with fs.open(path, cache_type=cache_type, block_size=64 << 10) as file:
        for _ in range(200):
            count = rng.choice([0, 1, 100, 70_000, 300_000, -1])
            match rng.randrange(4):
                case 0:
                    position = rng.randrange(size + 10)
                    assert file.seek(position) == model.seek(position)
                case 1:
                    assert file.read(count) == model.read(count)
                case 2:
                    assert file.readline(count) == model.readline(count)
                case 3:
                    ours, theirs = bytearray(abs(count)), bytearray(abs(count))
                    assert (file.readinto(ours), ours) == (model.readinto(theirs), theirs)
            assert file.tell() == model.tell()
    with pytest.raises(ValueError, match="closed"):
        file.read(MIB)


def test_a_ranged_read_moves_only_its_range(fs, client, path):
    fs.pipe(path, LARGE)
    before = client.statistics()
    with fs.open(path, block_size=4096) as file:
        file.seek(2 * MIB)
        assert file.read(10) == LARGE[2 * MIB :][:10]
    grown = {name: count - before[name] for name, count in client.statistics().items()}
    assert grown["op_get_direct_offset_count"] == 1
    assert grown["op_get_count"] == grown["op_get_direct_count"] == 0


@pytest.mark.parametrize("replacement", [LARGE[::-1], b"short", LARGE * 2, None], ids=type)
@pytest.mark.parametrize("start", [0, 2 * MIB])
def test_a_reader_never_mixes_two_versions(fs, path, replacement, start):
    fs.pipe(path, LARGE)
    with fs.open(path) as file:
        file.seek(start)
        fs.rm(path) if replacement is None else fs.pipe(path, replacement)
        with pytest.raises(OSError, match="changed or removed") as caught:
            file.read()
    assert caught.value.errno == errno.ESTALE


def test_a_pickled_reader_keeps_to_its_version(fs, path):
    fs.pipe(path, b"old")
    with fs.open(path) as file:
        file.read(1)
        pickled = pickle.dumps(file)
    assert pickle.loads(pickled).read() == b"ld"
    fs.pipe(path, b"new")
    with pytest.raises(OSError, match="changed or removed"):
        pickle.loads(pickled).read()


def test_a_small_open_file_outlasts_its_replacement(fs, path):
    fs.pipe(path, b"old")
    with fs.open(path) as file:
        fs.pipe(path, b"newer")
        assert file.read() == b"old"


def test_cat_file_follows_a_rewrite(fs, pool, path, monkeypatch):
    pool.put("file", b"old tail")
    read, rewrites = _filesystem.Version.read, [b"the new end"]

    def read_after_a_rewrite(*arguments):
        if rewrites:
            pool.put("file", rewrites.pop())
        return read(*arguments)

    monkeypatch.setattr(_filesystem.Version, "read", read_after_a_rewrite)
    assert fs.cat_file(path, -3) == b"end"


@pytest.mark.parametrize("seed", range(10))
def test_writes_match_those_to_a_local_file(fs, path, low_limits, seed):
    rng, model = random.Random(seed), io.BytesIO()
    with fs.open(path, "wb") as file:
        for _ in range(rng.choice([3, 100])):
            if rng.random() < 0.2:
                position = rng.randrange(len(model.getvalue()) + 50)
                assert file.seek(position) == model.seek(position)
            data = rng.randbytes(rng.choice([0, 1, 50, 999, 3000]))
            assert (file.write(data), file.tell()) == (model.write(data), model.tell())
            assert not fs.exists(path)
    assert fs.cat(path) == model.getvalue()


def test_append_and_text_and_compression(fs, path):
    for line in ("één\n", "two\n"):
        with fs.open(path, "a", encoding="utf-8") as file:
            file.write(line)
    with fs.open(path, "r", encoding="utf-8") as file:
        assert list(file) == ["één\n", "two\n"]
    with fs.open(path, "wb", compression="gzip") as file:
        file.write(b"packed")
    assert gzip.decompress(fs.cat(path)) == b"packed"
    with pytest.raises(NotImplementedError, match="r, w, x or a"):
        fs.open(path, "r+b")


def test_of_two_exclusive_writers_the_first_to_close_wins(fs, path):
    first, second = fs.open(path, "xb"), fs.open(path, "xb")
    first.write(b"first")
    second.write(b"second")
    second.close()
    with pytest.raises(FileExistsError):
        first.close()
    assert fs.cat(path) == b"second"


@pytest.mark.parametrize("compression", [None, "gzip"])
@pytest.mark.parametrize("mode", ["wb", "wt", "ab"])
@pytest.mark.parametrize("by_url", [False, True])
def test_a_with_block_that_fails_stores_nothing(fs, pool, url, by_url, mode, compression):
    pool.put("file", b"old")
    opener = fsspec.open if by_url else fs.open
    with pytest.raises(KeyboardInterrupt), opener(url, mode, compression=compression) as file:
        file.write("half" if mode == "wt" else b"half")
        raise KeyboardInterrupt
    del file
    assert dict(pool) == {b"file": b"old"}


@pytest.mark.parametrize("compression", [None, "gzip", "zip"])
@pytest.mark.parametrize("mode", ["wb", "wt"])
@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_dropped_file_is_not_stored(fs, pool, path, in_transaction, mode, compression):
    def fail():
        file = fs.open(path, mode, compression=compression)
        file.write("half" if mode == "wt" else b"half")
        raise KeyError

    pool.put("file", b"old")
    with (
        pytest.warns(RuntimeWarning, match=f"not stored, because .*: {path}") as warned,
        fs.transaction if in_transaction else contextlib.nullcontext(),
        contextlib.suppress(KeyError),
    ):
        fail()
    assert (dict(pool), len(warned)) == ({b"file": b"old"}, 1)


@pytest.mark.parametrize("mode", ["wb", "wt"])
def test_a_dropped_file_from_a_url_is_not_stored(pool, url, mode):
    with pytest.warns(RuntimeWarning, match="dropped without being closed"):
        fsspec.open(url, mode).open()
    assert len(pool) == 0


@pytest.mark.parametrize("compression", [*filter(None, fsspec.available_compressions()), "infer"])
@pytest.mark.parametrize("mode", ["xb", "xt"])
def test_closing_a_compressor_stores_the_file_or_raises(fs, path, mode, compression):
    path += ".gz"
    first, second = (fs.open(path, mode, compression=compression) for _ in range(2))
    with first:
        assert first.write("first" if mode == "xt" else b"first") == 5
    first.close()
    with pytest.raises(FileExistsError):
        second.close()
    with fs.open(path, compression=compression) as file:
        assert file.read() == b"first" != fs.cat(path)


def test_a_compressor_that_fails_stores_nothing(fs, pool, path, low_limits, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(ValueError, match="not supported"):
        fs.open(path, "wb", compression="unknown")
    for size in (6000, MIB):  # The first fails only at close.
        with pytest.raises(OSError, match="TMPDIR"), fs.open(path, "wb", compression="bz2") as file:
            file.write(LARGE[:size])
    assert len(pool) == 0


@pytest.mark.parametrize("error", [None, KeyError, asyncio.CancelledError])
@pytest.mark.parametrize("mode", ["wb", "wt"])
def test_an_async_with_block_stores_only_if_it_succeeds(pool, url, mode, error):
    async def write():
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(fsspec.open(url, mode)).write("new" if mode == "wt" else b"new")
            stack.push_async_callback(asyncio.sleep, 0)
            if error:
                raise error

    pool.put("file", b"old")
    with pytest.raises(error) if error else contextlib.nullcontext():
        asyncio.run(write())
    assert pool.get("file") == (b"old" if error else b"new")


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_a_failed_callback_of_an_exit_stack_stores_nothing(fs, pool, path, compression):
    with pytest.raises(KeyError), contextlib.ExitStack() as stack:
        stack.enter_context(fs.open(path, "wb", compression=compression)).write(b"half")
        stack.callback({}.pop, "trailer")
    assert len(pool) == 0


def test_a_with_block_that_is_over_does_not_discard_a_file(fs, pool, path):
    def fail_twice():
        with contextlib.ExitStack() as stack:
            stack.callback({}.pop, "second")
            raise ValueError

    file = fs.open(path, "wb")
    try:
        fail_twice()
    except KeyError:
        file.close()
    assert dict(pool) == {b"file": b""}


def test_a_file_closed_or_written_while_handling_an_error_is_stored(fs, pool, path):
    file = fs.open(path, "wb")
    try:
        file.write(b"all")
        raise StopIteration
    except StopIteration:
        file.close()

    class Reporter:
        def __enter__(self):
            pass

        def __exit__(self, *_):
            fs.write_text(f"{pool.name}/report", "failed")

    with pytest.raises(KeyError), Reporter():
        raise KeyError
    assert dict(pool) == {b"file": b"all", b"report": b"failed"}


def test_a_transaction_stores_at_its_end_or_never(fs, pool, url):
    with pytest.raises(KeyError), fs.transaction:
        fs.pipe(url, b"never")
        raise KeyError
    with fs.transaction:
        with fsspec.open(url, "wb") as file:
            file.write(b"late")
        assert len(pool) == 0
    assert dict(pool) == {b"file": b"late"}


def test_a_full_pool_keeps_the_old_file(fs, pool, path):
    pool.put("file", b"old")
    with pytest.raises(OSError) as caught, fs.open(path, "wb") as file:
        file.write(bytes(65 * MIB))
    assert caught.value.errno == errno.ENOSPC
    assert dict(pool) == {b"file": b"old"}


def test_a_failed_write_discards_the_file(fs, pool, path, low_limits, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with fs.open(path, "wb") as file:
        file.write(b"start")
        with pytest.raises(OSError, match="TMPDIR"):
            file.write(LARGE)
    assert len(pool) == 0


@pytest.mark.parametrize("size", [0, 100, len(LARGE)])
def test_a_local_file_goes_there_and_back(fs, path, low_limits, tmp_path, size):
    (tmp_path / "up").write_bytes(LARGE[:size])
    fs.put_file(tmp_path / "up", path)
    with pytest.raises(FileExistsError):
        fs.put_file(tmp_path / "up", path, mode="create")
    fs.get_file(path, str(tmp_path / "down"))
    assert (tmp_path / "down").read_bytes() == LARGE[:size]


@pytest.mark.parametrize("ending", ["os.kill(os.getpid(), 9)", "raise KeyError"])
def test_a_writer_that_dies_leaves_nothing_anywhere(pool, url, tmp_path, ending):
    pool.put("file", b"old")
    used = pool.info().used
    script = f"""
        import fsspec, os, sys, tempfile
        tempfile.tempdir = sys.argv[2]
        file = fsspec.open(sys.argv[1], "wb").open()
        file.write(bytes(65 << 20 if {"kill" in ending} else 10))
        {ending}
    """
    result = run(script, url, tmp_path)
    if "kill" in ending:
        assert result.returncode == -signal.SIGKILL
    else:
        assert "not stored, because still open" in result.stderr
    assert (dict(pool), pool.info().used) == ({b"file": b"old"}, used)
    assert not list(tmp_path.iterdir())


def test_a_large_file_takes_bounded_memory_and_is_safe_from_a_forked_child(server, client, name):
    script = """
        import fsspec, os, re, sys
        def anonymous():
            return int(re.search(r"RssAnon:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
        with fsspec.open(sys.argv[1], "wb") as file:
            before, most = anonymous(), 0
            for number in range(160):
                file.write(bytes([number]) * (1 << 20))
                most = max(most, anonymous())
            file.write(b"end")
            if os.fork() == 0:
                try:
                    file.write(b"child")
                except OSError as error:
                    print(error.strerror)
                file.close()
                sys.exit()
            os.wait()
            assert not fsspec.url_to_fs(sys.argv[1])[0].exists(sys.argv[1])
        assert most - before < 100 << 20, most - before
    """
    with client.create_pool(name, 192 * MIB) as pool:
        result = run(script, f"mcas://{server.address}/{name}/file")
        assert result.returncode == 0, result.stderr
        assert result.stdout == "only the process that opened it can write it\n"
        crc = 0
        for number in range(160):
            crc = zlib.crc32(bytes([number]) * MIB, crc)
        assert pool.stat("file").crc32 == zlib.crc32(b"end", crc)


def test_a_reader_beside_writers_sees_only_whole_files(fs, path):
    versions = [bytes([number]) * (100_000 + number) for number in range(3)]
    fs.pipe(path, versions[0])

    def rewrite(content):
        for _ in range(30):
            with fs.open(path, "wb") as file:
                file.write(content[:50_000])
                file.write(content[50_000:])

    writers = [threading.Thread(target=rewrite, args=(content,)) for content in versions]
    for writer in writers:
        writer.start()
    seen = {fs.cat(path) for _ in range(200)}
    for writer in writers:
        writer.join()
    assert seen <= set(versions)

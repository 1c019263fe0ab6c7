"""What is particular to plugins in Python. server/ado/native tests each callback."""

import re
import textwrap

import ml_dtypes
import numpy as np
import pytest

import mcas
from support import MIB, REPOSITORY, run_script, wait_until

# Each request is the body of do_work, so that one server serves most tests.
EVALUATOR = """\
import textwrap

class Evaluator:
    def do_work(self, work):
        source = "def body(self, work):\\n" + textwrap.indent(work.request.decode(), " ")
        names = {}
        exec(compile(source, __file__.replace("evaluator.py", "body.py"), "exec"), names)
        return names["body"](self, work)
"""


@pytest.fixture(scope="module")
def mirror(tmp_path_factory):
    with mcas.Server(tmp_path_factory.mktemp("mirror"), durability="process") as server:
        yield server


@pytest.fixture(scope="module")
def server(tmp_path_factory, mirror):
    folder = tmp_path_factory.mktemp("plugins")
    (folder / "evaluator.py").write_text(EVALUATOR)
    (folder / "sibling.py").write_text("WORD = 'module'")
    (folder / "package").mkdir()
    (folder / "package/__init__.py").write_text("from .inner import WORD")
    (folder / "package/inner.py").write_text("WORD = 'package'")
    with mcas.Server(
        folder / "data",  # It keeps the plugin from listing its own folder.
        durability="process",
        ado=[f"{folder}/evaluator.py:Evaluator"],
        ado_connect_ports=[int(mirror.address.rpartition(":")[2])],
    ) as server:
        yield server


@pytest.fixture(scope="module")
def pool(server):
    with mcas.connect(server.address) as client:
        yield client.create_pool("shared", 64 * MIB)
        assert client.statistics()["ado_host_crash_count"] == 0


def call(pool, body, key="", **options):
    return [r.data for r in pool.invoke_ado(key, textwrap.dedent(body).strip().encode(), **options)]


def test_a_plugin_learns_what_kind_of_pool_it_serves(server):
    body = "info = work.pool_info(); return f'{info.evict} {info.partitions} {info.replicas}'"
    with mcas.connect(server.address) as client:
        cache = client.create_pool("cache", MIB, evict=True, partitions=2)
        assert call(cache, body, "k", value_size=1) == [b"True 2 0"]


@pytest.mark.parametrize(
    ("result", "responses"),
    [
        ("None", []),
        ("b''", [b""]),
        ("'é'", ["é".encode()]),
        ("bytearray(b'a\\0b')", [b"a\0b"]),
        ("work.value", [b"abcdef"]),
        ("work.value.read()[::2]", [b"ace"]),
        ("work.value.array()[::-1]", [b"fedcba"]),
        ("work.value.array('<u2').max()", [b"ef"]),
    ],
)
def test_what_is_returned_is_a_response(pool, result, responses):
    pool.put("k", b"abcdef")
    assert call(pool, f"return {result}", "k") == responses


@pytest.mark.parametrize(
    ("body", "kind", "text"),
    [
        ("x = 1\nx / 0", mcas.PluginFailed, "ZeroDivisionError: division by zero (body.py:3)"),
        ("import json\njson.loads('')", mcas.PluginFailed, "(char 0) (body.py:3)"),
        ("raise SystemExit(0)", mcas.PluginFailed, "SystemExit: 0"),
        ("raise OSError('a\\nb\\0\\udc80')", mcas.PluginFailed, "OSError: a b\ufffd?"),
        ("f = lambda: f()\nf()", mcas.PluginFailed, "RecursionError"),
        ("return 7", mcas.PluginFailed, "must return bytes, str, an array or None, not int"),
        ("import mcas\nraise mcas.TooLarge('big')", mcas.TooLarge, ": big (body.py:3)"),
        ("work.open('absent')", mcas.KeyNotFound, '"absent" (body.py:2)'),
        ("work.open(7)", mcas.PluginFailed, "a key must be str or bytes, not int"),
        ("work.value.read()[0] = 1", mcas.PluginFailed, "read-only memory"),
        ("work.value.array()[0] = 1", mcas.PluginFailed, "read-only"),
        ("work.value.read(0, -1)", mcas.Invalid, "a length cannot be -1"),
        ("work.value.read(0, 2**64 - 1)", mcas.OutOfBounds, "not within the value"),
        ("work.value.resize(2**64)", mcas.Invalid, "a length cannot be"),
        ("work.value.tensor()", mcas.TensorMismatch, "not a tensor"),
        ("work.iterate(lambda reference: 1 / 0)", mcas.PluginFailed, "ZeroDivisionError"),
    ],
)
def test_an_exception_fails_the_call(pool, body, kind, text):
    pool.put("k", b"abcdef")
    with pytest.raises(kind, match=re.escape(text)):
        call(pool, body, "k")
    assert pool.get("k") == b"abcdef"


def test_output_and_tracebacks_reach_the_log(pool, server):
    with pytest.raises(mcas.PluginFailed):
        call(pool, "print('grüße')\nraise LookupError('for the log')")
    wait_until(lambda: "grüße" in server.log and "LookupError: for the log" in server.log)


@pytest.mark.parametrize("dtype", [np.float32, np.int64, ml_dtypes.bfloat16])
@pytest.mark.parametrize("shape", [(), (0, 3), (2, 3), (512, 1024)])
def test_a_tensor_is_changed_in_place(pool, dtype, shape):
    tensor = (np.arange(int(np.prod(shape))) % 7).astype(dtype).reshape(shape)
    pool.put_tensor("t", tensor)
    body = """
        tensor = work.value.tensor(edit=True)
        tensor += 1
        return f"{tensor.dtype} {tensor.shape} {tensor.flags.aligned}"
    """
    assert call(pool, body, "t") == [f"{tensor.dtype} {shape} True".encode()]
    assert pool.get_tensor("t").tobytes() == (tensor + dtype(1)).tobytes()
    with pytest.raises(mcas.ReadOnly):
        call(pool, body, "t", flags=mcas.ADO.READ_ONLY)


def test_an_array_is_the_pools_own_memory(pool, server):
    pool.put("large", bytes(MIB))
    body = """
        address = work.value.array().ctypes.data
        for line in open("/proc/self/maps"):
            start, end = (int(number, 16) for number in line.split()[0].split("-"))
            if start <= address < end:
                return line.split()[1]
    """
    assert call(pool, body, "large") == [b"r--s"]


def test_what_a_call_was_given_ends_with_it(pool):
    pool.put("k", b"abcdef")
    call(pool, "self.work, self.value, self.view = work, work.value, work.value.read()", "k")
    for use in "self.work.value", "self.work.commit()", "self.value.edit()":
        with pytest.raises(mcas.Invalid, match="the call has ended"):
            call(pool, use, "k")
    with pytest.raises(mcas.PluginFailed, match="released memoryview"):
        call(pool, "self.view[0]", "k")


@pytest.mark.parametrize("kept", ["work.value.read()[1:]", "work.value.array()[::2]"])
def test_a_call_that_keeps_a_view_fails(pool, kept):
    pool.put("k", b"abcdef")
    with pytest.raises(mcas.PluginFailed, match="keep a copy instead"):
        call(pool, f"work.value.edit()[0] = 0\nself.kept = {kept}", "k")
    assert pool.get("k") == b"abcdef"
    assert call(pool, f"del self.kept\ncycle = [{kept}]\ncycle.append(cycle)", "k") == []


def test_a_transaction_rolls_back_if_it_raises(pool):
    body = """
        import contextlib
        heap = work.value.heap()
        with heap.transaction():
            heap.edit(heap.allocate_root(4), 4)[:] = b"kept"
        with contextlib.suppress(ZeroDivisionError), heap.transaction():
            heap.edit(heap.root, 4)[:] = b"gone"
            1 / 0
        return heap.read(heap.root, 4)
    """
    assert call(pool, body, "heap", value_size=1 << 16) == [b"kept"]


def test_threads_make_callbacks_and_run_between_calls(pool):
    body = """
        import concurrent.futures, threading, time
        with concurrent.futures.ThreadPoolExecutor(4) as threads:
            list(threads.map(work.respond, "abcd"))
        self.timer = threading.Timer(0.01, lambda: None)
        self.timer.start()
    """
    assert sorted(call(pool, body)) == [b"a", b"b", b"c", b"d"]
    wait_until(lambda: call(pool, "return str(self.timer.is_alive())") == [b"False"])


def test_modules_beside_the_plugin_can_be_imported(pool):
    body = "import sibling, package\nreturn sibling.WORD + ' ' + package.WORD"
    assert call(pool, body) == [b"module package"]


def test_the_client_library_is_loaded_only_to_connect(server, mirror):
    is_loaded = "import mcas, sys\nmcas.Invalid\nreturn str('mcas._native' in sys.modules)"
    connect = f"""
        import mcas
        with mcas.connect({mirror.address!r}) as client:
            client.create_pool("copy", 1).put(work.key, work.value.read())
    """
    with mcas.connect(server.address) as client, mcas.connect(mirror.address) as other:
        pool = client.create_pool("fresh", 32 * MIB)
        pool.put("k", b"value")
        assert call(pool, is_loaded) == [b"False"]
        call(pool, connect, "k")
        assert call(pool, is_loaded) == [b"True"]
        assert other.open_pool("copy").get("k") == b"value"


def test_names_that_clash_and_modules_on_the_path(tmp_path, monkeypatch):
    plugin = "import random\nclass P:\n def do_work(self, work): return random.choice([{!r}])"
    for folder, file in ("a", "random.py"), ("b", "random.py"), ("site/pack", "module.py"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / file).write_text(plugin.format(folder))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", "site")
    names = ["a/random.py:P", "b/random.py:P", "pack.module:P"]
    with mcas.Server("data", ado=names) as server, mcas.connect(server.address) as client:
        assert call(client.create_pool("p", 32 * MIB), "") == [b"a", b"b", b"site/pack"]


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("class Other: pass", "no class 'P'"),
        ("class P: pass", "no method do_work"),
        ("class P:\n async def do_work(self, work): pass", "cannot be async"),
        ("\ndef", "SyntaxError: invalid syntax (plugin.py, line 2)"),
        ("\nimport absent", "No module named 'absent' (plugin.py:2)"),
    ],
)
def test_a_bad_plugin_keeps_the_server_from_starting(tmp_path, source, text):
    (tmp_path / "plugin.py").write_text(source)
    with pytest.raises(mcas.ServerError, match=re.escape(text)):
        mcas.Server(tmp_path / "data", ado=[f"{tmp_path}/plugin.py:P"])


def test_the_example(tmp_path):
    plugin = f"{REPOSITORY}/examples/ado/python/nearest.py:Nearest"
    with (
        mcas.Server(tmp_path, ado=[plugin], ado_params={"count": 2}) as server,
        mcas.connect(server.address) as client,
    ):
        pool = client.create_pool("p", 32 * MIB)
        pool.put_tensor("m", np.array([[1, 0], [0, 1], [-1, 0], [1, 1]], np.float32))
        (response,) = pool.invoke_ado("m", np.array([1, 2], np.float32).tobytes())
        assert np.frombuffer(response.data, "<i8").tolist() == [3, 1]


def test_the_tutorial(tmp_path):
    tutorial = (REPOSITORY / "docs/plugins.md").read_text()
    counter, caller, history = re.findall(r"```python\n(.*?)```", tutorial, re.S)
    (tmp_path / "counter.py").write_text(counter)
    (tmp_path / "history.py").write_text(history)
    with mcas.Server(tmp_path / "data", ado=[f"{tmp_path}/counter.py:Counter"]) as server:
        assert run_script(caller.replace("127.0.0.1:11911", server.address)) == "b'1'\nb'2'\n"
    with (
        mcas.Server(tmp_path / "data", ado=[f"{tmp_path}/history.py:History"]) as server,
        mcas.connect(server.address) as client,
    ):
        pool = client.open_pool("site")
        assert call(pool, "one", "h", value_size=65536) == [b"one"]
        assert call(pool, "two", "h") == [b"two", b"one"]

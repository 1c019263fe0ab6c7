"""The client's side of plugins. The plugin is built as a pip user would build it."""

import asyncio
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

import mcas
import mcas.aio
from mcas import ADO, Response
from support import MIB, wait_until

# It answers with the request and then with the detached value, or else the key's.
ECHO = r"""
#include <string.h>
#include <mcas_ado.h>

static int asks(const mcas_ado_work_t *work, const char *word) {
    return work->request.length == strlen(word) && !memcmp(work->request.data, word, strlen(word));
}

static mcas_status_t do_work(void *state, const mcas_ado_work_t *work) {
    if (asks(work, "fail")) return mcas_ado_fail(work, MCAS_E_PLUGIN_FAILED, "as you wish");
    if (asks(work, "crash")) __builtin_trap();
    if (work->signal) return MCAS_OK;
    mcas_ado_value_t value = work->detached ? work->detached : work->value;
    mcas_bytes_t bytes = {0};
    if (value && mcas_ado_length(work, value, &bytes.length) == MCAS_OK)
        mcas_ado_read(work, value, 0, bytes.length, &bytes);
    mcas_ado_respond(work, work->request.data, work->request.length);
    return mcas_ado_respond(work, bytes.data, bytes.length);
}

MCAS_ADO_PLUGIN(plugin) { plugin->do_work = do_work; }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plugin")
    (folder / "echo.c").write_text(ECHO)
    build = ["cc", "-shared", "-fPIC", "-I", mcas.get_include(), "-o", "echo.so", "echo.c"]
    subprocess.run(build, cwd=folder, check=True)
    return folder


@pytest.fixture(scope="module")
def server(folder, tmp_path_factory):
    plugins = ["passthru", folder / "echo.so"]
    with mcas.Server(tmp_path_factory.mktemp("data"), durability="process", ado=plugins) as server:
        yield server


@pytest.fixture(params=["plain", "aio"])
def call(request, pool):
    if request.param == "plain":
        return lambda name, *args, **named: getattr(pool, name)(*args, **named)
    awaited = mcas.aio.Pool(pool)
    return lambda name, *args, **named: asyncio.run(getattr(awaited, name)(*args, **named))


def echo(request, value):
    return [Response(layer=1, data=request), Response(layer=1, data=value)]


def test_invocations_and_their_flags(pool, call):
    large, detached = os.urandom(MIB), {"root_len": 8, "flags": ADO.DETACHED}
    assert call("invoke_ado", "", large) == echo(large, b"")
    assert call("invoke_ado", "k", "é", value_size=3) == echo("é".encode(), bytes(3))
    assert call("invoke_put_ado", "k", bytearray(b"r"), large) == echo(b"r", large)
    assert call("invoke_put_ado", "k", "", "new", flags=ADO.NO_OVERWRITE) == echo(b"", large)
    assert call("invoke_put_ado", "root", "r", "apart", **detached) == echo(b"r", b"apart")
    create_only = ADO.CREATE_ONLY | ADO.ZERO_NEW_VALUE
    assert call("invoke_ado", "made", "r", value_size=2, flags=create_only) == []
    assert call("invoke_ado", "queued", "r", value_size=1, flags=ADO.ASYNC) == []
    wait_until(lambda: "queued" in pool)
    assert pool.get_many(["root", "made"]) == [bytes(8), bytes(2)]
    with pytest.raises(mcas.KeyNotFound, match="absent"):
        call("invoke_ado", "absent", "r", value_size=8, flags=ADO.READ_ONLY)


def test_a_batch_keeps_the_responses_beside_its_failures(call):
    assert call("invoke_ado_many", []) == []
    assert call("invoke_ado_many", {"a": "r"}, value_size=1) == [echo(b"r", b"\0")]
    with pytest.raises(mcas.PluginFailed, match="as you wish") as caught:
        call("invoke_ado_many", [("a", "fail"), ("b", "r", 2), ("absent", "r")])
    assert caught.value.results == [None, echo(b"r", bytes(2)), None]
    failures = {position: type(error) for position, error in caught.value.failures.items()}
    assert failures == {0: mcas.PluginFailed, 2: mcas.KeyNotFound}


def test_a_failure_and_a_crash(pool):
    with pytest.raises(mcas.PluginFailed, match="as you wish"):
        pool.invoke_ado("", "fail")
    with pytest.raises(mcas.PluginCrashed):
        pool.async_invoke_ado("", "crash").wait()
    assert pool.invoke_ado("", "r") == echo(b"r", b"")


def test_bad_arguments(call):
    for arguments, options, kind, words in [
        (("invoke_ado", "k", None), {}, TypeError, "the request"),
        (("invoke_ado", "k", "r", 8), {}, TypeError, "positional"),
        (("invoke_ado", "k", "r"), {"value_size": -1}, mcas.Invalid, "value_size"),
        (("invoke_ado", "k", "r"), {"flags": 1 << 32}, mcas.Invalid, "flags"),
        (("invoke_ado", "k", "r"), {"flags": 128}, mcas.Invalid, "flags"),
        (("invoke_put_ado", "k", "r", "v"), {"root_len": "8"}, TypeError, "root_len"),
        (("invoke_ado_many", [("k", "r", -1)]), {}, mcas.Invalid, "value_size"),
        (("invoke_ado_many", ["k"]), {}, TypeError, "pair"),
    ]:
        with pytest.raises(kind, match=words):
            call(*arguments, **options)


def test_a_session_gets_the_first_response(pool):
    old = mcas.SessionPool(pool)
    response = old.invoke_ado("k", "command")
    assert (type(response), response, old.get_size("k")) == (bytearray, b"command", 64)
    assert (old.invoke_put_ado("k", "other", "v"), old.get("k")) == (b"other", "v")
    assert old.invoke_ado("new", "command", ondemand_size=1, flags=4) is None


def test_a_server_passes_on_its_options_and_this_interpreter(folder, tmp_path, monkeypatch):
    monkeypatch.delenv("MCAS_PYTHON", raising=False)
    options = {"ado_params": {"a": "x,y=z", "n": 2}, "ado_signals": ["post-put", "post-get"]}
    with contextlib.chdir(folder):
        server = mcas.Server(tmp_path, ado="./echo.so", ado_connect_ports=[9], **options)
    with server:
        server.restart()
        process = Path("/proc", str(server.pid))
        assert f"MCAS_PYTHON={sys.executable}" in (process / "environ").read_text().split("\0")
        assert {
            "--ado-param=a=x,y=z",
            "--ado-param=n=2",
            "--ado-signals=post-put,post-get",
            "--ado-connect-ports=9",
        } <= set((process / "cmdline").read_text().split("\0"))
        with mcas.connect(server.address) as client:
            assert client.create_pool("p", 1).invoke_ado("", "r")[0] == Response(0, b"r")


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"ado": ["a,b.so"]}, mcas.Invalid, "comma"),
        ({"ado_params": {"a=b": "c"}}, mcas.Invalid, "'='"),
        ({"ado": ["no-such-plugin"]}, mcas.ServerError, "no-such-plugin"),
    ],
)
def test_bad_options_are_named(tmp_path, options, kind, words):
    with pytest.raises(kind, match=words):
        mcas.Server(tmp_path, **options)

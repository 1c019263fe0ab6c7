import os
import signal
from pathlib import Path

import pytest

import mcas
from support import frozen, has_ended, run_python, run_script, wait_until


def test_a_restart_keeps_the_address_and_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mcas.Server("-odd é name") as server:
        address, first = server.address, server.pid
        mcas.connect(address).create_pool("p", 1).put("k", "v")
        monkeypatch.chdir(tmp_path.parent)
        server.restart()
        assert has_ended(first)
        assert server.address == address
        assert mcas.connect(address).open_pool("p").get("k") == b"v"
        assert f"listening on {address}" in server.log
    assert has_ended(server.pid)
    server.stop()
    server.kill()


def test_a_failed_start_gives_the_servers_words(tmp_path, own_server):
    (tmp_path / "file").touch()
    for data, options, words in [
        (tmp_path / "a", {"backend": "tree"}, '"tree" is not one of'),
        (tmp_path / "b", {"listen": own_server.address}, "in use"),
        (tmp_path / "data", {}, "another"),
        (tmp_path / "file", {}, "directory"),
        ("", {}, "empty"),
    ]:
        with pytest.raises(mcas.ServerError, match=f"did not start(?s:.*){words}"):
            mcas.Server(data, **options)
    assert mcas.connect(own_server.address).list_pools() == []


def test_a_start_has_a_deadline(tmp_path):
    children = Path(f"/proc/self/task/{os.getpid()}/children")
    before = children.read_text()
    with pytest.raises(mcas.ServerError, match="not ready after 0 seconds"):
        mcas.Server(tmp_path, timeout=0)
    assert children.read_text() == before


def test_a_server_that_will_not_stop_is_killed(tmp_path):
    server = mcas.Server(tmp_path, timeout=2)
    with frozen(server), pytest.raises(mcas.ServerError, match="did not stop cleanly"):
        server.stop()
    assert has_ended(server.pid)


def test_output_cannot_block_the_server(own_server):
    for descriptor in (1, 2):
        assert Path(f"/proc/{own_server.pid}/fd/{descriptor}").is_file()


def test_a_dropped_server_stops_and_leaves_no_descriptor(tmp_path):
    descriptors = Path("/proc/self/fd")
    before = len(list(descriptors.iterdir()))
    server = mcas.Server(tmp_path)
    server.restart()
    pid = server.pid
    del server
    assert has_ended(pid)
    assert len(list(descriptors.iterdir())) <= before


def test_the_server_dies_with_a_killed_parent(tmp_path):
    script = """
import os, signal, sys, mcas
server = mcas.Server(sys.argv[1])
print(server.pid, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""
    result = run_python("-c", script, tmp_path)
    assert result.returncode == -signal.SIGKILL
    wait_until(lambda: has_ended(int(result.stdout)))


def test_a_program_may_end_with_everything_open(tmp_path, transport):
    script = """
import sys, mcas
server = mcas.Server(sys.argv[1])
client = mcas.connect(sys.argv[2] + server.address, timeout=1000)
pool = client.create_pool("p", 1)
pool.put("k", bytes(1 << 20))
registration = client.register_direct_memory(bytearray(10))
with pool.view("k") as memory:
    part = memory[:5]
print(server.pid)
"""
    assert has_ended(int(run_script(script, tmp_path, f"{transport}://")))

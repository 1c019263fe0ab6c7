import contextlib
import socket
import threading

import numpy as np
import pytest

import mcas
from support import MIB, PATIENCE_SECONDS, frozen


def test_the_transport_is_chosen_or_forced(server, client, transport):
    assert client.transport == transport
    assert mcas.connect([server.address], timeout=float("inf")).transport == "shm"


@pytest.mark.parametrize(
    ("address", "kind", "words"),
    [
        ("127.0.0.1", mcas.Invalid, "host:port"),
        ("ftp://127.0.0.1:1", mcas.Invalid, "unknown transport"),
        ("127.0.0.1:1\0", ValueError, "null"),
        (("127.0.0.1", 1), TypeError, "an address is a str"),
        (None, TypeError, "an address is a str"),
        ([], mcas.Invalid, "empty"),
        (["127.0.0.1:1", "127.0.0.1"], mcas.Invalid, "host:port"),
        (["127.0.0.1:1", ""], mcas.Invalid, "address"),
    ],
)
def test_bad_addresses(address, kind, words):
    with pytest.raises(kind, match=words):
        mcas.connect(address)


@pytest.mark.parametrize("timeout", [0, float("nan")])
def test_bad_timeouts(server, timeout):
    with pytest.raises(mcas.Invalid, match="timeout"):
        mcas.connect(server.address, timeout=timeout)


def test_a_refused_connection_names_the_address(transport):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(mcas.Unreachable, match=address):
            mcas.connect(f"{transport}://{address}")


@pytest.mark.parametrize(
    ("greeting", "kind"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", mcas.Protocol),
        (b"MCAS\xff\0\0\0", mcas.VersionMismatch),
    ],
)
def test_a_peer_that_is_not_this_server(greeting, kind):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_SECONDS)

        def answer():
            with listener.accept()[0] as connection:
                connection.sendall(greeting.ljust(256))
                with contextlib.suppress(ConnectionResetError):
                    while connection.recv(4096):
                        pass

        peer = threading.Thread(target=answer)
        peer.start()
        with pytest.raises(kind):
            mcas.connect(f"tcp://127.0.0.1:{listener.getsockname()[1]}")
        peer.join()


def test_the_server_goes_on_after_a_malformed_frame(server, pool):
    pool.put("k", "v")
    host, _, port = server.address.rpartition(":")
    with socket.create_connection((host, int(port)), PATIENCE_SECONDS) as raw:
        raw.sendall(b"MCAS\1\0\0\0" + b"\xff" * 256)
        with contextlib.suppress(ConnectionResetError):
            while raw.recv(4096):
                pass
    assert pool.get("k") == b"v"


def test_a_timeout_says_whether_a_write_may_have_happened(own_server, transport):
    mcas.connect(own_server.address).create_pool("p", 1).put("k", "old")
    address = f"{transport}://{own_server.address}"
    reader, writer, batcher = (mcas.connect(address, timeout=1).open_pool("p") for _ in range(3))
    with frozen(own_server):
        with pytest.raises(mcas.Timeout) as read:
            reader.get("k")
        with pytest.raises(mcas.Timeout) as write:
            writer.put("k", "new")
        with pytest.raises(mcas.Timeout) as batch:
            batcher.put_many({"a": "1", "b": "2"})
    assert [e.value.may_have_been_applied for e in (read, write, batch)] == [False, True, True]
    assert [error.may_have_been_applied for error in batch.value.failures.values()] == [True, True]
    assert reader.get("k") in (b"old", b"new")


@pytest.mark.parametrize("durability", ["power", "process"])
def test_objects_and_data_outlast_a_kill_and_a_restart(tmp_path, transport, durability):
    tensor = np.random.default_rng(0).random(MIB)
    out = np.empty_like(tensor)
    with mcas.Server(tmp_path, durability=durability) as server:
        client = mcas.connect(f"{transport}://{server.address}")
        pool = client.create_pool("p", 64 * MIB)
        with client.register_direct_memory(out):
            for step, end in enumerate([server.kill, server.stop, server.kill]):
                pool.put_tensor("t", tensor + step)
                pool.put("step", str(step))
                end()
                server.restart()
                assert pool.get("step") == b"%d" % step
                assert np.array_equal(pool.get_tensor("t", out=out), tensor + step)
        assert client.transport == transport

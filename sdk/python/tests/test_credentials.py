import asyncio
import dataclasses
import json
import multiprocessing
import os
import subprocess
import types

import pytest

import mcas
from mcas._bundle import BINARY
from support import MIB, PATIENCE_SECONDS, in_forked_child

TOKEN = "the-token-of-the-owner"
CERTIFY = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=reader"
    " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
)


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """A server with TLS. One certificate is its own, its authority's and the reader's."""
    folder = tmp_path_factory.mktemp("secured")
    subprocess.run(CERTIFY.split(), cwd=folder, check=True, capture_output=True)
    cert, key, token = (folder / name for name in ("cert.pem", "key.pem", "token"))
    token.touch(0o600)
    token.write_text(TOKEN)
    rights = {"*": ["read", "write", "admin"]}
    identities = [
        {"name": "owner", "token_path": token, "quota": "32MiB", "pools": rights},
        {"name": "reader", "pools": {"test": ["read"]}},
    ]
    config = {
        "shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}],
        "security": {
            "cert_path": cert,
            "key_path": key,
            "client_ca_path": cert,
            "identities": identities,
        },
    }
    text = json.dumps(config, default=str)
    command = [BINARY, "serve", f"--config={text}", f"--exit-with={os.getpid()}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().removeprefix("listening on ").strip()
            owner = mcas.Credentials(token=TOKEN, ca_file=cert)
            mcas.connect(address, credentials=owner).create_pool("test", MIB).put("k", "v")
            yield types.SimpleNamespace(address=address, folder=folder, owner=owner)
        finally:
            process.kill()


def test_rights_and_quota(secured, transport, monkeypatch):
    monkeypatch.chdir(secured.folder)
    address = f"{transport}://{secured.address}"
    owner = mcas.Credentials(token_file="token", ca_file="cert.pem")
    with pytest.raises(mcas.QuotaExceeded):
        mcas.connect(address, credentials=owner).create_pool("more", MIB)
    reader = mcas.Credentials(ca_file="cert.pem", cert_file="cert.pem", key_file="key.pem")
    pool = mcas.connect(address, credentials=reader).open_pool("test")
    assert pool["k"] == b"v"
    with pytest.raises(mcas.PermissionDenied, match="write right"):
        pool["k"] = "w"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"token": "a-wrong-one"}, "this token"),
        ({"token": None}, "needs a token"),
        ({"ca_file": None}, "requires TLS"),
        ({"ca_file": None, "tls": True}, "unknown authority"),
        ({"server_name": "other"}, "other"),
    ],
)
def test_wrong_credentials_get_no_help_from_the_environment(secured, monkeypatch, change, words):
    monkeypatch.setenv("MCAS_TOKEN", TOKEN)
    monkeypatch.setenv("MCAS_TLS_CA", secured.owner.ca_file)
    with pytest.raises(mcas.Unauthenticated, match=words):
        mcas.connect(secured.address, credentials=dataclasses.replace(secured.owner, **change))


def test_the_environment_is_read_at_each_connect(secured, monkeypatch):
    with pytest.raises(mcas.Unauthenticated):
        mcas.connect(secured.address)
    monkeypatch.setenv("MCAS_TOKEN", TOKEN)
    monkeypatch.setenv("MCAS_TLS_CA", secured.owner.ca_file)
    assert mcas.Credentials.from_environment() == secured.owner
    assert mcas.connect(secured.address).open_pool("test")["k"] == b"v"
    host, _, port = secured.address.rpartition(":")
    assert mcas.Session(host, int(port)).open_pool("test").get("k") == "v"


def test_asyncio(secured):
    async def read():
        async with await mcas.aio.connect(secured.address, credentials=secured.owner) as client:
            return await (await client.open_pool("test")).get("k")

    assert asyncio.run(read()) == b"v"


def test_children_keep_the_credentials_of_the_connect(secured, monkeypatch):
    with monkeypatch.context() as meanwhile:
        meanwhile.chdir(secured.folder)
        meanwhile.setenv("MCAS_TOKEN", TOKEN)
        meanwhile.setenv("MCAS_TLS_CA", "cert.pem")
        pool = mcas.connect(f"tcp://{secured.address}").open_pool("test")
    in_forked_child(lambda: pool.put("fork", "done"))
    worker = multiprocessing.get_context("spawn").Process(target=pool.put, args=("spawn", "done"))
    worker.start()
    worker.join(PATIENCE_SECONDS)
    worker.kill()
    assert pool.get_many(["fork", "spawn"]) == [b"done", b"done"]


def test_a_token_is_never_shown(secured):
    client = mcas.connect(secured.address, credentials=secured.owner)
    shown = [secured.owner, mcas.Credentials(token_file=TOKEN), client, client.open_pool("test")]
    for token in (TOKEN + "\0", TOKEN + "\ud800", TOKEN.encode(), TOKEN + "x", TOKEN * 1000):
        with pytest.raises((mcas.Error, TypeError), match="token") as caught:
            mcas.connect(
                secured.address, credentials=dataclasses.replace(secured.owner, token=token)
            )
        shown.append(caught.value)
    with pytest.raises(TypeError, match="not str") as caught:
        mcas.connect(secured.address, credentials=TOKEN)
    assert TOKEN not in repr([*shown, caught.value])


def test_an_own_server_is_spared_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("MCAS_TOKEN_FILE", str(tmp_path / "absent"))
    monkeypatch.setenv("MCAS_TLS", "1")
    with mcas.Server(tmp_path / "data") as server:
        assert mcas.connect(server.address).list_pools() == []
        server.restart()
        assert mcas.connect(f"tcp://{server.address}").list_pools() == []
    with pytest.raises(mcas.Invalid, match="token file"):  # Anybody may have the port by now.
        mcas.connect(server.address)

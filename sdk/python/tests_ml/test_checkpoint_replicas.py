"""Checkpoints in a replicated pool, with real nodes and a real etcd."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import time

import pytest
from checkpoints import (
    MIB,
    PATIENCE_SECONDS,
    Interrupted,
    assert_holds,
    assert_no_leftovers,
    save,
    single_process,
    state_of,
)

import mcas
from mcas._bundle import BINARY

pytestmark = [
    single_process,
    pytest.mark.skipif(not shutil.which("etcd"), reason="etcd is missing; install etcd-server"),
]


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


@pytest.fixture
def nodes(tmp_path):
    """Three nodes' processes, by their addresses."""
    with contextlib.ExitStack() as stack:

        def start(*command, **options):
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        clients, peers = (f"http://{address}" for address in free_addresses(2))
        start(
            *("etcd", f"--data-dir={tmp_path}/etcd", f"--initial-cluster=default={peers}"),
            *(f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}"),
            *(f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}"),
        )
        started = {}
        for name in "abc":
            shard = {"addr": "127.0.0.1", "port": 0, "durability": "process"}
            config = {
                "shards": [shard | {"dax_config": [{"path": str(tmp_path / name)}]}],
                "cluster": {"group": "test", "name": name, "port": 0, "etcd": [clients]},
            }
            flags = f"--exit-with={os.getpid()}", f"--config={json.dumps(config)}"
            node = start(BINARY, "serve", *flags, stdout=subprocess.PIPE, text=True)
            started[node.stdout.readline().removeprefix("listening on ").strip()] = node
        yield started


def create_pool(address):
    """Try until all the nodes have announced themselves."""
    client, deadline = mcas.connect(address), time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return client.create_pool("pool", 3 * 32 * MIB, partitions=3, replicas=3)
        except mcas.Error:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def test_a_save_outlasts_a_node(nodes):
    first, second, third = nodes
    pool = create_pool(first)
    partitions = mcas.connect(first).cluster_info().partitions
    assert [(one.pool, one.index) for one in partitions] == [("pool", 0), ("pool", 1), ("pool", 2)]
    assert all({one.primary, *one.backups, *one.joining} == set(nodes) for one in partitions)
    save(state_of(1, mib=10), f"mcas://{second}/pool/kept")
    save(state_of(2, mib=10), f"mcas://{second}/pool/last")
    planner = Interrupted(nodes[second].kill)
    save(state_of(3, mib=10), f"mcas://{second}/pool/last", planner=planner)
    assert_holds(f"mcas://{third}/pool/kept", 1, mib=10)
    assert_holds(f"mcas://{third}/pool/last", 3, mib=10)
    assert_no_leftovers(pool, checkpoints=2)

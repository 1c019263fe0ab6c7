"""The row `cluster`: the time to fail over, and what a put costs with replicas."""

import json
import os
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mcas

from processes import TIMEOUT_S, BenchError, Figures, Process
from results import Line, at_most, compare, interleave, series
from rig import MIB, QUICK, Rig, with_one_core
from servers import OURS, Server

NODES = 3
POOL = "bench"  # the one that the driver opens
POOL_BYTES = 96 * MIB
KEYS = 1000
# A port that was found free must be bound before another cluster looks for one.
STARTING = threading.Lock()


@dataclass(frozen=True)
class Cluster:
    nodes: list[Process]
    addresses: list[str]

    def create_pool(self, client: mcas.Client, partitions: int, copies: int) -> mcas.Pool:
        """Try until enough nodes have announced themselves to etcd."""
        deadline = time.monotonic() + TIMEOUT_S / 6
        while True:
            try:
                return client.create_pool(POOL, POOL_BYTES, partitions=partitions, replicas=copies)
            except mcas.Error:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.socket()) for _ in range(count)]
        for listener in listeners:
            listener.bind(("127.0.0.1", 0))
        return [listener.getsockname()[1] for listener in listeners]


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start_cluster(rig: Rig, stack: ExitStack, *, durable: bool) -> Cluster:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=rig.folder)))
    etcd_port, peer_port, seed_port = free_ports(3)
    url, peer_url = f"http://127.0.0.1:{etcd_port}", f"http://127.0.0.1:{peer_port}"
    etcd = [
        *("etcd", f"--data-dir={folder / 'etcd'}", f"--initial-cluster=default={peer_url}"),
        *(f"--listen-client-urls={url}", f"--advertise-client-urls={url}"),
        *(f"--listen-peer-urls={peer_url}", f"--initial-advertise-peer-urls={peer_url}"),
    ]
    stack.enter_context(Process(etcd)).await_listening(partial(listens, etcd_port))
    cluster = Cluster([], [])
    for number in range(NODES):
        shard = {
            "addr": "127.0.0.1",
            "port": 0,
            "durability": "power" if durable else "process",
            "dax_config": [{"path": str(folder / str(number))}],
        }
        membership = {
            "group": "bench",
            "name": f"node{number}",
            "port": 0 if number else seed_port,
            "replication_port": 0,
            "peers": [f"127.0.0.1:{seed_port}"],
            "etcd": [url],
        }
        config = json.dumps({"shards": [shard], "cluster": membership})
        flags = [f"--exit-with={os.getpid()}", f"--config={config}"]
        node = stack.enter_context(Process([rig.ours.program, "serve", *flags]))
        cluster.nodes.append(node)
        cluster.addresses.append("tcp://" + node.await_line("listening on "))
    return cluster


@contextmanager
def running_cluster(rig: Rig, *, durable: bool) -> Iterator[Cluster]:
    with ExitStack() as stack:
        with STARTING:
            cluster = start_cluster(rig, stack, durable=durable)
        try:
            yield cluster
        except mcas.Error as error:
            raise BenchError(f"the cluster failed: {error}") from error


def write_all(pool: mcas.Pool, keys: list[str], value: bytes) -> None:
    deadline = time.monotonic() + TIMEOUT_S / 6
    for key in keys:
        while True:
            try:
                pool.put(key, value)
                break
            except mcas.Error as error:
                if not error.may_have_been_applied or time.monotonic() > deadline:
                    raise


def fail_over(rig: Rig, fault: signal.Signals) -> Figures:
    """Each node is the primary of one partition, and a backup of the two others."""
    with (
        running_cluster(rig, durable=True) as cluster,
        mcas.connect(cluster.addresses) as client,
    ):
        pool = cluster.create_pool(client, partitions=NODES, copies=NODES)
        keys, untouched = [f"key{i}" for i in range(32)], [f"old{i}" for i in range(32)]
        write_all(pool, keys + untouched, b"before")
        start = time.monotonic()
        os.kill(cluster.nodes[0].pid, fault)
        write_all(pool, keys, b"after")
        seconds = time.monotonic() - start
        if pool.get_many(keys + untouched) != [b"after"] * len(keys) + [b"before"] * len(untouched):
            raise BenchError("a write was lost in a failover")
        return {"seconds": seconds}


def failovers(rig: Rig, bound_s: float) -> list[Line]:
    def runs_of(fault: signal.Signals) -> list[Figures]:
        return [fail_over(rig, fault) for _ in range(rig.sizes.repeats)]

    # A failover is nearly all waiting, so the two faults have a cluster each at the same time.
    faults = {fault.name: fault for fault in (signal.SIGKILL, signal.SIGSTOP)}
    with ThreadPoolExecutor(len(faults)) as threads:
        runs = dict(zip(faults, threads.map(runs_of, faults.values()), strict=True))
    return [
        at_most(
            f"From {name} of a primary until every partition has taken a write",
            replace(series(runs, name, "seconds"), name=OURS),
            "s",
            bound_s,
        )
        for name in faults
    ]


def time_puts(rig: Rig, store: str, address: str, prefix: list[str], wait: int) -> Figures:
    run = partial(rig.drivers.run, store, address=address, prefix=prefix, wait=wait)
    small = run("put", keys=KEYS, seconds=rig.sizes.seconds)
    large = run("put-large", bytes=MIB, rounds=3 * rig.sizes.rounds)
    return {"Small": small["mean_us"], "1 MiB": 1e6 / 1024 / large["put_gib_s"]}


def add_replica(primary: Server, replica: Server) -> None:
    primary.tell_redis("CONFIG SET repl-diskless-sync-delay 0")
    replica.tell_redis("REPLICAOF " + primary.address.replace(":", " "))


def replicated_puts(rig: Rig, *, durable: bool) -> list[Line]:
    peers = [replace(peer, tcp=True, durable=durable) for peer in rig.persistent_peers]
    promise = "each copy synced" if durable else "no copy synced"
    lines: dict[str, list[Line]] = {"Small": [], "1 MiB": []}
    with ExitStack() as stack:
        cluster = stack.enter_context(running_cluster(rig, durable=durable))
        client = stack.enter_context(mcas.connect(cluster.addresses[0]))
        contenders = peers if rig.sizes is QUICK else with_one_core(peers)
        primaries = [stack.enter_context(rig.serve(peer)) for peer in contenders]
        for copies in range(1, NODES + 1):
            cluster.create_pool(client, partitions=int(copies > 1), copies=copies).close()
            address = ",".join(cluster.addresses)
            measures = {OURS: partial(time_puts, rig, "mcas", address, [], 0)}
            for primary in primaries:
                peer = primary.contender
                if copies > 1:
                    add_replica(primary, stack.enter_context(rig.serve(peer)))
                measures[peer.name] = partial(
                    time_puts, rig, peer.store, primary.address, peer.prefix, copies - 1
                )
            for primary in primaries:  # This waits for the new replica, off the clock.
                rig.run(primary, "put", keys=1, seconds=0.001, wait=copies - 1)
            runs = interleave(rig.sizes.repeats, measures)
            how = f"{copies} copies" if copies > 1 else "not replicated"
            for size, own in lines.items():
                own.append(compare(f"{size} put over TCP, {how}, {promise}", runs, size, "µs"))
            delete_pool(client)
    return [line for own in lines.values() for line in own]


def delete_pool(client: mcas.Client) -> None:
    """A server may not have noticed yet that the last driver has gone."""
    for _ in range(100):
        try:
            return client.delete_pool(POOL)
        except mcas.PoolInUse:
            time.sleep(0.05)
    raise BenchError("the pool stays in use")


def replication(rig: Rig, *, failover_bound_s: float) -> Iterator[Line]:
    if shutil.which("etcd") is None:
        rig.missing.append("etcd, and so the row `cluster` (install etcd-server)")
        return
    yield from failovers(rig, failover_bound_s)
    yield from replicated_puts(rig, durable=False)
    yield from replicated_puts(rig, durable=True)

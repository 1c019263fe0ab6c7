"""The row `kv`: batched gets of an LLM's KV blocks from Python."""

import importlib.util
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path

from processes import BenchError, Figures, Process, turn_of
from results import Line, compare, interleave, pick
from rig import MIB, QUICK, Rig, with_one_core, with_threads
from rows_small import python_can_reach
from servers import OURS, on_one_core

SCRIPT = Path(__file__).with_name("kv_client.py")
WORK = "Batches of 32 KV blocks of 1 MiB from Python"

# Otherwise redis-py pays for fresh pages with each reply.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(32 * MIB), "MALLOC_TRIM_THRESHOLD_": str(1024 * MIB)}

MOONCAKE_PORT = 50051
MOONCAKE_MASTER = (
    "--rpc_address=127.0.0.1",
    f"--rpc_port={MOONCAKE_PORT}",
    "--metrics_host=127.0.0.1",
    "--enable_metric_reporting=false",
)
MOONCAKE_SETTINGS = {"MC_TCP_BIND_ADDRESS": "127.0.0.1", "MC_STORE_CLIENT_METRIC": "0"}
FINALISTS = 3
FEW_BLOCKS = 64

HOLD_NAMESPACE = """
import fcntl, socket, struct, sys
SIOCSIFFLAGS, IFF_UP = 0x8914, 1
fcntl.ioctl(socket.socket(), SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
print("up", flush=True)
sys.stdin.read()
"""


@dataclass(frozen=True)
class Reader:
    """How kv_client.py reaches one store."""

    rig: Rig
    client: str
    address: str
    prefix: Sequence[str]
    env: dict[str, str] = field(default_factory=dict)
    trial: bool = False

    def start(self, work: str) -> Process:
        sizes = self.rig.sizes
        blocks = FEW_BLOCKS if self.trial else max(FEW_BLOCKS, 4 * sizes.large_bytes // MIB)
        arguments = (work, self.client, self.address, str(blocks), str(sizes.seconds))
        return Process([*self.prefix, sys.executable, SCRIPT, *arguments], self.env)

    @contextmanager
    def loaded(self) -> Iterator[None]:
        with self.start("load") as holder:
            holder.await_line("loaded")
            yield

    def run(self) -> Figures:
        with self.start("get") as client:
            return client.figures()


@dataclass(frozen=True)
class Tuning:
    """How Mooncake's TCP transport is run."""

    lanes: int  # pooled connections; with 0, each transfer opens its own
    slice_kib: int
    one_core: bool

    def __str__(self) -> str:
        lanes = f"lanes: {self.lanes}" if self.lanes else "no connection pool"
        place = ", one core" if self.one_core else ""
        return f"Mooncake Store ({lanes}, {self.slice_kib} KiB slices{place})"

    @property
    def env(self) -> dict[str, str]:
        return MOONCAKE_SETTINGS | {
            "MC_TCP_ENABLE_CONNECTION_POOL": "1" if self.lanes else "0",
            "MC_TCP_LANES_PER_PEER": str(self.lanes or 4),
            "MC_TCP_SLICE_SIZE": str(self.slice_kib << 10),
        }


TUNINGS = [Tuning(*each) for each in product((4, 16, 1, 0), (1024, 256, 64), (False, True))]


def blocks(rig: Rig, *, same_host_target: float, tcp_target: float) -> Iterator[Line]:
    yield from same_host(rig, same_host_target)
    yield from over_tcp(rig, tcp_target)


def same_host(rig: Rig, target: float) -> list[Line]:
    peers = [peer for peer in rig.persistent_peers if python_can_reach(rig, peer)]
    peers = list(dict.fromkeys(with_one_core(peers) + with_threads(peers)))
    measures: dict[str, Callable[[], Figures]] = {}
    with ExitStack() as stack:
        for contender in (rig.ours, *peers):
            address = stack.enter_context(rig.serve(contender)).address
            for client in ("mcas",) if contender is rig.ours else ("redis-py", "recv_into"):
                reader = Reader(rig, client, address, contender.prefix, KEEP_MEMORY)
                measures[OURS if client == "mcas" else f"{client} on {contender.name}"] = reader.run
            with turn_of(contender.name), reader.loaded():
                pass
        runs = interleave(rig.sizes.repeats, measures)

    def against(client: str, work: str) -> Line:
        others = [name for name in runs if name.startswith(client)]
        return compare(work, pick(runs, OURS, *others), "gib_s", "GiB/s", target)

    lines = [against("redis-py", f"{WORK}, same host")]
    if peers:
        lines.append(against("recv_into", "against a bare client that receives in place"))
    return lines


def over_tcp(rig: Rig, target: float) -> list[Line]:
    master = find_mooncake(rig) if rig.wants_peers else None
    if master is None:
        return []
    try:
        with loopback_only():
            pass
    except (BenchError, OSError) as error:
        rig.missing.append(f"Mooncake (it runs only in a network namespace of its own: {error})")
        return []
    finalists = best_tunings(rig, master)
    with ExitStack() as stack:
        # Ours gets a namespace too, so that both have the same TCP settings and a count of bytes.
        ours = replace(rig.ours, tcp=True, enter=stack.enter_context(loopback_only()))
        readers = {
            OURS: Reader(rig, "mcas", stack.enter_context(rig.serve(ours)).address, ours.enter)
        }
        stack.enter_context(readers[OURS].loaded())
        for tuning in finalists:
            readers[str(tuning)] = stack.enter_context(mooncake(rig, master, tuning))
        measures = {name: partial(through_tcp, name, reader) for name, reader in readers.items()}
        runs = interleave(rig.sizes.repeats, measures)
    return [compare(f"{WORK}, over TCP", runs, "gib_s", "GiB/s", target)]


def best_tunings(rig: Rig, master: Path) -> list[Tuning]:
    """Try each tuning once, since the best depends on the machine."""
    if rig.sizes == QUICK:
        return TUNINGS[:1]

    speeds, failure = {}, ""
    for tuning in TUNINGS:
        try:
            with mooncake(rig, master, tuning, trial=True) as reader:
                speeds[tuning] = reader.run()["gib_s"]
        except BenchError as error:
            failure = str(error)
            rig.missing.append(f"{tuning}, which failed in its trial")
    if not speeds:
        raise BenchError(f"no tuning of Mooncake works: {failure}")
    return sorted(speeds, key=speeds.__getitem__, reverse=True)[:FINALISTS]


def through_tcp(name: str, reader: Reader) -> Figures:
    figures = reader.run()
    if (share := figures["share_by_loopback"]) < 1:
        raise BenchError(f"only {share:.0%} of the bytes that {name} read crossed TCP")
    return figures


def find_mooncake(rig: Rig) -> Path | None:
    spec = importlib.util.find_spec("mooncake")
    if spec is None or spec.origin is None:
        rig.missing.append("Mooncake (install requirements-ml.txt)")
        return None
    return Path(spec.origin).with_name("mooncake_master")


@contextmanager
def loopback_only() -> Iterator[tuple[str, ...]]:
    """Make a network namespace, and give what goes before a command that is to run in it.

    Mooncake's clients listen on every address in spite of MC_TCP_BIND_ADDRESS.
    """
    unshare = ["unshare", "--user", "--map-root-user", "--net"]
    with Process([*unshare, sys.executable, "-c", HOLD_NAMESPACE]) as holder:
        holder.await_line("up")
        yield ("nsenter", f"--target={holder.pid}", "--user", "--net", "--preserve-credentials")


@contextmanager
def mooncake(rig: Rig, master: Path, tuning: Tuning, *, trial: bool = False) -> Iterator[Reader]:
    """Run a master, and a process that holds the blocks."""
    pin = on_one_core() if tuning.one_core else []
    with loopback_only() as enter, Process([*enter, *pin, master, *MOONCAKE_MASTER]) as process:
        listening = f":{MOONCAKE_PORT:04X} 00000000:0000 0A"
        process.await_listening(
            lambda: listening in Path(f"/proc/{process.pid}/net/tcp").read_text()
        )
        address = f"127.0.0.1:{MOONCAKE_PORT}"
        reader = Reader(rig, "mooncake", address, [*enter, *pin], tuning.env, trial)
        with reader.loaded():
            yield reader

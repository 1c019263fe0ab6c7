"""Measure MCAS beside its peers and the machine's limits, and print a Markdown table.

Every sample is kept for publish.py, after each row. A run with --quick or --no-peers is kept only
if --results is given. The exit status is 1 if a row or a peer failed, and 0 for a missed target.
"""

import argparse
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path

import rows_capacity
import rows_checkpoint
import rows_cluster
import rows_crowds
import rows_kv
import rows_large
import rows_manners
import rows_plugins
import rows_sizes
import rows_small
import rows_wrappers
import tables
from attempts import Measure, run_row
from conditions import describe_setup, file_system_of
from processes import BenchError
from report import Report, new_path
from rig import FULL, QUICK, new_rig

ROWS: dict[str, Measure] = {
    "1": partial(rows_small.one_at_a_time, work="get", tcp=False, target=20),
    "2": partial(rows_small.one_at_a_time, work="put", tcp=False, target=15),
    "3": partial(rows_small.from_python, target=20),
    "4": partial(rows_small.in_flight, tcp=False, target=6),
    "5": partial(rows_crowds.many_readers, count=8, target=3),
    "6": partial(rows_small.one_at_a_time, work="get", tcp=True, target=1.3),
    "7": partial(rows_small.in_flight, tcp=True, target=2),
    "8": partial(rows_crowds.durable_writers, targets={1: 1.3, 50: 1.5}),
    "9": partial(rows_large.same_host, verb="get", target=0.8),
    "10": partial(rows_large.same_host, verb="put", target=0.5),
    "11": partial(rows_large.durable, target=0.8),
    "12": partial(rows_large.over_tcp, target=0.85),
    "13": partial(rows_plugins.passthru, target=3),
    "14": partial(rows_capacity.restart, targets={"hstore": 5, "hstore-cc": 50}),
    "15": rows_capacity.memory,
    "gather": rows_plugins.gather,
    "sdks": rows_wrappers.small_get,
    "idle": rows_manners.idle,
    "wait": rows_manners.waits,
    "scale": rows_capacity.scaling,
    "sizes": rows_sizes.by_size,
    "verify": rows_sizes.verified,
    "clients": partial(rows_crowds.by_count, counts=(1, 2, 8, 24, 80)),
    "x10-keys": rows_sizes.more_keys,
    "x10-values": rows_sizes.larger_values,
    "x10-clients": partial(rows_crowds.readers, counts=(80, 500)),
    "cluster": partial(rows_cluster.replication, failover_bound_s=5),
}
# These need the packages that `make bench-ml` installs, so they run only when named.
ML_ROWS: dict[str, Measure] = {
    "kv": partial(rows_kv.blocks, same_host_target=8, tcp_target=1),
    "checkpoint": rows_checkpoint.save_and_load,
}
ALL_ROWS = ROWS | ML_ROWS


def parse_rows(text: str) -> list[str]:
    rows = [row.strip() for row in text.split(",")]
    for row in rows:
        if row not in ALL_ROWS:
            raise argparse.ArgumentTypeError(f"no row {row!r}; choose from {','.join(ALL_ROWS)}")
    return list(dict.fromkeys(rows))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--build", type=Path, required=True, metavar="DIR", help="has bin/mcas and lib/")
    add("--rows", type=parse_rows, default=list(ROWS), help=f"some of {','.join(ALL_ROWS)}")
    add("--quick", action="store_true", help="only show that the rows work; no measurement")
    add("--no-peers", action="store_true", help="run no Redis, Valkey, memcached or Mooncake")
    add("--results", type=Path, metavar="DIR", help="default: BUILD/bench/results")
    add("--data", type=Path, metavar="DIR", help="keep data under here (default: the build)")
    arguments = parser.parse_args()
    arguments.build = arguments.build.resolve()
    arguments.data = (arguments.data or arguments.build).resolve()
    for name in ("bin/mcas", "lib/libmcasclient.so"):
        if not (arguments.build / name).exists():
            parser.error(f"--build: {arguments.build / name} does not exist; run `make build`")
    if not arguments.data.is_dir():
        parser.error(f"--data: {arguments.data} is not a folder")
    if not arguments.quick and file_system_of(arguments.data) in ("tmpfs", "ramfs"):
        parser.error(f"{arguments.data} is in memory, where a sync is free; give --data on a disk")
    if not (arguments.results or arguments.quick or arguments.no_peers):
        arguments.results = arguments.build / "bench" / "results"
    return arguments


def run(arguments: argparse.Namespace) -> Report:
    with tempfile.TemporaryDirectory(prefix="mcas-bench-", dir=arguments.data) as folder:
        rig = new_rig(QUICK if arguments.quick else FULL, arguments.build, Path(folder))
        rig.drivers.compile("mcas")
        if arguments.no_peers:
            rig.missing.append("all peers (--no-peers)")
        else:
            rig.find_peers()
        report = Report(arguments.quick, describe_setup(rig), rig.missing)
        path = new_path(arguments.results) if arguments.results else None
        for name in arguments.rows:
            row = report.rows[name] = run_row(rig, ALL_ROWS[name])
            report.setup |= rig.versions
            if path:
                report.save(path)
            total = sum(done.seconds for done in report.rows.values())
            cost = f"{row.seconds:.1f} s of {total:.0f}, {row.stolen_percent:.0f}% stolen"
            outcome = f"failed: {row.failure}" if row.failure else "done"
            print(f"row {name}, {cost}: {outcome}", file=sys.stderr)
        return report


def main() -> int:
    # As an interrupt, so that the servers are stopped and their data removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        arguments = parse_arguments()
        report = run(arguments)
        print(tables.everything([report]))
    except (BenchError, OSError) as error:
        print(f"run.py: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 1 if any(row.failure or row.failed_peers for row in report.rows.values()) else 0


if __name__ == "__main__":
    sys.exit(main())

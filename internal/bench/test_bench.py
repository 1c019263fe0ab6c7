"""The benchmark's own judgement: it must pick the strongest rival and notice wrong replies."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pytest

import kv_client
import tables
from attempts import run_row
from latency import percentiles_of
from processes import BenchError
from publish import PAGE, publish
from report import Report, Row, load_all, new_path
from results import Line, Series, at_most, compare, interleave
from rig import QUICK, Rig, new_rig
from run import ALL_ROWS
from servers import OURS, Contender

RUNS = {
    name: [{"figure": sample} for sample in samples]
    for name, samples in {OURS: (1.0, 2.0, 90.0), "low": (4.0,), "high": (8.0,)}.items()
}


@pytest.mark.parametrize(
    ("unit", "rival", "ratio", "met"), [("µs", "low", 2, True), ("/s", "high", 0.25, False)]
)
def test_our_median_is_set_against_the_best_peer(
    unit: str, rival: str, ratio: float, met: bool
) -> None:
    line = compare("work", RUNS, "figure", unit, target=2)
    assert line.against
    assert (line.against.name, line.ratio, line.met) == (rival, ratio, met)


def test_no_target_is_met_without_a_peer() -> None:
    assert compare("work", {OURS: RUNS[OURS]}, "figure", "µs", target=2).met is None


def test_one_bad_run_misses_a_bound() -> None:
    assert at_most("work", Series(OURS, [1, 1, 11]), "ms", 10).met is False


def test_contenders_take_turns_and_each_goes_first() -> None:
    clock = iter(range(6))
    runs = interleave(3, {name: lambda: {"turn": next(clock)} for name in "ab"})
    assert [run["turn"] for run in runs["a"]] == [0, 3, 4]


@pytest.mark.parametrize("name", ["Redis", "memcached"])
def test_the_driver_notices_missing_and_wrong_values(name: str, tmp_path: Path) -> None:
    rig = new_rig(QUICK, tmp_path, tmp_path)
    rig.find_peers()
    peers = {peer.name: peer for peer in rig.peers}
    if name not in peers:
        pytest.skip(f"missing: {rig.missing}")
    with rig.serve(peers[name]) as server:
        with pytest.raises(BenchError, match="load"):
            rig.run(server, "get", keys=1, seconds=0.01)
        rig.load(server, 1)
        assert rig.run(server, "get", keys=1, seconds=0.01)["requests"] > 0
        rig.run(server, "put", keys=1, seconds=0.01)
        for depth in (1, 32):
            with pytest.raises(BenchError, match="wrong value"):
                rig.run(server, "get", keys=1, seconds=0.01, depth=depth)


def test_the_kv_client_notices_a_block_of_another_key() -> None:
    def fetch(keys: list[str], shift: int = 0) -> list[bytes]:
        return [kv_client.block(int(key.split(".")[1]) + shift).tobytes() for key in keys]

    assert kv_client.speed(fetch, blocks=64, seconds=1e-9) > 0
    with pytest.raises(SystemExit, match="wrong value"):
        kv_client.speed(partial(fetch, shift=1), blocks=64, seconds=1e-9)


def test_percentiles_cover_the_requests_of_all_clients() -> None:
    found = percentiles_of([{"took_ns_1000": 980}, {"took_ns_20000": 18, "took_ns_300000": 2}])
    assert (found["p50_us"], found["p99_us"], found["p99.9_us"]) == (1, 20, 300)


def line_of(sample: float) -> Line:
    return at_most("work", Series(OURS, [sample]), "ms", 100)


def test_a_row_that_fails_keeps_the_lines_that_it_finished(tmp_path: Path) -> None:
    def measure(_: Rig) -> Iterator[Line]:
        yield line_of(1)
        yield line_of(1 / 0)

    row = run_row(new_rig(QUICK, tmp_path, tmp_path), measure)
    assert row.lines == [line_of(1)]
    assert "ZeroDivisionError" in row.failure


def test_a_peer_that_fails_twice_is_left_out_and_named(tmp_path: Path) -> None:
    rig, peers_seen = new_rig(QUICK, tmp_path, tmp_path), []
    rig.peers.append(Contender("Broken", "redis", Path("/bin/false")))

    def measure(rig: Rig) -> Iterator[Line]:
        peers_seen.append(len(rig.peers))
        for peer in rig.peers:
            with rig.serve(peer):
                pass
        yield line_of(1)

    row = run_row(rig, measure)
    assert (peers_seen, row.lines, row.failure) == ([1, 1, 0], [line_of(1)], "")
    assert "without Broken" in tables.targets([Report(False, {}, [], {"1": row})])


def test_publishing_takes_the_latest_measurement_of_each_row(tmp_path: Path) -> None:
    for rows in (
        {"10": Row([line_of(11)], {}), "2": Row([line_of(22)], {})},
        {"10": Row([line_of(333)], {}), "2": Row([], {}, failure="it broke")},
    ):
        Report(False, {}, [], rows).save(new_path(tmp_path))
    page = tmp_path / "page.md"
    page.write_text("before\n<!-- bench: targets -->\nstale\n<!-- /bench -->\nafter\n")
    publish(load_all(tmp_path), page)
    first, *_, earlier, later, _, _, last = page.read_text().splitlines()
    assert (first, last) == ("before", "after")
    assert "22.0 ms" in earlier
    assert "333 ms" in later
    assert "missed" in later
    assert "stale" not in page.read_text()


def test_the_page_has_a_place_for_every_row(tmp_path: Path) -> None:
    page = tmp_path / PAGE.name
    page.write_bytes(PAGE.read_bytes())
    rows = dict.fromkeys([*ALL_ROWS, "unknown"], Row([line_of(1)], {}))
    assert publish([Report(False, {}, [], rows)], page) == ["unknown"]

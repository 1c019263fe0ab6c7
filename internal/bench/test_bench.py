"""The benchmark's own judgement: it must pick the strongest rival and notice wrong replies."""

from functools import partial
from pathlib import Path

import pytest

import kv_client
from processes import BenchError
from results import Series, at_most, compare, interleave
from rig import QUICK, new_rig
from servers import OURS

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

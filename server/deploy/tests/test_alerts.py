"""Checks of the alert rules, with promtool."""

import re

import pytest
import yaml
from manifests import DEPLOY, run

ROOT = DEPLOY.parent.parent
PROMTOOL = ROOT / "build/tools/promtool"
RULES_FILE = DEPLOY / "prometheus/alerts.yaml"
RULES = [
    rule for group in yaml.safe_load(RULES_FILE.read_text())["groups"] for rule in group["rules"]
]
DAY = 86400

# Values are in promtool's notation: "1x30" is 31 samples of 1, and "0+2x30" rises by 2 each time.
STEPS = 30
POOL = 'shard="0",pool="p",partition="0"'
SERIES = {
    "up": ("up", "", 1),
    "started": ("process_start_time_seconds", "", 0),
    "ready": ("mcas_ready", "", 1),
    "shard_up": ("mcas_shard_up", 'shard="0"', 1),
    "crashes": ("mcas_ado_host_crashes_total", 'shard="0"', 3),
    "found": ("mcas_damaged_values_total", 'shard="0"', 3),
    "faulted": ("mcas_pool_faulted", POOL, 0),
    "size": ("mcas_pool_size_bytes", POOL, 100),
    "used": ("mcas_pool_used_bytes", POOL, 90),
    "evicts": ("mcas_pool_evicts", POOL, 0),
    "damaged": ("mcas_pool_damaged_values", POOL, 0),
    "scrubbed": ("mcas_pool_last_scrub_timestamp_seconds", POOL, 0),
    "left": ("mcas_cluster_nodes", 'state="left"', 1),
    "failed": ("mcas_cluster_nodes", 'state="failed"', 0),
    "etcd_up": ("mcas_etcd_up", "", 1),
    "etcd_errors": ("mcas_etcd_errors_total", "", 3),
    "failovers": ("mcas_failovers_total", "", 3),
    "replicas": ("mcas_pool_replicas", 'pool="p"', 3),
    "min_replicas": ("mcas_pool_min_replicas", 'pool="p"', 2),
    "copies": ("mcas_pool_copies", 'pool="p"', 3),
    **{s: ("mcas_copies", f'state="{s}"', 1) for s in ("primary", "backup", "joining")},
    **{
        f"{s}_copies": ("mcas_copies", f'state="{s}"', 0)
        for s in ("waiting", "diverged", "damaged", "orphaned")
    },
}

# How two healthy nodes differ for half an hour, and how many of which alerts fire at its end.
CASES = {
    "all is well": ({}, {}),
    "servers are down": ({"up": "0x30"}, {"MCASServerDown": 2}),
    "servers restart": ({"up": "1x29 0", "ready": "1x25 0x4", "crashes": "3x25 0x4"}, {}),
    "a start does not end": ({"ready": "0x30"}, {"MCASServerNotReady": 2}),
    "shards are stuck": ({"shard_up": "0x30"}, {"MCASShardStuck": 2}),
    "shards miss one scrape": ({"shard_up": "1x29 0"}, {}),
    "plugins crash": ({"crashes": "0x25 1x4"}, {"MCASPluginsCrash": 2}),
    "storage fails": ({"faulted": "0x29 1"}, {"MCASPoolFaulted": 2}),
    "a pool fills": ({"used": "91x30"}, {"MCASPoolNearlyFull": 2}),
    "a cache is full": ({"used": "99x30", "evicts": "1x30"}, {}),
    "damage stays": ({"damaged": "1x30"}, {"MCASValuesDamaged": 2}),
    "damage is mended": ({"damaged": "0x27 1 0 0", "found": "0x27 1x2"}, {"MCASDamageFound": 2}),
    "a node fails": (
        {"failed": "0x25 1x4", "failovers": "0x25 1x4", "copies": "3x25 2x4"},
        {"MCASNodeFailed": 1, "MCASFailover": 1},
    ),
    "a copy stays away": ({"copies": "2x30"}, {"MCASPoolDegraded": 1}),
    "two stay away": ({"copies": "1x30"}, {"MCASPoolDegraded": 1, "MCASPoolRefusesWrites": 1}),
    "all stay away": ({"copies": "0x30"}, {"MCASPoolUnavailable": 1}),
    "etcd is down": ({"etcd_up": "0x30", "etcd_errors": "0+5x30"}, {"MCASEtcdDown": 2}),
    "etcd keeps failing": ({"etcd_errors": "0+1x30"}, {"MCASEtcdErrors": 2}),
    "etcd fails once": ({"etcd_errors": "0x27 1x2"}, {}),
    "copies wait for a start": ({"waiting_copies": "0x27 1x2"}, {}),
    "copies are set aside": (
        {name: "1x30" for name in SERIES if name.endswith("_copies")},
        {"MCASCopyNeedsAttention": 8},
    ),
}

# The same for a month.
SLOW_CASES = {
    "no scrub ends": ({}, {"MCASScrubOverdue": 2}),
    "scrubs end": ({"scrubbed": f"0+{DAY}x30"}, {}),
    "the pool is young": ({"scrubbed": "_x25 0x5"}, {}),
    "the server is young": ({"started": f"0x25 {26 * DAY}x4"}, {}),
}


def describe(name, changes, firing, step_seconds):
    """Return one test for promtool, which demands exactly the given alerts."""
    assert changes.keys() <= SERIES.keys()
    inputs = [
        {
            "series": f'{metric}{{job="mcas",instance="{node}",{labels}}}',
            "values": changes.get(key, f"{healthy}x{STEPS}"),
        }
        for key, (metric, labels, healthy) in SERIES.items()
        for node in ("a", "b")
    ]
    expected = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{STEPS * step_seconds}s",
        "exp_samples": [{"labels": f'{{alertname="{a}"}}', "value": n} for a, n in firing.items()],
    }
    return {
        "name": name,
        "interval": f"{step_seconds}s",
        "input_series": inputs,
        "promql_expr_test": [expected],
    }


def test_promtool_accepts_the_rules():
    assert f"{len(RULES)} rules found" in run(PROMTOOL, "check", "rules", RULES_FILE)


@pytest.mark.parametrize(("cases", "step_seconds"), [(CASES, 60), (SLOW_CASES, DAY)])
def test_alerts_fire_when_they_should_and_not_otherwise(cases, step_seconds, tmp_path):
    tests = {
        "rule_files": [str(RULES_FILE)],
        "evaluation_interval": f"{step_seconds}s",
        "tests": [describe(name, *case, step_seconds) for name, case in cases.items()],
    }
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump(tests))
    assert "SUCCESS" in run(PROMTOOL, "test", "rules", tmp_path / "tests.yaml")


def test_every_alert_is_tested_and_documented():
    fired = {alert for _, firing in (CASES | SLOW_CASES).values() for alert in firing}
    documented = set(re.findall(r"`(MCAS[A-Z]\w+)`", (ROOT / "docs/operating.md").read_text()))
    assert fired == documented == {rule["alert"] for rule in RULES}


def test_the_server_defines_every_metric_in_the_rules_and_the_manual():
    sources = [p for p in (ROOT / "server/metrics").glob("*.go") if not p.stem.endswith("_test")]
    text = "".join(path.read_text() for path in sources)
    # A metric's name, with or without the prefix, is followed by its help.
    defined = {"mcas_" + name for name in re.findall(r'"(?:mcas_)?(\w+)",\s+(?:Help: )?"', text)}
    used = {name for rule in RULES for name in re.findall(r"\bmcas_\w+", rule["expr"])}
    documented = set(re.findall(r"`(mcas_\w+)`", (ROOT / "docs/operating.md").read_text()))
    assert (used | documented) - defined == set()

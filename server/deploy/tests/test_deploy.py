"""Checks of the deployment files that need no cluster, container engine or running systemd."""

import ipaddress
import json
import shutil
from pathlib import Path

import kubernetes_validate
import pytest
from manifests import DEPLOY, MCAS, container, load, run

UNIT = (DEPLOY / "systemd/mcas.service").read_text()


def is_loopback(address):
    return ipaddress.ip_address(address.rsplit(":", 1)[0]).is_loopback


@pytest.fixture(scope="module", params=["kubernetes", "kubernetes-cluster"])
def example(request):
    return load(request.param)


@pytest.fixture(scope="module")
def server(example):
    return container(example["StatefulSet", "mcas"])


@pytest.fixture(scope="module")
def pod_config(example, server):
    fields = {"status.podIP": "192.0.2.1", "metadata.name": "mcas-0"}
    variables = {v["name"]: fields[v["valueFrom"]["fieldRef"]["fieldPath"]] for v in server["env"]}
    text = example["ConfigMap", "mcas"]["data"]["mcas.conf"]
    return json.loads(run(MCAS, "config", text, **variables))


@pytest.mark.parametrize("version", ["1.30", "1.37"])
def test_manifests_fit_the_schema(example, version):
    for manifest in example.values():
        assert kubernetes_validate.validate(manifest, version, strict=True) == version


def test_selectors_find_their_pods(example):
    for (kind, name), manifest in example.items():
        if kind != "ConfigMap":
            workload = example["StatefulSet", name]["spec"]
            selector = manifest["spec"]["selector"]
            labels = workload["template"]["metadata"]["labels"]
            assert selector.get("matchLabels", selector) == labels
            assert ("Service", workload["serviceName"]) in example


def test_service_reaches_the_shard(example, server, pod_config):
    ports = {port["name"]: port["containerPort"] for port in server["ports"]}
    targets = [ports[port["targetPort"]] for port in example["Service", "mcas"]["spec"]["ports"]]
    assert targets == [shard["port"] for shard in pod_config["shards"]]
    if cluster := pod_config.get("cluster"):
        assert ports["gossip-udp"] == ports["gossip-tcp"] == cluster["port"]
        assert ports["replication"] == cluster["replication_port"]


def test_pod_mounts_what_its_configuration_names(server, pod_config):
    mounts = {mount["name"]: Path(mount["mountPath"]) for mount in server["volumeMounts"]}
    security = pod_config["security"]
    secrets = [security["cert_path"], security["key_path"]]
    secrets += [identity["token_path"] for identity in security["identities"]]
    if cluster := pod_config.get("cluster"):
        secrets += [cluster["etcd"][key] for key in ("ca_path", "cert_path", "key_path")]
        secrets.append(cluster["key_path"])
    assert {Path(path).parent for path in secrets} == {mounts["secrets"]}
    for shard in pod_config["shards"]:
        assert Path(shard["dax_config"][0]["path"]).parent == mounts["data"]
    assert Path(server["args"][-1]) == mounts["config"] / "mcas.conf"


def test_pod_opens_nothing_without_authentication(pod_config):
    assert pod_config["security"]["identities"]
    assert {shard["security_mode"] for shard in pod_config["shards"]} == {"tls"}
    assert is_loopback(pod_config["metrics"]["listen"])


def test_etcd_opens_nothing_without_authentication():
    arguments = container(load("kubernetes-cluster")["StatefulSet", "mcas-etcd"])["args"]
    assert {"--client-cert-auth", "--peer-client-cert-auth"} <= set(arguments)
    assert "http://" not in " ".join(arguments)


def test_unit_configuration_stays_on_loopback():
    config = json.loads(run(MCAS, "config", DEPLOY / "systemd/mcas.conf"))
    assert {shard["addr"] for shard in config["shards"]} == {"127.0.0.1"}
    assert is_loopback(config["metrics"]["listen"])


def test_systemd_accepts_the_unit(tmp_path):
    assert shutil.which("systemd-analyze"), "systemd-analyze is missing; install systemd"
    # It insists that the program exists, and only warns of a setting that it does not know.
    (tmp_path / "mcas").symlink_to(MCAS)
    unit = tmp_path / "mcas.service"
    unit.write_text(UNIT.replace("/usr/local/bin/", f"{tmp_path}/"))
    assert run("systemd-analyze", "verify", unit) == ""

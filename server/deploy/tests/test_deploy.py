"""Checks of the deployment files that need no cluster, container engine or running systemd."""

import ipaddress
import json
import os
import shutil
import subprocess
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

DEPLOY = Path(__file__).resolve().parent.parent
MCAS = DEPLOY.parent.parent / "build/bin/mcas"
MANIFESTS = {path.stem: yaml.safe_load(path.read_text()) for path in DEPLOY.glob("kubernetes/*")}
POD = MANIFESTS["statefulset"]["spec"]["template"]
(CONTAINER,) = POD["spec"]["containers"]
UNIT = (DEPLOY / "systemd/mcas.service").read_text()


def run(*command, **environment):
    """Return the output of a command that must succeed without a warning."""
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def is_loopback(address):
    return ipaddress.ip_address(address.rsplit(":", 1)[0]).is_loopback


@pytest.fixture(scope="module")
def pod_config():
    text = MANIFESTS["configmap"]["data"]["mcas.conf"]
    variables = {variable["name"]: "192.0.2.1" for variable in CONTAINER["env"]}
    return json.loads(run(MCAS, "config", text, **variables))


@pytest.mark.parametrize("version", ["1.30", "1.37"])
@pytest.mark.parametrize("name", sorted(MANIFESTS))
def test_manifest_fits_the_schema(name, version):
    assert kubernetes_validate.validate(MANIFESTS[name], version, strict=True) == version


def test_service_reaches_the_shard(pod_config):
    service, workload = MANIFESTS["service"], MANIFESTS["statefulset"]["spec"]
    assert workload["serviceName"] == service["metadata"]["name"]
    labels = POD["metadata"]["labels"]
    assert service["spec"]["selector"] == workload["selector"]["matchLabels"] == labels
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    targets = [ports[port["targetPort"]] for port in service["spec"]["ports"]]
    assert targets == [shard["port"] for shard in pod_config["shards"]]


def test_pod_mounts_what_its_configuration_names(pod_config):
    mounts = {mount["name"]: Path(mount["mountPath"]) for mount in CONTAINER["volumeMounts"]}
    security = pod_config["security"]
    tokens = [identity["token_path"] for identity in security["identities"]]
    for path in security["cert_path"], security["key_path"], *tokens:
        assert Path(path).parent == mounts["secrets"]
    for shard in pod_config["shards"]:
        assert Path(shard["dax_config"][0]["path"]).parent == mounts["data"]
    assert Path(CONTAINER["args"][-1]) == mounts["config"] / "mcas.conf"


def test_pod_opens_nothing_without_authentication(pod_config):
    assert pod_config["security"]["identities"]
    assert {shard["security_mode"] for shard in pod_config["shards"]} == {"tls"}
    assert is_loopback(pod_config["metrics"]["listen"])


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

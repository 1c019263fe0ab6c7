"""Runs the cluster example's etcd and servers, with loopback addresses in place of pods."""

import contextlib
import json
import os
import re
import secrets
import shutil
import subprocess
import time

from manifests import MCAS, container, load

EXAMPLE = load("kubernetes-cluster")
PODS = [f"{workload}-{i}" for workload in ("mcas-etcd", "mcas") for i in range(3)]
# The ports are the example's own, so each run takes addresses of its own.
NETWORK = f"127.{1 + (os.getpid() >> 8) % 254}.{os.getpid() % 256}"
ADDRESSES = {pod: f"{NETWORK}.{1 + i}" for i, pod in enumerate(PODS)}


def make_secrets(folder):
    """Write what the README asks for. Each certificate is its own authority."""
    # etcd checks the address that a peer comes from, which on loopback is the first.
    names = ",".join(f"IP:{address}" for address in ["127.0.0.1", *ADDRESSES.values()])
    for secret in folder / "etcd", folder / "mcas":
        secret.mkdir(mode=0o700)
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=t"
        files = ["-keyout", secret / "tls.key", "-out", secret / "tls.crt"]
        subprocess.run([*command.split(), "-addext", f"subjectAltName={names}", *files], check=True)
    for name in "etcd/ca.crt", "mcas/etcd-ca.crt", "mcas/etcd.crt":
        shutil.copy(folder / "etcd/tls.crt", folder / name)
    shutil.copy(folder / "etcd/tls.key", folder / "mcas/etcd.key")
    for name in "admin.token", "cluster.key":
        (folder / "mcas" / name).write_text(secrets.token_hex(32))


def localize(text, pod, folder):
    for name, value in {"POD_NAME": pod, "LISTEN_ADDRESS": ADDRESSES[pod]}.items():
        text = text.replace(f"$({name})", value).replace(f"${{{name}}}", value)
    text = re.sub(r"((mcas|mcas-etcd)-\d)\.\2\b", lambda name: ADDRESSES[name[1]], text)
    text = text.replace("/run/secrets/", f"{folder}/").replace("/var/lib/", f"{folder}/{pod}/")
    return text.replace("127.0.0.1:9191", "127.0.0.1:0")


def command_of(pod, folder):
    if pod.startswith("mcas-etcd"):
        etcd = container(EXAMPLE["StatefulSet", "mcas-etcd"])
        return [localize(word, pod, folder) for word in etcd["command"] + etcd["args"]]
    config = localize(EXAMPLE["ConfigMap", "mcas"]["data"]["mcas.conf"], pod, folder)
    return [MCAS, "serve", "--exit-with", str(os.getpid()), "--config", config]


def test_a_replicated_pool_outlives_a_pod(tmp_path):
    assert shutil.which("etcd"), "etcd is missing; install etcd-server"
    make_secrets(tmp_path)
    environment = os.environ | {
        "MCAS_TOKEN_FILE": str(tmp_path / "mcas/admin.token"),
        "MCAS_TLS_CA": str(tmp_path / "mcas/tls.crt"),
    }

    def mcas(pod, *arguments, until=lambda output: True):
        """Repeat a command until it succeeds, as one does while pods start."""
        command = [MCAS, *arguments, "--server", f"{ADDRESSES[pod]}:11911"]
        deadline = time.monotonic() + 90
        while True:
            done = subprocess.run(command, capture_output=True, text=True, env=environment)
            if done.returncode == 0 and until(done.stdout):
                return done.stdout
            assert time.monotonic() < deadline, done
            time.sleep(0.1)

    def count(output, **fields):
        return sum(fields.items() <= json.loads(line).items() for line in output.splitlines())

    with contextlib.ExitStack() as cleanup:
        processes = {}
        for pod in PODS:
            processes[pod] = cleanup.enter_context(subprocess.Popen(command_of(pod, tmp_path)))
            cleanup.callback(processes[pod].kill)
        status = "cluster", "status", "--json"
        mcas("mcas-0", *status, until=lambda output: count(output, type="node", state="alive") == 3)
        mcas("mcas-0", "pool", "create", "pool", "32M", "--replicas", "3")
        mcas("mcas-0", "put", "pool", "key", "value")
        processes["mcas-0"].kill()
        assert mcas("mcas-1", "get", "pool", "key") == "value"

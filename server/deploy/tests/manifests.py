"""What the checks of the deployment files share."""

import os
import subprocess
from pathlib import Path

import yaml

DEPLOY = Path(__file__).resolve().parent.parent
MCAS = DEPLOY.parent.parent / "build/bin/mcas"


def load(example):
    """Return the objects in an example's folder, by kind and name."""
    texts = [path.read_text() for path in (DEPLOY / example).iterdir()]
    objects = [found for text in texts for found in yaml.safe_load_all(text)]
    return {(found["kind"], found["metadata"]["name"]): found for found in objects}


def container(workload):
    (only,) = workload["spec"]["template"]["spec"]["containers"]
    return only


def run(*command, **environment):
    """Return the output of a command that must succeed without a warning."""
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout

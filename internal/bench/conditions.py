"""The machine, the versions and the settings of a run."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path

from processes import output_of
from rig import Rig
from servers import MEMCACHED_SETTINGS, REDIS_DURABLE, REDIS_SETTINGS

PYTHON_PACKAGES = ("mcas", "redis", "hiredis", "pymemcache", "mooncake-transfer-engine-non-cuda")


def file_system_of(folder: Path) -> str:
    return output_of("df", "--output=fstype", folder).split()[-1]


def core_ticks() -> tuple[int, int]:
    """All the cores' time since boot, and the part that a virtual machine's host took away."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return sum(ticks), ticks[-1]


def _hardware() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    cores = len(os.sched_getaffinity(0))
    return f"{model[1] if model else platform.machine()}, {cores} cores, {memory_gib:.0f} GiB"


def _python_versions() -> str:
    versions = [platform.python_version()]
    for package in PYTHON_PACKAGES:
        found = importlib.metadata.distributions(name=package)
        versions += [f"{package} {distribution.version}" for distribution in found]
    return ", ".join(versions)


def _settings(settings: dict[str, str]) -> str:
    return ", ".join(f"`{name} {value or repr(value)}`" for name, value in settings.items())


def describe_setup(rig: Rig) -> dict[str, str]:
    """What a reader needs to judge or repeat the run."""
    sizes = rig.sizes
    setup = {
        "Hardware": _hardware(),
        "System": f"Linux {platform.release()}, data on {file_system_of(rig.folder)}",
        "Method": f"interleaved runs, {sizes.repeats} of each, every reply checked; small requests "
        f"are for {sizes.keys:,} random 8-byte keys with 16-byte values",
        "Ours": f"{output_of(rig.ours.program, '--version')}; `hstore` with "
        "`durability: process` over shared memory, unless a row says otherwise",
        "Python": _python_versions(),
    } | rig.versions
    if rig.persistent_peers:
        setup["Redis and Valkey settings"] = (
            f"a Unix socket unless a row says TCP, {_settings(REDIS_SETTINGS)}; in row 8 "
            f"{_settings(REDIS_DURABLE)}; where threads are "
            "named, `io-threads` with reads"
        )
    if "memcached" in rig.versions:
        setup["memcached settings"] = (
            f"a Unix socket unless a row says TCP, `{MEMCACHED_SETTINGS}`, one thread unless more "
            "are named; it keeps nothing on disk, so it sits out rows 8 and 14"
        )
    return setup

"""The memory and cores that this process may use.

Slurm, systemd and Kubernetes set their limits on a control group (cgroup) somewhere above the process.
Dask looks at one group alone, so it sees the whole machine.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

_OWN_PROCESS = Path("/proc/self")


def usable_memory(process: Path = _OWN_PROCESS) -> int:
    """Return the bytes that the tightest limit allows."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = [limit for group in _groups(process, "memory") for name in names for limit in _numbers(group / name)]
    return min([MEMORY_LIMIT, *limits])


def usable_cores(process: Path = _OWN_PROCESS) -> int:
    """Return the cores that the tightest quota allows."""
    cores = CPU_COUNT
    for group in _groups(process, "cpu"):
        share = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(share) == 2:
            cores = min(cores, math.ceil(share[0] / share[1]))
    return cores


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of the process's group and of all above it, in both versions of cgroups."""
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        for line in (process / "mountinfo").read_text().splitlines():
            fields = line.split()
            root, mounted_at, kind, options = fields[3], fields[4], fields[-3], fields[-1].split(",")
            if kind != "cgroup2" and not (kind == "cgroup" and controller in options):
                continue
            wanted = "" if kind == "cgroup2" else controller
            for group in (PurePosixPath(path) for _, names, path in memberships if wanted in names.split(",")):
                inside = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
                yield from (Path(mounted_at, each) for each in (inside, *inside.parents))


def _numbers(*files: Path) -> list[int]:
    """No limit is written as "max" or as -1."""
    try:
        return [int(word) for file in files for word in file.read_text().split() if word.isdecimal() and int(word)]
    except OSError:
        return []

"""How many cores this process may use."""

import functools
import math
import os
from pathlib import Path


def available_cpus() -> int:
    """The CPUs that this process may use, within a container's quota: threads spin, so more would be throttled."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(int(min(cores, cpu_quota())), 1)


@functools.cache
def cpu_quota(root: str = "/") -> float:
    """The tightest quota, in cores, of this process's control groups and their parents; infinite if there is none."""
    try:
        lines = Path(root, "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for line in lines:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # A container may see its own group at the top of the mount, so the top is read too.
        relative = Path(group.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            quotas += [
                _group_quota(Path(root, "sys/fs/cgroup", mount, level)) for level in (relative, *relative.parents)
            ]
    return min(quotas)


def _group_quota(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # version 2, then version 1
        try:
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
        except (OSError, ValueError):  # absent, or "max"
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf

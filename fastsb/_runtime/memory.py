"""Refusing at once a job that cannot fit in memory."""

import contextlib
import math
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path

_ALWAYS_FITS = 1 << 27


class NotEnoughMemoryError(MemoryError, ValueError):
    """The arguments describe a job that is too large for this machine."""


def _kilobytes(file: str, field: str) -> int:
    found = re.search(rf"^{field}:\s*(\d+) kB", Path(file).read_text(), re.MULTILINE)
    if found is None:
        raise OSError(f"{file} has no {field}")
    return 1024 * int(found[1])


def _cgroup_limits() -> list[int]:
    """The limits that containers and batch schedulers set, on this process's group and those above it."""
    limits = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group), *Path(group).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controllers}{folder}", name).read_text()))
    return limits


def available_bytes() -> float:
    """What this process can still allocate, as far as the system tells."""
    room = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        room.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        room.append(_kilobytes("/proc/meminfo", "MemAvailable"))
    with contextlib.suppress(OSError):
        room += [limit - _kilobytes("/proc/self/status", "RssAnon") for limit in _cgroup_limits()]
    with contextlib.suppress(ImportError, OSError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            room.append(limit - _kilobytes("/proc/self/status", "VmSize"))
    return max(min(room), 0)


def require(size: int, job: str, advice: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_bytes()):
        raise NotEnoughMemoryError(
            f"{job} needs about {size / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available; {advice}"
        )


class Budget:
    """Lets items of a batch run together only while they fit together. One alone always may."""

    def __init__(self) -> None:
        self._total, self._taken, self._change = available_bytes(), 0, threading.Condition()

    @contextlib.contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        with self._change:
            self._change.wait_for(lambda: self._taken == 0 or self._taken + size <= self._total)
            self._taken += size
        try:
            yield
        finally:
            with self._change:
                self._taken -= size
                self._change.notify_all()

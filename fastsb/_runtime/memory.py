"""Refusing at once a job that cannot fit in memory."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path

_ALWAYS_FITS = 1 << 27


class NotEnoughMemoryError(MemoryError, ValueError):
    """The arguments describe a job that is too large for this machine."""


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
    """Return what this process can still allocate. psutil does not see the limits of a container."""
    import psutil

    process, room = psutil.Process(), [psutil.virtual_memory().available]
    used = process.memory_info()
    with contextlib.suppress(AttributeError, OSError):  # only Linux has these limits
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
        room += [limit - (used.rss - used.shared) for limit in _cgroup_limits()]
    return max(int(min(room)), 0)


def require(size: int, job: str, advice: str) -> None:
    if size > _ALWAYS_FITS and size > (available := available_bytes()):
        raise NotEnoughMemoryError(
            f"{job} needs about {size / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is available; {advice}"
        )


class Budget:
    """Lets items of a batch run together only while they fit together. One alone always may."""

    def __init__(self, total: float | None = None) -> None:
        self._total, self._taken, self._change = total, 0, threading.Condition()

    @property
    def total(self) -> float:
        """The memory that was available when it first mattered."""
        if self._total is None:
            self._total = available_bytes()
        return self._total

    @contextlib.contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        total = self.total if self._taken + size > _ALWAYS_FITS else _ALWAYS_FITS
        with self._change:
            self._change.wait_for(lambda: 0 in (size, self._taken) or self._taken + size <= total)
            self._taken += size
        try:
            yield
        finally:
            with self._change:
                self._taken -= size
                self._change.notify_all()

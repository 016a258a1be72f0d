"""Refusing at once a job that cannot fit in memory."""

import contextlib
import math
import os
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._operators.virtual_coils import FEWEST_TO_REDUCE, MOST_KEPT
from fastsb._settings import Settings, resolved
from fastsb._types import Shape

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
    def share(self, size: int) -> Iterator[None]:
        with self._change:
            self._change.wait_for(lambda: self._taken == 0 or self._taken + size <= self._total)
            self._taken += size
        try:
            yield
        finally:
            with self._change:
                self._taken -= size
                self._change.notify_all()


def reconstruction_bytes(shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int) -> int:
    """The peak beyond the inputs, for k-space of `shape` of which `copies` converted copies must be made."""
    coils, grid = shape[0], shape[1:]
    settings = resolved(settings, grid)
    assert settings.levels is not None
    bands, wavelet = 2 ** len(grid), 0.0
    if settings.gamma and settings.undecimated:
        wavelet = (sets + 1) * bands * settings.levels
    elif settings.gamma:
        padded = math.prod(n + -n % 2**settings.levels for n in grid if n > 1)
        wavelet = (sets + 1) * bands / (bands - 1) * padded / math.prod(grid)
    maps = coils * sets
    virtual = MOST_KEPT * maps if settings.coil_loss and coils >= FEWEST_TO_REDUCE else 0
    images = copies * coils + maps + virtual + max(maps + 3, sets * (9.5 + len(grid)) + 4 + wavelet)
    return int(images * math.prod(grid) * dtype.itemsize)


def require_reconstruction(shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int) -> None:
    helps = ["compress the coils (compress_coils, --coils)", "remove readout oversampling", "reconstruct it in slabs"]
    helps += ["use complex64"] * (dtype == np.complex128) + ["use the decimated wavelet"] * bool(settings.undecimated)
    size = reconstruction_bytes(shape, sets, dtype, settings, copies)
    require(size, f"reconstructing kspace of shape {shape}", f"{', '.join(helps[:-1])} or {helps[-1]}")

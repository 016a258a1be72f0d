"""The threads of one call. They start with it and are joined before it returns, so none outlives it or a fork."""

import contextlib
import ctypes
import functools
import math
import os
import sys
import threading
from collections.abc import Iterator

import numpy as np

from fastsb._runtime import parallel
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_NAP_SECONDS = 0.0005
_POINTS_PER_START = 30_000  # of all coils: as much work as it costs to start a thread and to wait for it
_OTHER_WORK_IN_COILS = 4


def useful_threads(allowed: int, kspace_shape: Shape) -> int:
    """The count that minimises work / count + count * the cost of a thread, if the caller allows that many."""
    work = (kspace_shape[0] + _OTHER_WORK_IN_COILS) * math.prod(kspace_shape[1:])
    return min(allowed, max(math.isqrt(work // _POINTS_PER_START), 1))


@functools.cache
def _system_library() -> ctypes.PyDLL:
    return ctypes.PyDLL("kernel32" if sys.platform == "win32" else None)


@functools.cache
def _yield_address() -> int:
    function = getattr(_system_library(), "SwitchToThread" if sys.platform == "win32" else "sched_yield")
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _keep_off_this_core(workers: list[threading.Thread]) -> None:
    """Linux often starts a thread on its parent's core, and takes milliseconds to move it to an idle one."""
    with contextlib.suppress(AttributeError, OSError):
        for worker in workers:
            if worker.native_id:
                os.sched_setaffinity(worker.native_id, os.sched_getaffinity(0) - {_system_library().sched_getcpu()})


def unstaffed_team(parts: int) -> Team:
    """A team with no threads of its own: its caller runs every part."""
    mailbox = np.zeros((parts, parallel.ROW_WORDS), np.int64)
    mailbox[0, parallel.YIELD] = _yield_address()
    return Team(mailbox, parts)


SOLO = unstaffed_team(1)
"""The caller alone. Any number of threads may use it at once."""


def _work(mailbox: Array, part: int, closed: threading.Event) -> None:
    while not closed.is_set():
        parallel.serve(mailbox, part)
        last_job = mailbox[0, parallel.JOB]
        while mailbox[0, parallel.JOB] == last_job and not closed.wait(_NAP_SECONDS):
            pass


@contextlib.contextmanager
def team(threads: int) -> Iterator[Team]:
    """Yield a team of `threads` threads, the caller's included."""
    members = unstaffed_team(threads)
    mailbox = members.mailbox
    closed = threading.Event()
    workers = []
    try:
        if threads > 1 and not parallel.serve.signatures:  # type: ignore[attr-defined]
            parallel.serve(np.ones_like(mailbox), 1)  # a closed mailbox: load the kernel here, where errors surface
        with contextlib.suppress(RuntimeError):  # the system has no more threads, and the caller takes their parts
            for part in range(1, threads):
                worker = threading.Thread(target=_work, args=(mailbox, part, closed), name="fastsb", daemon=True)
                worker.start()
                workers.append(worker)
        _keep_off_this_core(workers)
        yield members
    finally:
        mailbox[0, parallel.CLOSED] = 1
        closed.set()
        for worker in workers:
            worker.join()

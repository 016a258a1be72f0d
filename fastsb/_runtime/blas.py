"""Keeps BLAS on one thread while fastsb uses it. Its matrices are small, and an idle BLAS pool spins on our cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

Limits = list[tuple[Any, int]]

_lock = threading.Lock()
_this_thread = threading.local()
_holders: list[Limits] = []  # for each caller inside, the process-wide limits that the first of them found


@functools.cache
def _libraries(process_wide: bool) -> list[Any]:
    """The wheels' OpenBLAS has one limit for the process. Other libraries may have one for each thread."""
    import threadpoolctl

    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if (library.info().get("threading_layer") == "pthreads") == process_wide]


def _set(limits: Limits) -> None:
    for library, count in limits:
        # From threadpoolctl 3.8, the public method binds OpenBLAS to its first calling thread and ignores all
        # others, the host's included.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _limit(process_wide: bool) -> Limits:
    """Return what to restore."""
    found = [(library, count) for library in _libraries(process_wide) if (count := library.num_threads or 1) > 1]
    _set([(library, 1) for library, _ in found])
    return found


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    if getattr(_this_thread, "is_inside", False):
        yield
        return
    with _lock:
        own = _limit(process_wide=False)
        _holders.append(_holders[0] if _holders else _limit(process_wide=True))
    try:
        _this_thread.is_inside = True
        yield
    finally:
        _this_thread.is_inside = False
        with _lock:
            _set(own + _holders[0] if len(_holders) == 1 else own)
            del _holders[-1:]


def _reset_in_child() -> None:
    _lock.release()
    _set(_holders[0] if _holders else [])
    _holders.clear()
    _this_thread.is_inside = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_reset_in_child)

"""Keeps BLAS on one thread while fastsb uses it. Its matrices are small, and an idle BLAS pool spins on our cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders: list[Any] = []  # one entry for each caller inside; all are the limit that the first of them set


@functools.cache
def _libraries() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so the last of several concurrent callers restores the host's own."""
    with _lock:
        _holders.append(_holders[0] if _holders else _libraries().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if len(_holders) == 1:
                _holders[0].restore_original_limits()
            del _holders[-1:]


def _reset_in_child() -> None:
    _lock.release()
    if _holders:
        _holders[0].restore_original_limits()
    _holders.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_reset_in_child)

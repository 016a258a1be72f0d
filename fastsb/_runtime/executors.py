"""Running independent tasks on threads of our own, or on the caller's executor."""

import collections
import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar, cast

from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.scattering import Scattering

Output = TypeVar("Output")


def for_arrays(executor: Executor) -> Executor:
    """The executor, fit for tasks that hold arrays."""
    is_dasks = type(executor).__module__.startswith("distributed.")
    return cast(Executor, Scattering(executor)) if is_dasks else executor


def as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # a Dask client
        return cast(Executor, executor.get_executor(pure=False))
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {type(executor).__name__}"
        )
    return cast(Executor, executor)


@contextlib.contextmanager
def thread_executor(workers: int, stop: threading.Event) -> Iterator[Executor]:
    """A pool of threads. On the way out it sets `stop`, at which running tasks should end, and waits for them."""
    with single_threaded_blas():
        executor = ThreadPoolExecutor(workers, "fastsb")
        try:
            yield executor
        finally:
            stop.set()
            executor.shutdown(cancel_futures=True)


def in_order(executor: Executor, tasks: Iterable[Callable[[], Output]], ahead: int) -> Iterator[Output]:
    """The tasks' results, with at most `ahead` of them under way or waiting, so that memory stays flat."""
    pending: collections.deque[Future[Output]] = collections.deque()
    try:
        for task in tasks:
            pending.append(executor.submit(task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()

"""Running independent tasks on threads of our own, in worker processes, or on the caller's executor."""

import collections
import contextlib
import operator
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar, cast

from fastsb._runtime.blas import single_threaded_blas

Output = TypeVar("Output")


class _Scattered:
    """A task that goes to a Dask cluster as data, since its scheduler is slow to pass large arrays on."""

    def __init__(self, executor: Any, task: Callable[[], Any]) -> None:
        self._executor, self._task = executor, task
        try:
            self._future = executor.submit(operator.call, *executor._client.scatter([task], hash=False))
        except (OSError, KeyError):  # a worker has just died, and only a task can wait for the next
            self._future = executor.submit(task)
        self.cancel = self._future.cancel

    def result(self) -> Any:
        try:
            return self._future.result()
        except CancelledError:  # the data died with a worker
            return self._executor.submit(self._task).result()


def submitter(executor: Executor) -> Callable[[Callable[[], Any]], Any]:
    """Return what submits a task that holds arrays."""
    if not type(executor).__module__.startswith("distributed."):
        return executor.submit
    executor.submit(int).result()  # data cannot wait for a worker, and an adaptive cluster starts one only for a task
    return lambda task: _Scattered(executor, task)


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


def _end_with(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end as soon as it does. Otherwise a worker may outlive it by a whole job."""
    import psutil

    def watch() -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.status() != psutil.STATUS_ZOMBIE:
                with contextlib.suppress(psutil.TimeoutExpired):
                    process.wait(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def worker_process() -> Any:
    """Return an executor with one process, so that its death breaks no other. End it by `shutdown(kill_workers=True)`.

    Unlike those of `multiprocessing`, it neither imports the parent's script again nor is forked from running threads.
    """
    import loky

    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        raise OSError("this program embeds Python, and has no interpreter to start")
    return loky.ProcessPoolExecutor(1, initializer=_end_with, initargs=[os.getpid()], env={"OPENBLAS_NUM_THREADS": "1"})


def in_order(
    submit: Callable[[Callable[[], Output]], Future[Output]], tasks: Iterable[Callable[[], Output]], ahead: int
) -> Iterator[Output]:
    """The tasks' results, with at most `ahead` of them under way or waiting, so that memory stays flat."""
    pending: collections.deque[Future[Output]] = collections.deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()

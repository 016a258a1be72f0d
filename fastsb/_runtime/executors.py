"""Running independent tasks on threads of our own, in worker processes, or on the caller's executor."""

import collections
import contextlib
import itertools
import operator
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from fastsb._runtime.blas import single_threaded_blas
from fastsb._types import Array

Output = TypeVar("Output")

_IDLE_SECONDS = 60  # after which a worker process ends, and frees its memory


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


class WorkerDiedError(OSError):
    """A worker process has ended, as happens when memory runs out."""


class _Channel:
    """One end of a pipe, whose messages leave their arrays in shared memory where there is room for them."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.memory: SharedMemory | None = None

    def _parts(self, sizes: list[int]) -> list[Array]:
        whole = np.frombuffer(self.memory.buf if self.memory else b"", np.uint8)  # type: ignore[arg-type]
        return [whole[start:stop] for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0))]

    def send(self, value: object, may_grow: bool = False) -> None:
        buffers: list[pickle.PickleBuffer] = []
        data = pickle.dumps(value, 5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        sizes = list(map(len, arrays))
        if may_grow and sum(sizes) > (self.memory.size if self.memory else 0):
            self.memory = _new_memory(2 * sum(sizes)) or self.memory  # the answer may be larger
        if self.memory is None or sum(sizes) > self.memory.size:
            data, arrays, sizes = pickle.dumps(value, 5), [], []
        for part, array in zip(self._parts(sizes), arrays, strict=True):
            part[:] = array  # NumPy copies without the GIL
        self.connection.send((self.memory and self.memory.name, sizes, data))

    def receive(self) -> Any:
        name, sizes, data = self.connection.recv()
        if name != (self.memory and self.memory.name):
            self.memory = SharedMemory(name)
        return pickle.loads(data, buffers=[part.copy() for part in self._parts(sizes)])


def _new_memory(size: int) -> SharedMemory | None:
    """Return a block of shared memory, or None if there is no room, as in the 64 MB that Docker allows."""
    try:
        memory = SharedMemory(create=True, size=size)
    except OSError:
        return None
    try:
        with contextlib.suppress(FileNotFoundError), open(f"/dev/shm/{memory.name}", "r+b") as file:
            os.posix_fallocate(file.fileno(), 0, size)  # or else Linux would kill a process that touches too much
    except OSError:
        memory.unlink()
        return None
    return memory


def _serve(connection: Connection, parent: int) -> None:
    """Answer calls until the parent closes the pipe, or has sent none for a while."""
    _end_with(parent)
    channel = _Channel(connection)
    with contextlib.suppress(EOFError, OSError):
        while connection.poll(_IDLE_SECONDS):
            try:
                channel.send((channel.receive()(), None))
            except Exception as error:  # which ends the loop if the pipe is closed
                channel.send((None, error))


class Worker:
    """A process that runs one call at a time. Its death breaks no other, and leaves no shared memory behind.

    Unlike those of `multiprocessing`, it neither imports the parent's script again nor is forked from running threads.
    """

    def __init__(self) -> None:
        import loky.backend

        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            raise OSError("this program embeds Python, and has no interpreter to start")
        context = loky.backend.get_context("loky")
        ours, theirs = context.Pipe()
        self._channel, one_thread = _Channel(ours), {"OPENBLAS_NUM_THREADS": "1"}
        self.process = context.Process(target=_serve, args=(theirs, os.getpid()), daemon=True, env=one_thread)
        self.process.start()
        theirs.close()

    def call(self, function: Callable[[], Output]) -> Output:
        """Return what the function returns in the process, or raise what it raises."""
        channel, known = self._channel, self._channel.memory
        try:
            channel.send(function, may_grow=True)
            value, error = channel.receive()
        except (EOFError, ConnectionError):
            raise WorkerDiedError from None
        finally:
            if channel.memory is not None and channel.memory is not known:
                channel.memory.unlink()  # both sides have it now, and it goes when they do
        if error is not None:
            raise error
        return cast(Output, value)

    def begin(self, function: Callable[[], object]) -> None:
        """Let the process run a function, and never wait for it."""
        self._channel.send(function)

    def end(self) -> None:
        self.process.terminate()
        self.process.join()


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

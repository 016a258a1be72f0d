"""Handing whole files to worker processes, once a run has proved long enough to pay for starting them.

Threads share the GIL and h5py's lock. Each of a run's file threads may instead drive a process on one core.

That happens once the rest would take more than a few seconds: 10 on 2 cores, 2 on 16. The last few files, and any
much larger than the rest, stay on threads.
"""

import contextlib
import importlib
import pickle
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

from fastsb._folders.convert import run_job
from fastsb._folders.job import Job, Workers
from fastsb._folders.report import FileReport
from fastsb._runtime.atomic import locked
from fastsb._runtime.child import Child, ChildEndedError, Parent
from fastsb._runtime.executors import thread_executor
from fastsb._runtime.memory import Budget, available_bytes

_START_SECONDS = 1.0
_LOSS_PER_CORE, _MOST_LOSS = 0.05, 0.5  # the share of their time that threads spend waiting for each other
_PROCESS_BYTES = 1 << 28  # before any data
_PLUGINS = ("hdf5plugin",)  # importing them changes which files can be read


class Crew:
    """Runs each job where it is done soonest: on the `workers`' threads, or in a process."""

    def __init__(self, jobs: Sequence[Job], workers: Workers) -> None:
        self._workers, self._lock = workers, threading.Lock()
        self._sizes = {job.output: job.size for job in jobs}
        self._waiting_bytes, self._done_bytes, self._done_seconds = sum(self._sizes.values()), 0, 0.0
        self._children: set[Child] = set()
        self._idle: list[Child] = []
        self._may_start = len(jobs) > workers.cores > 1 and 4 * workers.cores * _PROCESS_BYTES < available_bytes()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._workers.stop.set()
            children, idle, self._idle = list(self._children), self._idle, []
        for child in children:
            child.kill()
        for child in idle:  # the others are closed by the threads that are reading from them
            child.close()

    def run(self, job: Job) -> FileReport:
        size, report = self._sizes[job.output], None
        if (child := self._child_for(size)) is not None:
            report = self._run_in(child, job)
        if self._workers.stop.is_set() and report is None:
            raise CancelledError
        report = report or run_job(job, self._workers)
        if report.status == "done":
            with self._lock:
                self._done_bytes += size
                self._done_seconds += report.seconds
        return report

    def _pays_to_start(self) -> bool:
        cores = self._workers.cores
        seconds_left = self._done_seconds * self._waiting_bytes / (self._done_bytes * cores) if self._done_bytes else 0
        return seconds_left * min(_LOSS_PER_CORE * cores, _MOST_LOSS) > _START_SECONDS

    def _child_for(self, size: int) -> Child | None:
        with self._lock:
            self._waiting_bytes -= size
            # A file that would outlast all the others is left to the threads, where its frames can use every core.
            if self._workers.stop.is_set() or size * (self._workers.cores - 1) > self._waiting_bytes:
                return None
            while self._idle:
                if (child := self._idle.pop()).is_alive:
                    return child
                child.close()
            if not (self._may_start and self._pays_to_start()):
                return None
            try:
                self._children.add(child := Child(serve))
            except OSError:
                self._may_start = False
                return None
        try:
            child.wait_until_ready()
        except ChildEndedError:
            self._may_start = False
            child.close()
            return None
        return child

    def _run_in(self, child: Child, job: Job) -> FileReport | None:
        """The job's report, or None if the job cannot be passed to a process."""
        report = None
        try:
            report = _converse(child, job, self._workers)
        except Exception as error:
            child.close()
            with contextlib.suppress(OSError), locked(job.targets, self._workers.stop.is_set):
                pass  # taking over its locks removes what it left
            return job.failed(error)
        with self._lock:
            self._may_start &= report is not None
            if report is not None and not self._workers.stop.is_set():
                self._idle.append(child)
                return report
        child.close()
        return report


def _converse(child: Child, job: Job, workers: Workers) -> FileReport | None:
    """Send the job, and act for the child until it has a report."""
    try:
        packed = pickle.dumps(job)
    except Exception:
        return None
    child.send((packed, [name for name in _PLUGINS if name in sys.modules]))
    with contextlib.ExitStack() as reservation:
        while True:
            match child.receive():
                case "reserve", size:
                    reservation.enter_context(workers.budget.reserve(size))
                    child.send("granted")
                case ("release",):
                    reservation.close()
                case "progress", fraction:
                    workers.progress(job, fraction)
                case "stage", name:
                    workers.stage(name)
                case "warning", text, category, file, line:
                    warnings.warn_explicit(text, category, file, line)
                case "report", report:
                    return report  # type: ignore[no-any-return]


class _ParentsBudget(Budget):
    """The memory that all of a run's processes share. A child has one frame under way, and so one reservation."""

    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    @contextlib.contextmanager
    def reserve(self, size: int) -> Iterator[None]:
        self._parent.send("reserve", size)
        self._parent.receive()
        try:
            yield
        finally:
            self._parent.send("release")


def serve() -> None:
    """The life of a worker process."""
    parent, last_stage = Parent(), None

    def stage(name: str) -> None:
        nonlocal last_stage
        if name != last_stage:
            parent.send("stage", last_stage := name)

    def show_warning(message: Any, category: Any, filename: str, lineno: int, *_: object, **__: object) -> None:
        parent.send("warning", str(message), category, filename, lineno)

    def progress(_: Job, fraction: float) -> None:
        parent.send("progress", fraction)

    warnings.showwarning = show_warning
    while True:
        packed, plugins = parent.receive()
        try:
            job = pickle.loads(packed)
            for name in plugins:
                importlib.import_module(name)
        except Exception:  # as for options of a class that only the parent's script defines
            parent.send("report", None)
            continue
        stop = threading.Event()
        with thread_executor(1, stop) as frame_thread:
            report = run_job(job, Workers(frame_thread, 1, 1, _ParentsBudget(parent), stop, progress, stage))
        parent.send("report", report)

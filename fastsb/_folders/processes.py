"""Handing whole files to worker processes, once a run has proved long enough to pay for starting them.

Threads share the GIL and h5py's lock. Each of a run's file threads may instead drive a process on one core.

That happens once the rest would take more than a few seconds: 10 on 2 cores, 2 on 16. The last few files, any that is
much larger than the rest, and any that needs more than one core's share of the memory, stay on threads.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import Any, Self

from fastsb._folders.convert import run_job
from fastsb._folders.job import Job, Workers
from fastsb._folders.report import FileReport
from fastsb._pipeline.runner import thread_runner
from fastsb._runtime.atomic import locked
from fastsb._runtime.executors import Worker, WorkerDiedError
from fastsb._runtime.memory import Budget

_START_SECONDS = 1.0
_LOSS_PER_CORE, _MOST_LOSS = 0.05, 0.5  # the share of their time that threads spend waiting for each other
_LEAST_SHARE = 1 << 30  # bytes of memory for each process
_PLUGINS = ("hdf5plugin",)  # importing them changes which files can be read
_DIED = "its worker process died, as happens when memory runs out"


class _Share(Budget):
    """The memory of one worker process."""

    is_exceeded = False

    def reserve(self, size: int) -> Any:
        if size > self.total:
            self.is_exceeded = True
            raise MemoryError
        return super().reserve(size)


def _run_alone(job: Job, memory: float, plugins: list[str]) -> FileReport | None:
    """Run a job in this worker process. Return None if it needs more `memory`."""
    for name in plugins:
        importlib.import_module(name)
    with thread_runner(1, share := _Share(memory)) as runner:
        report = run_job(job, Workers(runner, 1, lambda *_: None, lambda _: None))
    return None if share.is_exceeded else report


class Crew:
    """Runs each job where it is done fastest: on the `workers`' threads, or in a process."""

    def __init__(self, jobs: Sequence[Job], workers: Workers) -> None:
        self._workers, self._lock = workers, threading.Lock()
        self._sizes = {job.output: job.size for job in jobs}
        self._waiting_bytes, self._done_bytes, self._done_seconds = sum(self._sizes.values()), 0, 0.0
        self._processes: dict[int, Worker] = {}  # by the thread that drives each
        self._may_start = (
            len(jobs) > workers.runner.cores > 1 and workers.runner.budget.total > workers.runner.cores * _LEAST_SHARE
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._workers.runner.stop.set()
            processes = list(self._processes.values())
        for process in processes:
            process.end()

    def run(self, job: Job) -> FileReport:
        size, report = self._sizes[job.output], None
        if (process := self._process_for(size)) is not None:
            report = self._run_in(process, job)
        if self._workers.runner.stop.is_set() and report is None:
            raise CancelledError
        report = report or run_job(job, self._workers)
        if report.status == "done":
            with self._lock:
                self._done_bytes += size
                self._done_seconds += report.seconds
        return report

    def _pays_to_start(self) -> bool:
        cores = self._workers.runner.cores
        seconds_left = self._done_seconds * self._waiting_bytes / (self._done_bytes * cores) if self._done_bytes else 0
        return seconds_left * min(_LOSS_PER_CORE * cores, _MOST_LOSS) > _START_SECONDS

    def _process_for(self, size: int) -> Worker | None:
        """Return this thread's process, or None if a job of this size is to stay on the threads."""
        thread = threading.get_ident()
        try:
            with self._lock:
                self._waiting_bytes -= size
                # A file that would outlast all others is left to the threads, where its frames can use every core.
                is_last = size * (self._workers.runner.cores - 1) > self._waiting_bytes
                if self._workers.runner.stop.is_set() or is_last or not self._may_start:
                    return None
                if thread in self._processes or not self._pays_to_start():
                    return self._processes.get(thread)
                process = self._processes[thread] = Worker()
            process.call(int)
        except Exception:  # no process can start here
            self._may_start = False
            return None
        return process

    def _run_in(self, process: Worker, job: Job) -> FileReport | None:
        """Return the job's report, or None if the job cannot run in a process."""
        budget, plugins = self._workers.runner.budget, [name for name in _PLUGINS if name in sys.modules]
        try:
            with budget.reserve(share := int(budget.total // self._workers.runner.cores)):
                return process.call(functools.partial(_run_alone, job, share, plugins))
        except Exception as error:
            with self._lock:
                self._processes.pop(threading.get_ident())
            process.end()
            with contextlib.suppress(OSError), locked(job.targets):
                pass  # taking over its locks removes what it left
            if isinstance(error, WorkerDiedError):
                return job.failed(RuntimeError(_DIED))
            self._may_start = False  # as for options that do not pickle
            return None

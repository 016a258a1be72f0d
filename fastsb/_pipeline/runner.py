"""The runner: it solves groups on threads, in worker processes or on an executor, for batches and folders alike.

A small solve holds the GIL for a part of its time, which bounds the gain from threads. So the runner measures how long
its threads wait. Once that would cost more than starting processes, each thread hands its solves to one.
"""

import contextlib
import dataclasses
import functools
import os
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastsb._calibration.region import NoMapsError
from fastsb._findings import Code, Finding, collect_warnings, warn
from fastsb._method.footprint import reconstruction_bytes
from fastsb._pipeline.inputs import Inputs, Request, checked_inputs, set_axis
from fastsb._pipeline.planner import Group
from fastsb._pipeline.stages import run_stages, with_shared_maps
from fastsb._result import Result, empty_result
from fastsb._runtime.executors import Worker, WorkerDiedError, in_order, thread_executor
from fastsb._runtime.memory import Budget, available_bytes
from fastsb._runtime.progress import Listener, announce, watching

_START_SECONDS = 1.0  # of a worker process
_WORKER_BYTES = 1 << 29  # that one needs, with a solve under way
_LARGEST_SENT = 1 << 26  # bytes of k-space; larger solves hardly hold the GIL
_LONGEST_WAIT = 0.1  # seconds; a longer one is for something else, such as the compiler


class Task(NamedTuple):
    """One solve."""

    label: str  # which its errors start with
    group: Group | Callable[[], Group]  # a function is called on the worker's thread
    request: Request
    may_be_blank: bool = True  # whether it is left zero if no maps can be found, so that its scan can go on
    size: int = 0  # the bytes that it needs, if they are to be reserved before its frames are read
    solve: Callable[[Inputs, Request], Result] = run_stages
    keep: Callable[[Group, Result], Any] | None = None  # makes what is kept in place of the result


class Outcome(NamedTuple):
    value: Any
    warnings: list[Finding]
    error: ValueError | None  # why it is left zero


def fields_of(result: Result) -> list[Any]:
    """Return what makes the same result again. Unlike its pickle, that holds the maps only on their coarse grid."""
    return [getattr(result, each.name) for each in dataclasses.fields(result)]


def _solve_there(inputs: Inputs, request: Request) -> tuple[list[Any], list[Finding]]:
    with collect_warnings() as findings:
        return fields_of(run_stages(inputs, request)), findings


class _Pool:
    """The worker processes of this process, which outlast a batch so that the next can use them."""

    def __init__(self) -> None:
        self.idle: list[Worker] = []
        self.waited = 0.0  # seconds, by all threads together, since processes were last found to be gone
        self.works = True


_pool_of = functools.cache(lambda pid: _Pool())  # a forked child needs its own


class Dispatcher:
    """Runs each solve of one batch where that is fastest."""

    def __init__(self, threads: int, count: int) -> None:
        """The batch has about `count` solves, for so many `threads`."""
        self._threads, self._left, self._pool = threads, count, _pool_of(os.getpid())
        self._waits: list[float] = []

    def _worker(self) -> Worker | None:
        with contextlib.suppress(IndexError):
            return self._pool.idle.pop()
        usual = self._waits[self._threads :][-self._threads * 4 :]  # the first solves also wait for kernels and plans
        to_come = statistics.median(usual) * max(self._left, 0) if len(usual) >= self._threads else 0
        pays = self._pool.waited + to_come > self._threads * _START_SECONDS
        return Worker() if pays and available_bytes() > self._threads * _WORKER_BYTES else None

    def solve(self, here: Callable[[Inputs, Request], Result], inputs: Inputs, request: Request) -> Result:
        """Solve in a process if that pays, and else by calling `here`."""
        self._left -= 1
        is_small = request.threads == 1 and sum(data.nbytes for data in inputs.kspace) < _LARGEST_SENT
        if not is_small:
            return here(inputs, request)
        inputs = with_shared_maps(inputs, request)  # here, so that they are made only once
        if self._pool.works and (result := self._in_process(inputs, request)):
            return result
        began = time.perf_counter() - time.thread_time()
        result = here(inputs, request)
        self._waits.append(wait := min(time.perf_counter() - time.thread_time() - began, _LONGEST_WAIT))
        self._pool.waited += wait
        return result

    def _in_process(self, inputs: Inputs, request: Request) -> Result | None:
        """Return None where the thread is to do the work. It then also meets any error that a process has met."""
        worker = None
        try:
            if (worker := self._worker()) is None:
                return None
            fields, findings = worker.call(functools.partial(_solve_there, inputs, request))
        except Exception as error:
            self._pool.works &= worker is not None
            if isinstance(error, WorkerDiedError):
                self._pool.waited, self._waits = 0.0, []
            elif worker is not None:
                self._pool.idle.append(worker)
            return None
        self._pool.idle.append(worker)
        for finding in findings:
            warn(finding)
        return Result(*fields)


def _blank_result(inputs: Inputs, request: Request) -> Result:
    warn(Code.LEFT_BLANK())
    sets = set_axis(None, inputs.grid, request.sets)
    maps = functools.partial(np.zeros, (*sets, *inputs.shape), inputs.dtype)
    return empty_result(np.zeros((*sets, *inputs.grid), inputs.dtype), inputs.grid, request.settings, maps)


def run_task(task: Task, budget: Budget | None = None, listener: Listener | None = None) -> Outcome:
    """Solve a task on this thread, once the `budget` has room for it."""
    budget, request, lack = budget or Budget(), task.request, None
    try:
        with budget.reserve(task.size), collect_warnings() as findings, watching(listener):
            announce("reading")
            inputs = checked_inputs(group := task.group() if callable(task.group) else task.group)
            size = (
                0
                if task.size
                else reconstruction_bytes(inputs.shape, request.sets or 1, inputs.dtype, request.settings, 1)
            )
            try:
                with budget.reserve(size):
                    result = task.solve(inputs, request)
            except NoMapsError as error:
                if not task.may_be_blank:
                    raise
                findings.clear()
                # A new error has no traceback, which would hold on to the frame's arrays.
                result, lack = _blank_result(inputs, request), ValueError(f"{task.label}{error}")
            return Outcome(result if task.keep is None else task.keep(group, result), findings, lack)
    except (ValueError, TypeError) as error:
        error.args = (f"{task.label}{error}",)
        raise


@dataclass(frozen=True)
class Runner:
    """Workers, and what they have in common. Threads share memory, and a way to stop."""

    submit: Callable[[Callable[[], Outcome]], Any]
    cores: int = 0  # of this process that it runs on; none for an executor's workers
    budget: Budget = field(default_factory=Budget)
    stop: threading.Event = field(default_factory=threading.Event)  # which cancels the tasks under way

    def run(
        self, tasks: Iterable[Task], ahead: int, listener: Listener | None = None, count: int | None = None
    ) -> Iterator[Outcome]:
        """Yield the outcomes in order, with at most `ahead` under way. It is an error if all are left zero.

        Given the `count` of the tasks, or 0 if that is not known, their solves may go to worker processes.
        """
        if count is not None and self.cores > 1:
            solve = Dispatcher(self.cores, count).solve
            tasks = (task._replace(solve=functools.partial(solve, task.solve)) for task in tasks)

        def watch(stage: str, done: float) -> None:
            if self.stop.is_set():
                raise CancelledError
            if listener is not None:
                listener(stage, done)

        shared, errors = (self.budget, watch) if self.cores else (), []
        for outcome in in_order(self.submit, (functools.partial(run_task, task, *shared) for task in tasks), ahead):
            errors.append(outcome.error)
            yield outcome
        if errors and all(errors):
            raise errors[0]  # type: ignore[misc]


@contextlib.contextmanager
def thread_runner(cores: int, budget: Budget | None = None) -> Iterator[Runner]:
    """Yield a runner with a thread for each core. Its tasks are cancelled on the way out."""
    with thread_executor(cores, stop := threading.Event()) as threads:
        yield Runner(threads.submit, cores, budget or Budget(), stop)

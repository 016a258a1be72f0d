"""The runner: it solves groups on threads or on an executor, for batches and folders alike."""

import contextlib
import functools
import threading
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
from fastsb._pipeline.stages import run_stages
from fastsb._result import Result, empty_result
from fastsb._runtime.executors import in_order, thread_executor
from fastsb._runtime.memory import Budget
from fastsb._runtime.progress import Listener, announce, watching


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

    def run(self, tasks: Iterable[Task], ahead: int, listener: Listener | None = None) -> Iterator[Outcome]:
        """Yield the outcomes in order, with at most `ahead` under way. It is an error if all are left zero."""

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

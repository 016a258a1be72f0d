"""The threads of one call, which fork and join inside compiled code through a mailbox that they watch.

They start with the call and are joined before it returns, so none outlives it or a fork. The caller posts a function
and the address of its arguments, runs part 0, and then runs any part that no worker has claimed. So a worker that is
asleep or was never started costs time only, and results depend on the number of parts alone. No Numba threading layer
is involved.

A job may instead consist of items whose results do not depend on who does them. Each part starts on its own portion,
and then helps the others with theirs, since cores differ in speed and rows in their work.
"""

import contextlib
import ctypes
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastsb._runtime.compiler import ZERO, helper, inlined, kernel
from fastsb._types import Array, Shape

# A mailbox has a row for each part, of two cache lines so that rows never share one. Row 0 holds the job.
ROW_WORDS = 16
JOB, FUNCTION, ARGUMENTS, CLOSED, YIELD, _ITEMS, _HELPS = range(7)
_CLAIMED, _DONE, _FAILED = range(3)
_TAKEN = 8  # in every row: how many of that part's items
_NO_ITEMS = -1
_SPINS_BETWEEN_YIELDS = 2000
_IDLE_YIELDS = 2000  # a few milliseconds

Outcome = TypeVar("Outcome")
_WORD = ir.IntType(64)
_TASK = ir.FunctionType(_WORD, [_WORD, _WORD, _WORD])

_NAP_SECONDS = 0.0005
_POINTS_PER_START = 30_000  # of all coils: as much work as it costs to start a thread and to wait for it
_OTHER_WORK_IN_COILS = 4


class Team(NamedTuple):
    """The threads of one call, the caller's included, as kernels reach them."""

    mailbox: Array
    size: int


def _word(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    mailbox = context.make_array(signature.args[0])(context, builder, args[0])
    return cgutils.get_item_pointer(context, builder, signature.args[0], mailbox, args[1:3])


@intrinsic
def _read(typing: Any, mailbox: Any, row: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_word(context, builder, signature, args), "acquire", 8)

    return types.int64(mailbox, types.intp, types.intp), generate


@intrinsic
def _advance(typing: Any, mailbox: Any, row: Any, word: Any, old: Any, new: Any) -> Any:
    """Atomically replace `old` with `new`, and say whether `old` was there."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _word(context, builder, signature, args)
        return builder.extract_value(builder.cmpxchg(pointer, args[3], args[4], "acq_rel", "acquire"), 1)

    return types.boolean(mailbox, types.intp, types.intp, types.int64, types.int64), generate


@intrinsic
def call_address(typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call a C function that takes up to three pointers or words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])

    return types.int64(*[types.int64] * 4), generate


@inlined
def portion(count: int, part: int, parts: int) -> range:
    """This part's portion of `range(count)`. Portions are contiguous, so rows stay in one core's cache."""
    return range(count * part // parts, count * (part + 1) // parts)


@helper
def _run_part(mailbox: Array, part: int, function: int, arguments: int, items: int, helps: int) -> int:
    """Do one part of a job, and return whether that raised."""
    parts, failed = len(mailbox), 0
    if items == _NO_ITEMS:
        return call_address(function, arguments, part, parts)
    if parts == 1 or not helps:
        for item in portion(items, part, parts):
            failed |= call_address(function, arguments, part, item)
        return failed
    for step in range(parts):
        owner = (part + step) % parts
        owned = portion(items, owner, parts)
        while True:
            taken = _read(mailbox, owner, _TAKEN)
            if owned.start + taken >= owned.stop:
                break
            if _advance(mailbox, owner, _TAKEN, taken, taken + 1):
                failed |= call_address(function, arguments, part, owned.start + taken)
    return failed


@helper
def _run_job(team: Team, function: int, arguments: int, items: int, helps: int) -> None:
    mailbox, parts = team
    job, failed = mailbox[0, JOB] + 1, 0
    if parts > 1:  # a mailbox for one is never written, so that threads can share it
        for part in range(parts if helps else 0):
            mailbox[part, _TAKEN] = 0
        mailbox[0, FUNCTION], mailbox[0, ARGUMENTS] = function, arguments
        mailbox[0, _ITEMS], mailbox[0, _HELPS] = items, helps
        _advance(mailbox, 0, JOB, job - 1, job)
    for part in range(parts):
        if part == 0 or _advance(mailbox, part, _CLAIMED, job - 1, job):
            failed |= _run_part(mailbox, part, function, arguments, items, helps)
            if part:
                mailbox[part, _DONE] = job
    for part in range(1, parts):
        spins = 0
        while _read(mailbox, part, _DONE) != job:
            spins += 1
            if spins % _SPINS_BETWEEN_YIELDS == 0:
                call_address(mailbox[0, YIELD], 0, 0, 0)
        failed |= mailbox[part, _FAILED]
    if failed:
        raise IndexError("a fastsb kernel failed its bounds check")


@kernel
def _run_function(team: Team, address: int) -> None:
    _run_job(team, address, ZERO, ZERO + _NO_ITEMS, ZERO)


def in_portions(team: Team, work: Callable[[range], Outcome], count: int) -> list[Outcome]:
    """Divide `range(count)` among the team, for Python code that spends its time in a library without the GIL."""
    if (parts := min(team.size, count)) <= 1:
        return [work(range(count))]
    outcomes: list[Any] = [KeyboardInterrupt()] * parts  # which is all that can keep a part from starting

    @ctypes.CFUNCTYPE(*[ctypes.c_int64] * 4)
    def run(_: int, part: int, __: int) -> int:
        try:
            if part < parts:
                outcomes[part] = work(range(part, count, parts))
        except BaseException as error:  # it cannot pass through compiled code
            outcomes[part] = error
        return 0

    _run_function(team, ctypes.cast(run, ctypes.c_void_p).value or 0)
    if errors := [outcome for outcome in outcomes if isinstance(outcome, BaseException)]:
        raise errors[0]
    return outcomes


@kernel
def serve(mailbox: Array, part: int) -> None:
    """Run this part of each job that is posted, until the mailbox closes or stays idle."""
    spins = 0
    while spins < _IDLE_YIELDS * _SPINS_BETWEEN_YIELDS and not _read(mailbox, 0, CLOSED):
        job = _read(mailbox, 0, JOB)
        if job > _read(mailbox, part, _CLAIMED) and _advance(mailbox, part, _CLAIMED, job - 1, job):
            post = mailbox[0]
            failed = _run_part(mailbox, part, post[FUNCTION], post[ARGUMENTS], post[_ITEMS], post[_HELPS])
            mailbox[part, _FAILED] = failed
            _advance(mailbox, part, _DONE, job - 1, job)
            spins = 0
        spins += 1
        if spins % _SPINS_BETWEEN_YIELDS == 0:
            call_address(mailbox[0, YIELD], 0, 0, 0)


def _compiled(typing: Any, dispatcher: Any, arguments: tuple[Any, ...]) -> Any:
    typing.resolve_value_type(dispatcher).get_call_type(typing, arguments, {})
    return dispatcher.overloads[arguments]


def _task(context: Any, module: Any, body: Any, arguments: Any) -> Any:
    """Define `task(address of the arguments, part, parts or item)`, which calls `body` and says if it raised."""
    task = ir.Function(module, _TASK, module.get_unique_name(f"task.{body.fndesc.mangled_name}"))
    task.linkage = "internal"
    builder = ir.IRBuilder(task.append_basic_block())
    values = builder.load(builder.inttoptr(task.args[0], context.get_value_type(arguments).as_pointer()))
    values = [*task.args[1:], *cgutils.unpack_tuple(builder, values)]
    status, _ = context.call_internal_no_propagate(builder, body.fndesc, body.signature, values)
    builder.ret(builder.zext(status.is_error, _WORD))
    return task


def _launcher(function: Callable[..., None], *division: Any) -> Callable[[Any, Any, Any], Any]:
    """Return what types a call of (team, arguments, *division), and emits its job."""
    dispatcher = helper(function)

    def fork(typing: Any, team: Any, arguments: Any) -> Any:
        arguments = types.Tuple([types.unliteral(argument) for argument in arguments])
        body = _compiled(typing, dispatcher, (types.int64, types.int64, *arguments))
        runner = _compiled(typing, _run_job, (team, *[types.int64] * 4))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            context.add_linking_libs([body.library, runner.library])
            pointers = (_task(context, builder.module, body, arguments), cgutils.alloca_once_value(builder, args[1]))
            addresses = [builder.ptrtoint(pointer, _WORD) for pointer in pointers]
            items = args[2:] or (_WORD(_NO_ITEMS), _WORD(0))
            context.call_internal(builder, runner.fndesc, runner.signature, [args[0], *addresses, *items])

        return types.void(team, arguments, *division), generate

    return fork


def shared(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(part, parts, *arguments)` into `function(team, arguments)`, for kernels to call."""
    return intrinsic(_launcher(function))  # type: ignore[no-any-return]


def for_each(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(part, item, *arguments)` into `function(team, arguments, items, helps)`, for kernels to call.

    `helps` must be false where it matters which part does an item, as for a sum in each part.
    """
    fork = _launcher(function, types.int64, types.int64)
    return intrinsic(lambda typing, team, arguments, items, helps: fork(typing, team, arguments))  # type: ignore[no-any-return]


def shared_kernel(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(part, parts, *arguments)` into `function(team, *arguments)`, for Python to call."""
    fork = shared(function)

    def launch(team: Team, *arguments: Any) -> None:
        fork(team, arguments)

    for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(launch, attribute, getattr(function, attribute))
    return kernel(launch)


def new_sums(parts: int) -> Array:
    """Room for each part's terms of a few sums, a cache line apart."""
    return np.zeros((parts, ROW_WORDS))


@inlined
def summed(sums: Array, which: int) -> float:
    result = 0.0
    for part in range(len(sums)):
        result += sums[part, which]
    return result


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
    mailbox = np.zeros((parts, ROW_WORDS), np.int64)
    mailbox[0, YIELD] = _yield_address()
    return Team(mailbox, parts)


SOLO = unstaffed_team(1)
"""The caller alone. Any number of threads may use it at once."""


def _work(mailbox: Array, part: int, closed: threading.Event) -> None:
    while not closed.is_set():
        serve(mailbox, part)
        last_job = mailbox[0, JOB]
        while mailbox[0, JOB] == last_job and not closed.wait(_NAP_SECONDS):
            pass


@contextlib.contextmanager
def team(threads: int) -> Iterator[Team]:
    """Yield a team of `threads` threads, the caller's included."""
    members = unstaffed_team(threads)
    mailbox = members.mailbox
    closed = threading.Event()
    workers = []
    try:
        if threads > 1 and not serve.signatures:  # type: ignore[attr-defined]
            serve(np.ones_like(mailbox), 1)  # a closed mailbox: load the kernel here, where errors surface
        with contextlib.suppress(RuntimeError):  # the system has no more threads, and the caller takes their parts
            for part in range(1, threads):
                worker = threading.Thread(target=_work, args=(mailbox, part, closed), name="fastsb", daemon=True)
                worker.start()
                workers.append(worker)
        _keep_off_this_core(workers)
        yield members
    finally:
        mailbox[0, CLOSED] = 1
        closed.set()
        for worker in workers:
            worker.join()

"""Fork and join inside compiled code, through a mailbox that a team's threads watch.

The caller posts a function and the address of its arguments, runs part 0, and then runs any part that no worker
has claimed. So a worker that is asleep or was never started costs time only, and results depend on the number of
parts alone. No Numba threading layer is involved.

A job may instead consist of items whose results do not depend on who does them. Each part starts on its own portion,
and then helps the others with theirs, since cores differ in speed and rows in their work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastsb._runtime.compiler import helper, inlined, kernel
from fastsb._types import Array

# A mailbox has a row for each part, of two cache lines so that rows never share one. Row 0 holds the job.
ROW_WORDS = 16
JOB, FUNCTION, ARGUMENTS, CLOSED, YIELD, _ITEMS, _HELPS = range(7)
_CLAIMED, _DONE, _FAILED = range(3)
_TAKEN = 8  # in every row: how many of that part's items
_NO_ITEMS = -1
_SPINS_BETWEEN_YIELDS = 2000
_IDLE_YIELDS = 2000  # a few milliseconds

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(_WORD, [_WORD, _WORD, _WORD])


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


def _launch(typing: Any, dispatcher: Any, team: Any, arguments: Any) -> tuple[Any, Callable[..., None]]:
    """The arguments' type, and what emits the job for (team, arguments, items, whether parts help each other)."""
    arguments = types.Tuple([types.unliteral(argument) for argument in arguments])
    body = _compiled(typing, dispatcher, (types.int64, types.int64, *arguments))
    runner = _compiled(typing, _run_job, (team, *[types.int64] * 4))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        context.add_linking_libs([body.library, runner.library])
        pointers = (_task(context, builder.module, body, arguments), cgutils.alloca_once_value(builder, args[1]))
        addresses = [builder.ptrtoint(pointer, _WORD) for pointer in pointers]
        division = args[2:] or (_WORD(_NO_ITEMS), _WORD(0))
        context.call_internal(builder, runner.fndesc, runner.signature, [args[0], *addresses, *division])

    return arguments, generate


def shared(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(part, parts, *arguments)` into `function(team, arguments)`, for kernels to call."""
    dispatcher = helper(function)

    def fork(typing: Any, team: Any, arguments: Any) -> Any:
        arguments, generate = _launch(typing, dispatcher, team, arguments)
        return types.void(team, arguments), generate

    fork.__doc__ = function.__doc__
    return intrinsic(fork)  # type: ignore[no-any-return]


def for_each(function: Callable[..., None]) -> Callable[..., None]:
    """Turn `function(part, item, *arguments)` into `function(team, arguments, items, helps)`, for kernels to call.

    `helps` must be false where it matters which part does an item, as for a sum in each part.
    """
    dispatcher = helper(function)

    def fork(typing: Any, team: Any, arguments: Any, items: Any, helps: Any) -> Any:
        arguments, generate = _launch(typing, dispatcher, team, arguments)
        return types.void(team, arguments, types.int64, types.int64), generate

    fork.__doc__ = function.__doc__
    return intrinsic(fork)  # type: ignore[no-any-return]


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

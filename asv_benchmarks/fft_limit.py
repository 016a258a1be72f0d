"""How near a default reconstruction on one thread comes to the time of its FFTs alone."""

import collections
import copy
import ctypes
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import numba

import fastsb
from fastsb._runtime.fft import RowPlans, row_plans
from fastsb._runtime.parallel import call_address

from .common import PATTERNS, relative_time, simulate, unit

_Execute = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)


@numba.njit
def _repeat(execute: int, plan: int, source: int, target: int, count: int) -> None:
    for _ in range(count):
        call_address(execute, plan, source, target)


def _its_ffts(work: Callable[[], object]) -> Callable[[], None]:
    """Count the calls that `work` makes to each plan. The result repeats them on buffers that stay in cache."""
    counts: collections.Counter[int] = collections.Counter()
    used: dict[RowPlans, Any] = {}

    def counted(execute: Any, plan: int, source: int, target: int) -> None:
        counts[plan] += 1
        execute(plan, source, target)

    def counting_plans(*key: Any) -> RowPlans:
        plans = row_plans(*key)
        hook = used.setdefault(plans, _Execute(functools.partial(counted, _Execute(plans.execute))))
        twin = copy.copy(plans)
        twin._plans, twin.execute = [], ctypes.cast(hook, ctypes.c_void_p).value or 0
        return twin

    with mock.patch("fastsb._operators.fourier.row_plans", counting_plans):
        work()

    def replay() -> None:
        for plans in used:
            source, target = plans._plans[0].input_array, plans._plans[0].output_array
            source[:] = 0
            for plan in (plans.forward, plans.backward):
                _repeat(plans.execute, plan, source.ctypes.data, target.ctypes.data, counts[plan])

    return replay


class FftLimit:
    params = ([256, 512], PATTERNS)
    param_names = ("side", "pattern")

    @unit("ratio")
    def track_time_over_ffts(self, side: int, pattern: str) -> float:
        scan = simulate((side, side), pattern=pattern)
        work = functools.partial(fastsb.reconstruct, scan.kspace, scan.maps, threads=1)
        return relative_time(work, _its_ffts(work))

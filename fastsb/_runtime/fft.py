"""FFTW plans that compiled code can run: made by pyFFTW, cached by size, with their wisdom on disk.

Every plan transforms a few contiguous rows out of place, on one thread. Larger transforms are built from those,
which is faster than FFTW's own 2D plans and keeps planning to milliseconds.
"""

import ctypes
import functools
import math
import os
import re
import threading
from pathlib import Path
from typing import Any

import numpy as np
import pyfftw
from llvmlite import binding

from fastsb._runtime import cache
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._types import Array

_CACHED_PLANS = 64
# Fast lengths are a power of two times an odd factor. Each factor is given with the longest length that it is good for.
_FAST_LENGTHS = ((1, math.inf), (3, math.inf), (5, math.inf), (15, 240), (25, math.inf))
_ROWS_AT_ONCE = 32
_Execute = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)
_EXECUTABLE_SLOT = 3
_METHODS = ["update_arrays", "_update_arrays", "execute", "get_fftw_exe"]
_FIELDS = ["_fftw_execute", "_plan", "_input_pointer", "_output_pointer"]

# FFTW's planner, wisdom and plan destruction share state, and pyFFTW locks only the first.
_planner_lock = threading.Lock()
_retired: list[Any] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planner_lock.acquire, after_in_parent=_planner_lock.release, after_in_child=_planner_lock.release
    )


def row_pitch(length: int, dtype: Any) -> int:
    """An odd number of cache lines, so that a column of rows spreads over all the cache's sets."""
    return whole_packs(length, dtype) | pack_length(dtype)


@functools.lru_cache(256)
def convolution_length(length: int) -> int:
    """The FFT length for a circular convolution: `length` if FFTW is fast there, or one in which it embeds."""
    rest = length
    for prime in (2, 3, 5, 7, 11, 13):
        while rest % prime == 0:
            rest //= prime
    if rest == 1:
        return length
    return fast_length(2 * length - 1)


def fast_length(least: int) -> int:
    """Return the next length at which FFTW is at its best. Others take up to three times as long for each point."""
    return min(length for odd, most in _FAST_LENGTHS if (length := odd << ((least - 1) // odd).bit_length()) <= most)


class _Executable(ctypes.Structure):
    _fields_ = [(name, ctypes.c_void_p) for name in _FIELDS]


def _unsupported(reason: str) -> RuntimeError:
    return RuntimeError(
        f"fastsb cannot use pyFFTW {pyfftw.__version__}: {reason}. "
        "Install a supported release with: pip install --force-reinstall 'pyfftw>=0.15,<0.16'"
    )


@functools.cache
def _executable_getter() -> Any:
    """`FFTW.get_fftw_exe`, a C method, looked up only once pyFFTW's own header confirms its place and result."""
    if not pyfftw.__version__.startswith("0.15."):
        raise _unsupported("its C interface is not known")
    try:
        header = Path(pyfftw.__file__).with_name("pyfftw.pxd").read_text()
        capsule = pyfftw.FFTW.__pyx_vtable__
        methods = re.findall(r"^ +cp?def [\w ]*?(\w+)\(self", header.partition("cdef class FFTW:")[2], re.MULTILINE)
        fields = re.findall(r"(\w+)\n", header.partition("ctypedef struct fftw_exe:")[2].partition("ctypedef")[0])
        if methods[: len(_METHODS)] != _METHODS or fields != _FIELDS:
            raise _unsupported("its C interface has changed")
        prototype = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
        table = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, None)
    except (OSError, AttributeError, ValueError) as error:
        raise _unsupported(f"its C interface is not published ({error})") from error
    return ctypes.PYFUNCTYPE(_Executable, ctypes.py_object)(table[_EXECUTABLE_SLOT])


def _wisdom_entry() -> str:
    return f"wisdom/{cache.fingerprint(pyfftw.__version__, pyfftw.fftw_version, binding.get_host_cpu_name())}"


def _make_plan(source: Array, target: Array, direction: str) -> Any:
    def make(*flags: str) -> Any:
        return pyfftw.FFTW(source, target, (1,), direction, ("FFTW_MEASURE", "FFTW_DESTROY_INPUT", *flags), threads=1)

    if stored := cache.read(_wisdom_entry()):  # read each time: other processes add to it
        pyfftw.import_wisdom(tuple(stored.split(b"\0")))
    try:
        return make("FFTW_WISDOM_ONLY")
    except RuntimeError:
        plan = make()
        cache.write(_wisdom_entry(), b"\0".join(pyfftw.export_wisdom()))
        return plan


def _checked_addresses(plan: Any, sign: int) -> tuple[int, int]:
    """The plan's execute function and its FFTW handle, tried on a known transform."""
    executable = _executable_getter()(plan)
    source, target = plan.input_array, plan.output_array
    pointers = (source.ctypes.data, target.ctypes.data)
    if (executable._input_pointer, executable._output_pointer) != pointers:
        raise _unsupported("its plans are laid out differently")
    length = source.shape[1]
    source[:] = np.arange(length) == length // 3
    _Execute(executable._fftw_execute)(executable._plan, *pointers)
    if not np.allclose(target, np.exp(sign * 2j * np.pi * (length // 3) * np.arange(length) / length), atol=1e-4):
        raise _unsupported("a known transform came out wrong")
    return executable._fftw_execute, executable._plan


class RowPlans:
    """Unnormalised transforms of `rows` aligned rows, `row_pitch` apart. The addresses last as long as this object."""

    def __init__(self, length: int, rows: int, dtype: np.dtype[Any]) -> None:
        self._plans: list[Any] = []
        self.shape, self.dtype = (rows, row_pitch(length, dtype)), dtype
        _executable_getter()
        source, target = aligned_zeros((2, *self.shape), dtype)[..., :length]
        with _planner_lock:
            _retired.clear()
            self._plans += [_make_plan(source, target, direction) for direction in ("FFTW_FORWARD", "FFTW_BACKWARD")]
        self.execute, self.forward = _checked_addresses(self._plans[0], -1)
        _, self.backward = _checked_addresses(self._plans[1], 1)

    def __del__(self, retired: list[Any] = _retired) -> None:
        while self._plans:  # any thread may get here, so leave the destruction to one that holds the lock
            retired.append(self._plans.pop())


row_plans = functools.lru_cache(_CACHED_PLANS)(RowPlans)


def transform_rows(rows: Array, *, is_forward: bool) -> Array:
    """Return the unnormalised FFT along the last axis, for callers outside the kernels."""
    length, count = rows.shape[-1], rows[..., 0].size
    plans = row_plans(length, _ROWS_AT_ONCE, rows.dtype)
    source, target = aligned_empty((2, count + -count % _ROWS_AT_ONCE, plans.shape[1]), rows.dtype)
    source[:count, :length], source[count:] = rows.reshape(count, length), 0
    execute, plan = _Execute(plans.execute), plans.forward if is_forward else plans.backward
    for start in range(source.ctypes.data, target.ctypes.data, _ROWS_AT_ONCE * source.strides[0]):
        execute(plan, start, start + source.nbytes)
    return target[:count, :length].reshape(rows.shape)

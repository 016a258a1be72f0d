"""How kernels are compiled and cached: the flags stand here alone."""

import functools
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, compiler_lock, serialize
from numba.core.runtime import rtsys

from fastsb._runtime import cache

Function = TypeVar("Function", bound=Callable[..., Any])

_FLAGS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # fused multiply-add only, so that NaN checks survive
    "no_cfunc_wrapper": True,
    "_nrt": False,  # a kernel that allocates fails to compile, and threads share no reference counts
}

ZERO = cast(int, np.intp(0))
"""For calls between kernels: Numba would compile the callee once more for a literal 0."""

compile_listeners: list[Callable[[], None]] = []
"""Called before each compilation that the disk cache could not spare."""

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit the lock, held for ever.
    _lock = compiler_lock.global_compiler_lock._lock
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def _build_folder() -> str:
    """A name that changes with the source of any kernel and with the tools that compile it."""
    runtime = Path(__file__).parent
    paths = [*runtime.glob("compiler.py*"), *runtime.glob("parallel.py*"), *runtime.parent.glob("_kernels/*.py*")]
    sources = [path.read_bytes() for path in sorted(paths)]
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"kernels/{cache.fingerprint(sources, tools)}"


class _KernelCache(caching.NullCache):
    """One checksummed file for each kernel, signature and CPU.

    Numba's own cache misses changes to a callee in another file, raises when no folder is writable, and keeps
    an index that processes filling it at once can cross.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def _entry(self, signature: Any, codegen: Any) -> str:
        key = cache.fingerprint(str(tuple(signature)), codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return f"{_build_folder()}/{self._name}-{key}"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        payload = cache.read(self._entry(signature, target_context.codegen()))
        if payload is None:
            for listener in compile_listeners:
                listener()
            return None
        rtsys.initialize(target_context)  # all that loading needs; `refresh` would import the whole compiler
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.write(self._entry(signature, result.codegen), serialize.dumps(result._reduce()))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    dispatcher = numba.njit(**_FLAGS)(function)
    dispatcher._cache = _KernelCache(f"{function.__module__}.{function.__qualname__}")
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_FLAGS)(function))


def inlined(function: Function) -> Function:
    """A `helper` that is small enough to stand in every inner loop that calls it."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function))

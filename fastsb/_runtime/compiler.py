"""How kernels are compiled and cached: the flags stand here alone."""

import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import llvmlite.binding
import numba
import numpy as np

from fastsb._runtime import cache
from fastsb._version import __version__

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

try:
    from numba.core.caching import NullCache
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.cpu import CPUTargetOptions

    _lock = global_compiler_lock._lock
    for _flag in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline"):
        getattr(CPUTargetOptions, _flag)
except (ImportError, AttributeError) as error:
    raise RuntimeError(
        f"fastsb cannot work with Numba {numba.__version__}, whose internals have changed ({error}). "
        "Get a pair that fits with: pip install --upgrade fastsb"
    ) from error

if hasattr(os, "register_at_fork"):
    # A child forked while another thread compiles would inherit the lock, held for ever.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def _build_folder() -> str:
    """Return a name that changes with the release, the source that kernels are made from, and the compiler."""
    package = Path(__file__).parents[1]
    paths = sorted([*package.glob("_kernels/*.py*"), *package.glob("_runtime/*.py*")])  # kernels import nothing else
    sources = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
    tools = (__version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"kernels/{cache.fingerprint(sources, tools)}"


def _stored(result: Any) -> bytes:
    """A compiled kernel, arranged so that loading it does as little as it can."""
    from numba.core import serialize

    (name, _, (machine_code, bitcode)), *facts, environments = result._reduce()
    module = result.library._get_module_for_linking()
    symbols = [value.name for value in (*module.functions, *module.global_variables) if not value.is_declaration]
    # A callee's environment only holds its Python objects, and loading one imports the part of Numba that it is from.
    environments = tuple(environment for environment in environments if environment.consts)
    return bytes(serialize.dumps((name, machine_code, bitcode, symbols, (*facts, environments))))


def _loaded(payload: bytes, context: Any) -> Any:
    """The bitcode takes longer to parse than all the rest to load, and is needed only to compile a caller."""
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    rebuild, codegen = CompileResult._rebuild, context.codegen()
    name, machine_code, bitcode, symbols, facts = pickle.loads(payload)
    if b"NRT_" in machine_code:
        rtsys.initialize(context)
    codegen._engine._defined_symbols.update(symbols)
    no_bitcode = llvmlite.binding.parse_assembly("").as_bitcode()
    result = rebuild(context, (name, "object", (machine_code, no_bitcode)), *facts)
    result.library._get_module_for_linking = functools.cache(lambda: llvmlite.binding.parse_bitcode(bitcode))
    return result


class _KernelCache(NullCache):
    """One checksummed file for each kernel, signature and CPU.

    Numba's own cache misses changes to a callee in another file, raises when no folder is writable, and keeps
    an index that processes filling it at once can cross. This one rests on Numba's private interfaces, so whatever
    goes wrong in it counts as a miss, with a warning.
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def _entry(self, signature: Any, codegen: Any) -> str:
        key = cache.fingerprint(str(tuple(signature)), codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return f"{_build_folder()}/{self._name}-{key}"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        with cache.optional():
            if payload := cache.read(self._entry(signature, target_context.codegen())):
                return _loaded(payload, target_context)
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with cache.optional():
            if not result.library.has_dynamic_globals:
                cache.write(self._entry(signature, result.codegen), _stored(result))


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

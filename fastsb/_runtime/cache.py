"""What is kept only to save time: kernels and FFTW wisdom on disk, where a fault is a miss, and values in memory."""

import contextlib
import functools
import hashlib
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import platformdirs

from fastsb._findings import FastsbWarning
from fastsb._runtime.atomic import whole_file
from fastsb._types import Array

_DIGEST_BYTES = hashlib.sha256().digest_size
_has_warned = threading.Event()

Value = TypeVar("Value")
Method = TypeVar("Method", bound=Callable[..., Any])
_MOST_BYTES = 1 << 25  # of one value


def cache_folder() -> Path:
    if chosen := os.environ.get("FASTSB_CACHE_DIR"):
        return Path(chosen)
    if base := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(base, "fastsb")
    return platformdirs.user_cache_path("fastsb", appauthor=False, opinion=False)


@contextlib.contextmanager
def optional() -> Iterator[None]:
    """Go on after any fault of the cache. The first one earns a warning, since every start is then slow."""
    try:
        yield
    except Exception as error:
        if not _has_warned.is_set():
            _has_warned.set()
            advice = "Set FASTSB_CACHE_DIR to a folder that can be written, or upgrade fastsb"
            message = f"the cache does not work ({error}), so every process compiles its kernels again. {advice}"
            warnings.warn(message, FastsbWarning, stacklevel=1)


def fingerprint(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]


def _digest(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def read(name: str) -> bytes | None:
    """What `write` stored under this name, or None if it is absent, damaged or was stored under another."""
    try:
        stored = (cache_folder() / name).read_bytes()
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder
        return None
    digest, payload = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return payload if digest == _digest(name, payload) else None


def write(name: str, payload: bytes) -> None:
    with optional():
        path = cache_folder() / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path, durable=False) as partial:
            partial.write_bytes(_digest(name, payload) + payload)


@functools.lru_cache(6)
def _made(make: Callable[..., Any], facts: tuple[Hashable, ...], contents: tuple[tuple[Any, ...], ...]) -> Any:
    arrays = {content: np.ndarray(*content) for content in contents}
    return make([arrays[content] for content in contents], *facts)


def recent(make: Callable[..., Value], arrays: Sequence[Array], *facts: Hashable, size: int) -> Value:
    """Return `make(arrays, *facts)`. A value of a small `size` in bytes is made from copies, and kept for a while."""
    if size > _MOST_BYTES:
        return make(arrays, *facts)
    distinct = {id(array): array for array in arrays}
    contents = {key: (array.shape, array.dtype, array.tobytes()) for key, array in distinct.items()}
    return cast(Value, _made(make, facts, tuple(contents[id(array)] for array in arrays)))


def remembered(method: Method) -> Method:
    """Keep a method's results with its object, for as long as that lives. Callers must not change them.

    Unlike `functools.cached_property` in Python 3.11, this holds no lock, for which threads would queue.
    """

    @functools.wraps(method)
    def recall(self: object, *arguments: Hashable) -> Any:
        results, key = vars(self).setdefault("_remembered", {}), (method, arguments)
        if key not in results:
            results[key] = method(self, *arguments)
        return results[key]

    return cast(Method, recall)

"""The disk cache of kernels and FFTW wisdom. It only ever saves time: any fault reads as a miss."""

import contextlib
import hashlib
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from fastsb._findings import FastsbWarning
from fastsb._runtime.atomic import whole_file

_DIGEST_BYTES = hashlib.sha256().digest_size
_has_warned = threading.Event()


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

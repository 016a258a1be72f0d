"""The disk cache of kernels and FFTW wisdom. It only ever saves time: any fault reads as a miss."""

import contextlib
import hashlib
import os
import sys
from pathlib import Path

from fastsb._runtime.atomic import whole_file

_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    if chosen := os.environ.get("FASTSB_CACHE_DIR"):
        return Path(chosen)
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"):
        if base := os.environ.get(variable):
            return Path(base, "fastsb")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "fastsb"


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
    with contextlib.suppress(OSError, RuntimeError):
        path = cache_folder() / name
        path.parent.mkdir(parents=True, exist_ok=True)
        with whole_file(path, durable=False) as partial:
            partial.write_bytes(_digest(name, payload) + payload)

"""Files that appear whole or not at all."""

import contextlib
import glob
import os
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

_SUFFIX = ".partial"
_LONGEST_NAME = 50  # characters; the hidden name must stay within the file system's limit


def _prefix(path: Path) -> str:
    if len(path.name) <= _LONGEST_NAME:
        return f".{path.name}."
    return f".{path.name[:_LONGEST_NAME]}~{zlib.crc32(os.fsencode(path.name)):08x}."  # long names often start alike


def is_partial(path: Path) -> bool:
    """Whether it is, or lies in, something that is still being written under a hidden name."""
    return any(part.startswith(".") and part.endswith(_SUFFIX) for part in path.parts)


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextlib.contextmanager
def whole_file(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and move it into place if the block succeeds."""
    partial = path.with_name(_prefix(path) + os.urandom(6).hex() + _SUFFIX)
    try:
        yield partial
        if durable:
            flush(partial)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_partials(path: Path) -> None:
    """Delete what a killed process left of its attempt to write `path`."""
    for partial in path.parent.glob(glob.escape(_prefix(path)) + "?" * 12 + _SUFFIX):
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)

"""Outputs that appear whole or not at all, and that one run writes at a time. An output is a file or a flat folder."""

import contextlib
import glob
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

_SUFFIX = ".partial"
_LONGEST_NAME = 50  # characters; the hidden name must stay within the file system's limit
# Finder, Explorer and Dolphin leave these in a folder, merely by showing or copying it.
_FILE_MANAGER_FILES = (".ds_store", ".localized", "icon\r", "thumbs.db", "ehthumbs.db", "desktop.ini", ".directory")


def _prefix(path: Path) -> str:
    if len(path.name) <= _LONGEST_NAME:
        return f".{path.name}."
    return f".{path.name[:_LONGEST_NAME]}~{zlib.crc32(os.fsencode(path.name)):08x}."  # long names often start alike


def _partial_name(path: Path) -> Path:
    # The files of `tempfile` are private to their owner, and would stay so after the renaming.
    return path.with_name(_prefix(path) + os.urandom(6).hex() + _SUFFIX)


def is_partial(path: Path) -> bool:
    """Tell whether the path is, or lies in, something that is still being written under a hidden name."""
    return any(part.startswith(".") and part.endswith(_SUFFIX) for part in path.parts)


def members(output: Path) -> list[Path]:
    """List the files of an output: itself, or what it holds, apart from a file manager's own."""
    if not output.is_dir():
        return [output] if output.exists() else []
    return sorted(
        file
        for file in output.iterdir()
        if not (file.is_file() and (file.name.lower() in _FILE_MANAGER_FILES or file.name.startswith("._")))
    )


def flush(output: Path) -> None:
    """Wait until an output is on the disk."""
    for member in members(output):
        with member.open("rb+") as file:
            os.fsync(file.fileno())


def _delete(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


def remove(output: Path) -> None:
    """Delete an output, if there is one. It loses its name first, so that a folder is never seen in part."""
    if os.path.lexists(output):
        _delete(output.rename(_partial_name(output)))


@contextlib.contextmanager
def whole_file(path: Path, *, durable: bool = True, may_be_folder: bool = False) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and move it into place if the block succeeds."""
    new, old = _partial_name(path), _partial_name(path)
    try:
        yield new
        if durable:
            flush(new)
        if may_be_folder and os.path.lexists(path) and (new.is_dir() or path.is_dir()):
            path.rename(old)  # no renaming replaces a folder
        new.replace(path)
    finally:
        if os.path.lexists(old) and not os.path.lexists(path):
            old.rename(path)
        _delete(new)
        _delete(old)


def _remove_partials(path: Path) -> None:
    for partial in path.parent.glob(glob.escape(_prefix(path)) + "?" * 12 + _SUFFIX):
        _delete(partial)


@contextlib.contextmanager
def locked(paths: Iterable[Path], is_cancelled: Callable[[], bool] | None = None) -> Iterator[None]:
    """Wait until no other thread or process is writing these outputs, and keep them out during the block.

    A lock's file is deleted before it is released. So one that is already there may be that of a killed process, and
    only then is the folder searched for partial files.
    """
    import filelock

    with contextlib.ExitStack() as held:
        for path in sorted(paths, key=Path.resolve):  # in one order, so that no two runs wait for each other
            lock = path.with_name(_prefix(path) + "lock")
            was_there = lock.exists()
            held.enter_context(filelock.FileLock(lock).acquire(cancel_check=is_cancelled))
            held.callback(_delete, lock)
            if was_there:
                _remove_partials(path)
        yield

"""Outputs that may be a folder of files. They too appear whole or not at all, and only our own files are deleted."""

import contextlib
import errno
import hashlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from fastsb._runtime.paths import is_file_managers

Wrote = Callable[[Path], bool]
"""Whether a file is one that the format's writer made."""

_NEW, _OLD = ".new.partial", ".old.partial"


def members(output: Path) -> list[Path]:
    """The files of an output: itself, or what it holds, apart from a file manager's own."""
    return sorted(file for file in output.iterdir() if not is_file_managers(file)) if output.is_dir() else [output]


def require_ours(folder: Path, wrote: Wrote) -> None:
    foreign = next((file for file in members(folder) if not wrote(file)), None)
    if foreign is not None:
        cause = f"the output is a folder with {foreign.name} in it, which fastsb did not write and will not delete"
        raise IsADirectoryError(errno.EISDIR, f"{cause}; move that away, or choose another output", str(folder))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _remove_new(path: Path) -> None:
    with contextlib.suppress(OSError):
        if _is_folder(path):
            shutil.rmtree(path)
        else:
            path.unlink()


def _remove_old(path: Path, wrote: Wrote) -> None:
    with contextlib.suppress(OSError):
        if _is_folder(path):
            for file in list(path.iterdir()):
                if wrote(file) or is_file_managers(file):
                    file.unlink(missing_ok=True)  # macOS removes a ._ file together with its partner
            path.rmdir()
        else:
            path.unlink()


def _hidden_prefix(path: Path) -> str:
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16] + "."


def _hidden_name(path: Path, ending: str) -> Path:
    return path.with_name(_hidden_prefix(path) + os.urandom(6).hex() + ending)


def remove(output: Path, wrote: Wrote | None) -> None:
    """Delete an earlier output, if there is one. A folder loses its name first, so it is never seen in part."""
    if wrote is not None and _is_folder(output):
        _remove_old(output.rename(_hidden_name(output, _OLD)), wrote)
    else:
        output.unlink(missing_ok=True)


@contextlib.contextmanager
def _set_aside(path: Path, wrote: Wrote) -> Iterator[None]:
    """Free the name, since no renaming replaces a folder. What had it is deleted if the block succeeds."""
    if not os.path.lexists(path):
        yield
        return
    old = _hidden_name(path, _OLD)
    try:
        path.rename(old)
        yield
    finally:
        if os.path.lexists(path):
            _remove_old(old, wrote)
        else:
            old.rename(path)


@contextlib.contextmanager
def whole_folder(path: Path, wrote: Wrote) -> Iterator[Path]:
    """Write a folder under a hidden name, as `whole_file` writes a file. Nothing is flushed."""
    for leftover in path.parent.glob(f"{_hidden_prefix(path)}*{_NEW}"):  # of a process that was killed
        _remove_new(leftover)
    partial = _hidden_name(path, _NEW)
    try:
        yield partial
        needs_room = partial.is_dir() or path.is_dir()
        with _set_aside(path, wrote) if needs_room else contextlib.nullcontext():
            partial.replace(path)
    finally:
        _remove_new(partial)
    for leftover in path.parent.glob(f"{_hidden_prefix(path)}*{_OLD}"):
        _remove_old(leftover, wrote)

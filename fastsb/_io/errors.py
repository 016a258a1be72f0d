"""One clear error for whatever is wrong with a file."""

import contextlib
import errno
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastsb._findings import printable

# The fault lies with the machine or the file system, and the file may be sound.
_SYSTEM_FAULTS = (errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ENAMETOOLONG)


class FileError(ValueError):
    """The message names the file and the cause."""


def _damaged(error: Exception) -> str:
    return f"it is damaged, truncated or of an unknown variant ({error})"


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in any error. A plain `ValueError` states its cause; other errors are a library's, at damage."""
    try:
        with np.errstate(all="ignore"):  # damaged values overflow; what comes of them is checked later
            yield
    except (FileError, FileNotFoundError, PermissionError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
            cause = f"the system could not read it ({error.strerror})"
        else:
            cause = str(error) if type(error) is ValueError else _damaged(error)
        raise FileError(printable(f"{path}: {cause}")) from error


@contextlib.contextmanager
def parsing() -> Iterator[None]:
    """Goes around a library's parser, whose `ValueError` also means damage."""
    try:
        yield
    except ValueError as error:
        raise ValueError(_damaged(error)) from error


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with: pip install {package}  (it is the extra fastsb[{extra}])"
        ) from error

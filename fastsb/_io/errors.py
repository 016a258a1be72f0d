"""One clear error for whatever is wrong with a file."""

import contextlib
import importlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np


class FileError(ValueError):
    """The message names the file and the cause."""


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Libraries answer damaged files with errors of any kind, and seldom name the file."""
    try:
        with np.errstate(all="ignore"):  # damaged values overflow; what comes of them is checked later
            yield
    except (FileError, FileNotFoundError, PermissionError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:
        ours = error.__traceback__
        while ours is not None and ours.tb_next is not None:
            ours = ours.tb_next
        deliberate = type(error) is ValueError and ours and ours.tb_frame.f_globals["__name__"].startswith("fastsb.")
        cause = str(error) if deliberate else f"it is damaged, truncated or of an unknown variant ({error})"
        raise FileError(f"{path}: {cause}") from error


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with: pip install {package}  (it is the extra fastsb[{extra}])"
        ) from error

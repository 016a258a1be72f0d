"""Type aliases and the warning class that every layer shares."""

import os
import sys
import warnings
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
PathLike: TypeAlias = str | os.PathLike[str]


class FastsbWarning(UserWarning):
    """The result may not be the image that was wanted; the message says why."""


def warn(message: str) -> None:
    """Issue a `FastsbWarning` that points at the caller's line outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FastsbWarning, stacklevel=level)

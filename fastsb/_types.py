"""Type aliases and warnings, which every layer shares."""

import contextlib
import contextvars
import os
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
PathLike: TypeAlias = str | os.PathLike[str]


class FastsbWarning(UserWarning):
    """The result may not be the image that was wanted; the message says why."""


_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("warnings", default=None)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings in a list, which `warnings.catch_warnings` cannot do safely."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def printable(text: str) -> str:
    """The text with its control codes spelled out. Names come from files, and must not drive the terminal."""
    codes_and_line_controls = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]"
    return re.sub(codes_and_line_controls, lambda found: ascii(found[0])[1:-1], text)


def warn(finding: object) -> None:
    """Issue a `FastsbWarning` that points at the caller's line outside the package."""
    if not (message := str(finding)):
        return
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(printable(message), FastsbWarning, stacklevel=level)

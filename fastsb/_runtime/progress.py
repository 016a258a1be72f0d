"""Telling a listener how far this thread's work has come. A listener cancels the work by raising."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

Listener = Callable[[str, float], object]

_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def watching(listener: Listener | None) -> Iterator[None]:
    """Pass each `announce` of this thread to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(stage: str, done: float = 0.0) -> None:
    """Report the stage under way, and the fraction of the work that is done."""
    if (listener := _listener.get()) is not None:
        listener(stage, done)


def portion(start: float, end: float) -> contextlib.AbstractContextManager[None]:
    """Count the work within as the part of the whole from the fraction `start` to `end`."""
    outer = _listener.get()
    return watching(None if outer is None else lambda stage, done: outer(stage, start + done * (end - start)))

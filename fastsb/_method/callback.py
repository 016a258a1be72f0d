"""Showing each iteration to the user's callback."""

import weakref
from collections.abc import Callable

import numpy as np

from fastsb._result import Callback, Progress
from fastsb._types import Array


def wants_to_stop(callback: Callback, iteration: int, data_residual: float, image: Callable[[], Array]) -> bool:
    progress = Progress(iteration, data_residual, image)
    still_held = weakref.ref(progress)
    try:
        answer = callback(progress)
    except StopIteration:
        answer = True
    del progress
    if (kept := still_held()) is not None:
        _ = kept.image  # before the next iteration changes it
    return isinstance(answer, bool | np.bool_) and bool(answer)

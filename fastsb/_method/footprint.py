"""The memory that a reconstruction needs."""

import math
from typing import Any

import numpy as np

from fastsb._operators.virtual_coils import FEWEST_TO_REDUCE, MOST_KEPT
from fastsb._runtime.memory import require
from fastsb._settings import Settings, resolved
from fastsb._types import Shape


def reconstruction_bytes(shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int) -> int:
    """The peak beyond the inputs, for k-space of `shape` of which `copies` converted copies must be made."""
    coils, grid = shape[0], shape[1:]
    settings = resolved(settings, grid)
    assert settings.levels is not None
    bands, wavelet = 2 ** len(grid), 0.0
    if settings.gamma and settings.undecimated:
        wavelet = (sets + 1) * bands * settings.levels
    elif settings.gamma:
        padded = math.prod(n + -n % 2**settings.levels for n in grid if n > 1)
        wavelet = (sets + 1) * bands / (bands - 1) * padded / math.prod(grid)
    maps = coils * sets
    virtual = MOST_KEPT * maps if settings.coil_loss and coils >= FEWEST_TO_REDUCE else 0
    images = copies * coils + maps + virtual + max(maps + 3, sets * (9.5 + len(grid)) + 4 + wavelet)
    return int(images * math.prod(grid) * dtype.itemsize)


def require_reconstruction(shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int) -> None:
    helps = ["compress the coils (compress_coils, --coils)", "remove readout oversampling", "reconstruct it in slabs"]
    helps += ["use complex64"] * (dtype == np.complex128) + ["use the decimated wavelet"] * bool(settings.undecimated)
    size = reconstruction_bytes(shape, sets, dtype, settings, copies)
    require(size, f"reconstructing kspace of shape {shape}", f"{', '.join(helps[:-1])} or {helps[-1]}")

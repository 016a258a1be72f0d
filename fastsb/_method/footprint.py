"""The memory that a reconstruction needs."""

import functools
import math
from typing import Any

import numpy as np

from fastsb._findings import Code
from fastsb._operators.maps import SKETCH_COILS
from fastsb._runtime.memory import require
from fastsb._settings import Settings, resolved
from fastsb._types import Shape

# In images: PCG's vectors and the preconditioner; the phase and eight bands; components and differences in time.
_SOLVE_IMAGES, _COSINE_IMAGES, _SERIES_IMAGES = 13, 9, 4
_KEPT_COILS = 0.6


@functools.lru_cache(16)
def reconstruction_bytes(
    shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int, frames: int = 1
) -> int:
    """The peak beyond the inputs, for frames of `shape` of which `copies` converted copies must be made."""
    coils, grid = shape[0], shape[1:]
    settings = resolved(settings, grid)
    assert settings.levels is not None
    bands, prior = 2 ** len(grid), 0.0
    if settings.gamma and settings.prior == "cosines":
        prior = _COSINE_IMAGES
    elif settings.gamma and settings.undecimated:
        prior = 2 * bands * settings.levels
    elif settings.gamma:
        padded = math.prod(n + -n % 2**settings.levels for n in grid if n > 1)
        prior = 2 * bands / (bands - 1) * padded / math.prod(grid)
    maps = coils * sets * (1 if settings.coil_loss == 0 else 1 + _KEPT_COILS)
    each_image = _SOLVE_IMAGES + len(grid) + prior + _SERIES_IMAGES * (frames > 1)
    sketches = min(coils, SKETCH_COILS) * (sets + frames)
    images = copies * coils * frames + maps + sketches + max(coils + 3, frames * sets * each_image)
    return int(images * math.prod(grid) * dtype.itemsize)


def require_reconstruction(
    shape: Shape, sets: int, dtype: np.dtype[Any], settings: Settings, copies: int, frames: int = 1
) -> None:
    helps = [str(Code.COMPRESS_COILS()), "remove readout oversampling", "reconstruct it in slabs"]
    helps += ["use complex64"] * (dtype == np.complex128) + ["use the decimated wavelet"] * bool(settings.undecimated)
    size = reconstruction_bytes(shape, sets, dtype, settings, copies, frames)
    require(
        size,
        f"reconstructing {f'{frames} frames' if frames > 1 else 'kspace'} of shape {shape}",
        f"{', '.join(helps[:-1])} or {helps[-1]}",
    )

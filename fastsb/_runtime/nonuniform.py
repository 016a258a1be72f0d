"""The package's Fourier convention at any points, by FINUFFT on one thread, for work outside the hot path."""

import math
from typing import Any

import numpy as np

from fastsb._types import Array, Shape


def _plan(kind: int, points: Array, grid: Shape, count: int, dtype: np.dtype[Any], tolerance: float) -> Any:
    """`points` is (samples, axes), in cycles per field of view."""
    try:
        import finufft
    except ImportError:
        raise ImportError(
            "a trajectory needs finufft. Install it with: pip install finufft  (it is the extra fastsb[trajectories])"
        ) from None
    plan = finufft.Plan(kind, grid, count, tolerance, 1 if kind == 1 else -1, dtype.name, nthreads=1)
    angles = 2 * np.pi * points / np.array(grid)
    plan.setpts(*np.ascontiguousarray(angles.T, np.finfo(dtype).dtype))
    return plan


def to_samples(images: Array, points: Array, tolerance: float) -> Array:
    """(count, samples) from complex (count, *grid)."""
    grid = images.shape[1:]
    samples = _plan(2, points, grid, len(images), images.dtype, tolerance).execute(np.ascontiguousarray(images))
    return np.asarray(samples / math.sqrt(math.prod(grid))).reshape(len(images), -1)


def from_samples(samples: Array, points: Array, grid: Shape, tolerance: float) -> Array:
    """The adjoint of `to_samples`."""
    images = _plan(1, points, grid, len(samples), samples.dtype, tolerance).execute(np.ascontiguousarray(samples))
    return np.asarray(images / math.sqrt(math.prod(grid))).reshape(len(samples), *grid)

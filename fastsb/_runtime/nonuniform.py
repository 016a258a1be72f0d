"""The package's Fourier convention at any points, by FINUFFT.

Each plan runs on one thread. FINUFFT's own threads are OpenMP's, which would go on spinning against the team.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastsb._types import Array, Shape


def new_plan(
    kind: int, points: Array, grid: Shape, dtype: np.dtype[Any], tolerance: float, count: int = 1,
    modes: Shape | None = None,
) -> Any:  # fmt: skip
    """Unnormalised sums, from samples for `kind` 1 and to samples for 2, for `count` arrays at a time.

    `points` is (samples, axes), in cycles per field of view. The image has `modes` pixels of the size of the grid's.
    """
    try:
        import finufft
    except ImportError:
        raise ImportError(
            "a trajectory needs finufft. Install it with: pip install finufft  (it is the extra fastsb[trajectories])"
        ) from None
    modes, real = modes or grid, np.finfo(dtype).dtype
    tolerance = max(tolerance, 2 * max(modes) * float(np.finfo(real).eps))  # it refuses what rounding rules out
    plan = finufft.Plan(kind, modes, count, tolerance, 1 if kind == 1 else -1, dtype.name, nthreads=1)
    columns = zip(points.T, grid, strict=True)
    plan.setpts(*(np.multiply(column, 2 * np.pi / length, dtype=float).astype(real) for column, length in columns))
    return plan


def to_samples(images: Array, points: Array, tolerance: float) -> Array:
    """Sample complex (count, *grid) at the points, as (count, samples)."""
    grid = images.shape[1:]
    samples = new_plan(2, points, grid, images.dtype, tolerance, len(images)).execute(np.ascontiguousarray(images))
    return np.asarray(samples / math.sqrt(math.prod(grid))).reshape(len(images), -1)


def from_samples(samples: Array, points: Array, grid: Shape, tolerance: float) -> Array:
    """The adjoint of `to_samples`."""
    images = new_plan(1, points, grid, samples.dtype, tolerance, len(samples)).execute(np.ascontiguousarray(samples))
    return np.asarray(images / math.sqrt(math.prod(grid))).reshape(len(samples), *grid)


def density_compensation(points: Array, grid: Shape, cartesian: Sequence[bool], shares: Array | float = 1.0) -> Array:
    """1 / max(density, 1), with the density in samples for each cell of the grid, and 1 at distinct whole points.

    The samples are counted on a lattice twice as fine as the grid, and then over a tent that reaches one cell.
    Each counts as its share of a sample.
    """
    lattice = tuple(length if is_whole else 2 * length for length, is_whole in zip(grid, cartesian, strict=True))
    cells, fractions = np.zeros((1, len(points)), np.intp), np.ones((1, len(points)), np.float32)
    for column, length, is_whole in zip(points.T, lattice, cartesian, strict=True):
        cells *= length
        if is_whole:
            cells += np.rint(column).astype(np.intp) % length
            continue
        below = np.floor(2 * column)
        above = fractions * (2 * column - below).astype(np.float32)
        wrapped = np.arange(-length, length + 2) % length
        first = below.astype(np.intp) + length
        cells = np.concatenate([cells + wrapped.take(first + step, mode="clip") for step in (0, 1)])
        fractions = np.concatenate([fractions - above, above])
    counts = (
        np.bincount(cells.ravel(), (fractions * shares).ravel(), math.prod(lattice)).astype(np.float32).reshape(lattice)
    )
    for axis, is_whole in enumerate(cartesian):
        if not is_whole:
            half = counts / 2
            counts += np.roll(half, 1, axis)
            counts += np.roll(half, -1, axis)
    return np.asarray(1 / np.maximum((counts.take(cells) * fractions).sum(0), 1))

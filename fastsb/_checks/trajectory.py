"""Trajectories as people write them, brought to one form: (*samples, axes) in cycles per field of view."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.coverage import Coverage
from fastsb._checks.trajectory_units import decide
from fastsb._types import Array, Shape


def standard_trajectory(points: ArrayLike, samples_shape: Shape, grid: Shape | None) -> tuple[Array, Shape]:
    """Floats of shape `(*samples_shape, axes)` in cycles per field of view, and the grid that they lie on.

    The coordinates may be along the last axis or the first, or the whole array may be transposed, as BART's is. They
    are in the order of the grid's axes, and a third that encodes nothing is dropped. Complex numbers are kx + i ky on a
    grid of (y, x): the imaginary part is along axis 0, and the real part along axis 1.

    The unit is cycles per field of view, or, if `grid` is given, -0.5 to 0.5 or -pi to pi. Without `grid`, it is the
    smallest that holds the points.
    """
    (standard,), grid = standard_trajectories([(points, samples_shape)], grid)
    return standard, grid


def standard_trajectories(given: Sequence[tuple[ArrayLike, Shape]], grid: Shape | None) -> tuple[list[Array], Shape]:
    """The standard form of each frame's points, given the shape of its samples. They have one unit and one grid."""
    grid = None if grid is None else arguments.grid_shape("grid", grid)
    pieces = [as_floats(coordinates_last(arguments.numeric("trajectory", own), tuple(shape))) for own, shape in given]
    if len({piece.shape[-1] for piece in pieces}) > 1:
        pieces = [piece[..., used_axes(piece)] for piece in pieces]
    if len({piece.shape[-1] for piece in pieces}) > 1:
        raise ValueError("the frames of a series must all have 2D trajectories, or all 3D ones")
    reading = decide(pieces, grid)
    return list(map(reading.in_cycles, pieces)), reading.grid


def as_floats(points: Array) -> Array:
    single = points.dtype.kind == "f" and points.dtype.itemsize <= 4
    return np.asarray(points, np.float32 if single else np.float64)


def used_axes(points: Array) -> list[int]:
    """The coordinates along the last axis that encode anything."""
    unused = Coverage([points]).unused_axis if points.shape[-1] == 3 else None
    return [axis for axis in range(points.shape[-1]) if axis != unused]


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def coordinates_last(points: Array, samples: Shape | None = None) -> Array:
    """Real `(*samples, 2 or 3)` from any form of `standard_trajectory`. Without `samples`, the likeliest reading."""
    wanted = None if samples is None else _squeezed(samples)
    array = points if samples is None else points.squeeze()
    # BART stores real coordinates as complex numbers.
    if array.dtype.kind == "c" and (array.imag.any() or array.shape == wanted):
        layouts = [np.stack([array.imag, array.real], -1)]
    else:
        layouts = [array.real, np.moveaxis(array.real, 0, -1), array.real.T] if array.ndim else []
    for layout in layouts:
        if layout.shape[-1] in (2, 3) and samples is None and layout.ndim > 1:
            return layout
        if layout.shape[-1] in (2, 3) and samples is not None and layout.shape[:-1] == wanted:
            return layout.reshape(*samples, -1)
    if samples is None:
        raise ValueError(
            "trajectory must have 2 or 3 coordinates along its first or last axis, or be complex; "
            f"got shape {points.shape}"
        )
    for layout in layouts:  # a list of points, in the order of the samples
        if layout.shape in ((math.prod(samples), 2), (math.prod(samples), 3)):
            return layout.reshape(*samples, -1)
    raise ValueError(
        f"trajectory of shape {points.shape} does not fit kspace, which has samples of shape {samples} for each coil; "
        f"expected real coordinates of shape {(*samples, 2)} or {(*samples, 3)}, or complex ones of shape {samples}"
    )

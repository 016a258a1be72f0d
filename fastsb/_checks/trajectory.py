"""Trajectories as people write them, brought to one form: (*samples, axes) in cycles per field of view."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._types import Array, Shape, warn

_RELATIVE_UNITS = {"cycles per pixel (-0.5 to 0.5)": 0.5, "radians per pixel (-pi to pi)": math.pi}
_UNITS = "cycles per field of view (-N/2 to N/2 for N pixels), from -0.5 to 0.5, or from -pi to pi"
_OVERSHOOT = 1.02  # measured trajectories end a little beyond their nominal edge
_FULL_REACH, _LEAST_REACH = 0.85, 0.5  # of a relative unit's range: beyond doubt, and worth a guess
_LOW_RESOLUTION = 0.2  # of the grid's edge
_ROUND = 0.95  # of the largest radius; an axis whose farthest point lies there belongs to a disc or a ball
_WIDEST_STEP = 1.5  # along a readout, in cycles per field of view
_MANY_POINTS, _MANY_SHOTS = 100, 8


def standard_trajectory(points: ArrayLike, samples_shape: Shape, grid: Shape | None) -> tuple[Array, Shape]:
    """Floats of shape `(*samples_shape, axes)` in cycles per field of view, and the grid that they lie on.

    The coordinates may be along the last axis or the first, or the whole array may be transposed, as BART's is. They
    are in the order of the grid's axes, and a third that is all zero is dropped. Complex numbers are kx + i ky on a
    grid of (y, x): the imaginary part is along axis 0, and the real part along axis 1.

    The unit is cycles per field of view, or, if `grid` is given, -0.5 to 0.5 or -pi to pi. Without `grid`, it is the
    smallest that holds the points.
    """
    grid = None if grid is None else arguments.grid_shape("grid", grid)
    array = coordinates_last(arguments.numeric("trajectory", points), tuple(samples_shape))
    single = array.dtype.kind == "f" and array.dtype.itemsize <= 4
    array = np.ascontiguousarray(_fit_axes(array, grid), np.float32 if single else np.float64)
    columns = np.ascontiguousarray(array.reshape(-1, array.shape[-1]).T)
    lowest, highest = columns.min(1), columns.max(1)
    reach = np.maximum(-lowest, highest)
    if not np.isfinite(reach).all():
        raise ValueError("trajectory contains NaN or infinity; expected finite values")
    many = columns.shape[1] >= _MANY_POINTS
    if many and (lowest >= 0).all():
        raise ValueError(f"trajectory has no negative coordinates; it must be centred on 0, in {_UNITS}")
    if (limit := _relative_limit(float(reach.max()), grid)) is not None:
        assert grid is not None
        return array * (np.array(grid) / (2 * limit)).astype(array.dtype), grid
    if grid is None:
        _warn_of_wide_steps(array)
        return array, _smallest_grid(columns)
    _check_within(reach, grid)
    if many:
        shots = math.prod(array.shape[:-2])
        # A few spokes, as in one frame of a series, need not reach far along every axis.
        is_few_spokes = array.ndim > 2 and shots < _MANY_SHOTS and (reach > _LEAST_REACH * np.array(grid) / 2).any()
        if not is_few_spokes:
            _warn_of_low_resolution(reach, grid)
    return array, grid


def unused_coordinate(points: Array) -> int | None:
    """Which of three coordinates along the last axis is always zero, as one is in BART's 2D trajectories."""
    candidates = (2, 0, 1) if points.shape[-1] == 3 else ()
    return next((axis for axis in candidates if not points[..., axis].any()), None)


def without_unused_coordinate(points: Array) -> Array:
    unused = unused_coordinate(points)
    return points if unused is None else np.delete(points, unused, -1)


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
    raise ValueError(
        f"trajectory of shape {points.shape} does not fit kspace, which has samples of shape {samples} for each coil; "
        f"expected real coordinates of shape {(*samples, 2)} or {(*samples, 3)}, or complex ones of shape {samples}"
    )


def _fit_axes(array: Array, grid: Shape | None) -> Array:
    if grid is None or len(grid) == 2:
        array = without_unused_coordinate(array)
    if grid is not None and array.shape[-1] != len(grid):
        raise ValueError(f"trajectory has {array.shape[-1]} coordinates for each sample, and the grid is {grid}")
    return array


def _relative_limit(reach: float, grid: Shape | None) -> float | None:
    """The value that stands for the grid's edge, or None if the unit is cycles per field of view."""
    if reach > _OVERSHOOT * math.pi:
        return None
    if grid is not None and max(grid) < 8 and _OVERSHOOT / 2 < reach <= max(grid) / 2:  # so small a grid ends by pi
        return None
    for unit, limit in _RELATIVE_UNITS.items():
        if not _LEAST_REACH * limit <= reach <= _OVERSHOOT * limit:
            continue
        if grid is None:
            raise ValueError(
                f"trajectory reaches {reach:.3g}, so it seems to be in {unit}, which does not tell the size of the "
                "image; pass grid (--grid), or give it in cycles per field of view"
            )
        if reach < _FULL_REACH * limit:
            warn(f"trajectory reaches {reach:.3g}, and is taken to be in {unit}; if not, use cycles per field of view")
        return limit
    raise ValueError(f"trajectory reaches only {reach:.3g}, so its unit is unclear; give it in {_UNITS}")


def _check_within(reach: Array, grid: Shape) -> None:
    for axis, length in enumerate(grid):
        if reach[axis] > max(_OVERSHOOT * length / 2, length / 2 + 0.5):
            raise ValueError(
                f"trajectory reaches {reach[axis]:.4g} along axis {axis}, beyond the grid {grid}, which ends at "
                f"{length / 2:g} cycles per field of view. Check its unit and the order of its axes, or pass a larger "
                "grid; multiply 1/m by the field of view in metres"
            )


def _warn_of_low_resolution(reach: Array, grid: Shape) -> None:
    for axis, length in enumerate(grid):
        if 1e-3 < reach[axis] < _LOW_RESOLUTION * length / 2:
            warn(
                f"trajectory is taken to be in cycles per field of view, but along axis {axis} it reaches only "
                f"{reach[axis]:.3g} of the {length / 2:g} that the grid {grid} holds; check its unit"
            )
            return


def _warn_of_wide_steps(array: Array) -> None:
    """A readout moves by at most one cycle per field of view a sample. Nothing else betrays 1/m without a grid."""
    readout = array[(0,) * (array.ndim - 2)]
    if len(readout) < 16:
        return
    step, bend = (float(np.median(np.linalg.norm(np.diff(readout, order, 0), axis=1))) for order in (1, 2))
    if step > _WIDEST_STEP and bend < step / 4:
        warn(
            f"trajectory is taken to be in cycles per field of view, but its samples lie {step:.3g} apart, where a "
            "readout's lie at most 1 apart; if it is in 1/m, multiply it by the field of view in metres"
        )


def _smallest_grid(columns: Array) -> Shape:
    """The smallest grid that holds (axes, points). Spokes and spirals seldom end on an axis, so their radius counts."""
    cartesian = abs(columns - np.rint(columns)).max(1) < 1e-3
    radii = np.linalg.norm(columns[~cartesian], axis=0)
    grid = []
    for column, is_cartesian in zip(columns, cartesian, strict=True):
        if is_cartesian:
            grid.append(max(-2 * round(column.min()), 2 * round(column.max()) + 1))
        else:
            farthest = abs(column).argmax()
            reach = radii.max() if radii[farthest] > _ROUND * radii.max() else radii[farthest]
            grid.append(2 * max(math.ceil(reach - 0.25), 1))
    return tuple(grid)

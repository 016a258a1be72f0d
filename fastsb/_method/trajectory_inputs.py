"""The trajectory of a call, fitted to its k-space and its maps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.trajectory import standard_trajectory
from fastsb._operators.sample_points import Trajectory
from fastsb._types import Array, Shape


def _has_coordinates(points: Array) -> bool:
    """Whether an axis holds the coordinates. BART stores real ones as complex numbers."""
    return points.dtype.kind != "c" or not points.imag.any()


def _coordinates_last(points: Array) -> Array:
    """As far as the trajectory tells alone."""
    if not _has_coordinates(points):
        return np.stack([points.imag, points.real], -1)
    is_first = points.ndim > 1 and points.shape[-1] not in (2, 3) and len(points) in (2, 3)
    return np.moveaxis(points, 0, -1) if is_first else points


def samples_shape(points: Array) -> Shape:
    """That of a coil's k-space, before there is any."""
    coordinates = _coordinates_last(points)
    if coordinates.ndim < 2 or coordinates.shape[-1] not in (2, 3):
        raise ValueError(f"trajectory must be (*samples, 2) or (*samples, 3), or complex; got shape {points.shape}")
    return coordinates.shape[:-1]


def grid_of_maps(maps: Shape, points: Array, grid: Shape | None, coils: int | None = None) -> Shape:
    """Four axes may be sets in 2D or coils in 3D, which the coils tell, or else the trajectory."""
    if not 3 <= len(maps) <= 5:
        raise ValueError(f"maps must be (coils, *grid) or (sets, coils, *grid) on a 2D or 3D grid; got {maps}")
    if grid is not None:
        grid = arguments.grid_shape("grid", grid)
        if grid not in (maps[1:], maps[2:]):
            raise ValueError(f"maps must be (coils, *grid) or (sets, coils, *grid) on the grid {grid}; got {maps}")
        return grid
    if len(maps) != 4:
        return maps[len(maps) // 2 :]
    if maps[:2].count(coils) == 1:
        return maps[maps.index(coils) + 1 :]
    coordinates = np.atleast_2d(_coordinates_last(points))
    is_3d = coordinates.shape[-1] == 3 and all(coordinates[..., axis].any() for axis in range(3))
    return maps[1:] if is_3d else maps[2:]


def coil_samples(kspace: ArrayLike, points: Array) -> Array:
    """(coils, *samples). One coil needs no axis of its own."""
    data = arguments.numeric("kspace", kspace)
    if data.ndim < 2 or data.shape == _coordinates_last(points).shape[:-1]:
        return np.atleast_1d(data)[None]
    return data


def for_each_frame(trajectory: Any, frames: Sequence[Any]) -> list[Array]:
    """From one trajectory for all frames, which then share one array, or from one for each."""
    is_listed = isinstance(trajectory, list | tuple) and len(trajectory) == len(frames)
    if is_listed and np.size(trajectory[0]) >= np.prod(np.shape(frames[0])[1:]):
        return [arguments.numeric("trajectory", each) for each in trajectory]
    points = arguments.numeric("trajectory", trajectory)
    samples = int(np.prod(np.shape(frames[0])[1:]))
    coordinates = _coordinates_last(points)
    if coordinates.size // coordinates.shape[-1] == len(frames) * samples and len(coordinates) == len(frames) > 1:
        return list(coordinates)
    return [points] * len(frames)


def _sample_mask(mask: ArrayLike | None, samples: Shape) -> Array | None:
    if mask is None:
        return None
    given = arguments.numeric("mask", mask)
    if any(length not in (1, own) for length, own in zip(given.shape[::-1], samples[::-1], strict=False)):
        raise ValueError(f"with a trajectory, mask must broadcast to the samples, {samples}; got {given.shape}")
    return arguments.mask_array(given, samples)


def trajectories_on_grid(
    points: Sequence[Array], shapes: Sequence[Shape], masks: Sequence[Any], grid: Shape | None
) -> tuple[list[Trajectory], Shape]:
    """For frames whose samples have these `shapes`. Without `grid`, it is the smallest that holds them all."""
    known: dict[tuple[int, Shape], tuple[Array, Shape]] = {}
    for own, shape in zip(points, shapes, strict=True):
        if (id(own), shape) not in known:
            known[id(own), shape] = standard_trajectory(own, shape, grid)
    grids = [own_grid for _, own_grid in known.values()]
    if len(set(map(len, grids))) > 1:
        raise ValueError("the frames of a series must all have 2D trajectories, or all 3D ones; or pass grid")
    trajectories = [
        Trajectory(known[id(own), shape][0], _sample_mask(mask, shape))
        for own, shape, mask in zip(points, shapes, masks, strict=True)
    ]
    return trajectories, tuple(map(max, zip(*grids, strict=True)))

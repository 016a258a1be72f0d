"""The trajectories of a call, fitted to its k-space and its maps."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._checks.arguments import sample_mask
from fastsb._checks.trajectory import coordinates_last, standard_trajectories, used_axes
from fastsb._checks.trajectory_units import grid_edge
from fastsb._io.scan import Frame
from fastsb._types import Array, Shape

Fitted = tuple[list[Array], Array | None, list[Array | None], list[Array], Shape]
"""The k-space, the maps, the masks, the trajectories and the grid."""


def grid_rank(points: Array) -> int:
    """The number of the grid's axes, as far as a trajectory tells it alone."""
    return len(used_axes(coordinates_last(points)))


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
    return maps[-grid_rank(points) :]


def coil_samples(name: str, kspace: ArrayLike, points: Array) -> Array:
    """K-space as (coils, *samples). One coil needs no axis of its own."""
    data = arguments.numeric(name, kspace)
    if data.ndim < 2 or data.shape == coordinates_last(points).shape[:-1]:
        return np.atleast_1d(data)[None]
    return data


def one_for_each(trajectory: Any, kspace: Shape, count: int | None) -> list[Any] | None:
    """Split a trajectory that holds one for each of `count` frames of this shape. None if they all share it."""
    sizes = (math.prod(kspace[1:]), math.prod(kspace))  # the second is for one coil without an axis
    if isinstance(trajectory, list | tuple) and trajectory and np.size(trajectory[0]) >= sizes[0]:
        if count in (None, len(trajectory)):
            return list(trajectory)
        if np.size(trajectory[0]) not in sizes:  # or else it lists the coordinates of one trajectory
            raise ValueError(f"trajectory must be one, or one for each of the {count} frames; got {len(trajectory)}")
        return None
    coordinates = coordinates_last(arguments.numeric("trajectory", trajectory))
    frames, *samples = coordinates.shape[:-1]
    is_counted = coordinates.shape[:-1] != kspace if count is None else frames == count
    return list(coordinates) if frames > 1 and is_counted and math.prod(samples) in sizes else None


def _on_grid(given: Sequence[Array], kspace: Sequence[Array], grid: Shape | None) -> tuple[list[Array], Shape]:
    """The standard trajectories, and without `grid` the smallest that holds them all. Shared ones stay shared."""
    keys = [(id(points), data.shape[1:]) for points, data in zip(given, kspace, strict=True)]
    distinct = dict(zip(keys, given, strict=True))
    points, grid = standard_trajectories([(own, key[1]) for key, own in distinct.items()], grid)
    standard = dict(zip(distinct, points, strict=True))
    return [standard[key] for key in keys], grid


def _within_grid(points: Array, grid: Shape, mask: Array | None) -> Array | None:
    """The mask without the samples beyond the grid, which would count as samples at its other side."""
    edge = grid_edge(np.array(grid))
    if max(points.max(), -points.min()) <= edge.min():
        return mask
    within = functools.reduce(np.logical_and, (abs(points[..., axis]) <= edge[axis] for axis in range(len(grid))))
    return mask if within.all() else within if mask is None else within & mask


def fitted(frames: Sequence[Frame], maps: ArrayLike | None, masks: Any, is_series: bool, name: str) -> Fitted:
    """Check frames that have trajectories."""
    given = [arguments.numeric("trajectory", cast(Array, frame.trajectory)) for frame in frames]
    kspace = [coil_samples(name, frame.kspace, points) for frame, points in zip(frames, given, strict=True)]
    coils, grid, given_maps = len(kspace[0]), frames[0].grid, None
    if len(counts := set(map(len, kspace))) > 1:
        raise ValueError(f"the frames of a series must have the same coils; got {min(counts)} and {max(counts)}")
    if maps is not None:
        given_maps = arguments.numeric("maps", maps)
        given_maps = given_maps[None] if given_maps.ndim == 2 else given_maps
        grid = grid_of_maps(given_maps.shape, given[0], grid, coils)
        if given_maps.shape[-len(grid) - 1] != coils:
            raise ValueError(f"maps must have kspace's {coils} coils, on the grid {grid}; got {given_maps.shape}")
    points, grid = _on_grid(given, kspace, grid)
    may_be_for_each = is_series and masks is not None and np.ndim(masks[0]) == kspace[0].ndim - 1
    if not (may_be_for_each and len(masks) == len(frames)):
        masks = [masks] * len(frames)
    pairs = zip(masks, kspace, strict=True)
    masks = [None if mask is None else sample_mask(mask, data.shape[1:]) for mask, data in pairs]
    masks = [_within_grid(own, grid, mask) for own, mask in zip(points, masks, strict=True)]
    return kspace, given_maps, masks, points, grid

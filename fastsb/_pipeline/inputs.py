"""The one place where a call's arguments are checked and fitted to each other. Nothing is copied."""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.espirit import Estimate
from fastsb._calibration.gradient_delays import Delays
from fastsb._calibration.pooling import warn_if_incomplete
from fastsb._checks import arguments
from fastsb._checks.arguments import sample_mask
from fastsb._checks.trajectory import coordinates_last, used_axes
from fastsb._checks.trajectory_units import grid_edge, standard_trajectories
from fastsb._io.scan import Frame
from fastsb._method.regularisers.base import Denoiser
from fastsb._method.start import Problem
from fastsb._pipeline.planner import Group, SliceCalibration
from fastsb._result import Callback
from fastsb._settings import DEFAULTS, Settings
from fastsb._types import Array, Shape

MapSource: TypeAlias = "Array | Problem | SliceCalibration | SharedMaps | None"
"""The user's maps; a `Solver`'s, already set up; the calibration of the slice, or its maps; or none."""

_SAME_MAPS = 0.9  # a cosine
_MOST_CYCLES = 50  # between any two pixels, over the samples' times; each takes two time segments

Fitted = tuple[list[Array], Array | None, list[Array | None], list[Array], Shape]
"""The k-space, the maps, the masks, the trajectories and the grid."""


class SharedMaps(NamedTuple):
    """What all frames of a slice take from its calibration."""

    estimate: Estimate
    delays: Delays | None = None


@dataclass(frozen=True)
class Request:
    """What a caller asks for, besides giving the data. `reconstruct` describes the fields."""

    settings: Settings = DEFAULTS
    threads: int | None = None
    sets: int | None = None
    callback: Callback | None = None
    initial: ArrayLike | None = None
    denoiser: Denoiser | None = None

    def __post_init__(self) -> None:
        vars(self)["sets"] = None if self.sets is None else arguments.integer("sets", self.sets, 1)
        for name, takes in (("callback", "one argument"), ("denoiser", "(image, sigma)")):
            if (value := getattr(self, name)) is not None and not callable(value):
                raise TypeError(f"{name} must be a function of {takes}, or None, not {type(value).__name__}")


@dataclass(frozen=True)
class Inputs:
    """The frames of one reconstruction, whose shapes fit each other and the maps."""

    kspace: list[Array]  # (coils, *samples) for each frame
    masks: list[Array | None]  # (*samples) for each frame; None means wherever a coil is not zero
    points: list[Array]  # (*samples, axes) for each frame; none for Cartesian k-space
    grid: Shape
    maps: MapSource
    noise: float | None  # by a noise scan
    is_series: bool
    name: str  # of the k-space, in messages
    field_map: Array | None  # (*grid) in hertz
    times: list[Array]  # (*samples) for each frame, in seconds; none without a field map
    weights: list[Array]  # (*samples) for each frame; none if all samples count alike
    reference: "Inputs | None"  # a separate calibration scan

    @property
    def shape(self) -> Shape:
        """The shape of one set of maps, (coils, *grid)."""
        return (len(self.kspace[0]), *self.grid)

    @property
    def dtype(self) -> np.dtype[Any]:
        return arguments.precision(self.kspace[0])


def set_axis(maps: MapSource, grid: Shape, sets: int | None) -> Shape:
    """The axis of sets in the image and the maps: as given maps have it, and else only for several `sets`."""
    if isinstance(maps, np.ndarray):
        return maps.shape[: -len(grid) - 1]
    if isinstance(maps, Problem):
        return maps.set_axis
    return (sets,) if sets and sets > 1 else ()


def checked_inputs(group: Group, name: str = "kspace") -> Inputs:
    """Check a group's arguments against each other. Messages call its k-space `name`."""
    frames, maps, masks, is_series, shared, *_ = group
    if len({frame.trajectory is None for frame in frames}) > 1:
        raise ValueError("the frames of a series must all have trajectories, or all be Cartesian")
    fit = _cartesian if frames[0].trajectory is None else fitted
    kspace, given_maps, masks, points, grid = fit(frames, maps, masks, is_series, name)
    has_set_for_each = len(frames) > 1 and set_axis(given_maps, grid, None) == (len(frames),)
    if has_set_for_each and arguments.overlap_of_maps(np.asarray(given_maps)) > _SAME_MAPS:
        raise ValueError("a series takes one array of maps for all frames, and these have some for each")
    if shared is not None:
        _check_reference(shared.pooled.data, len(kspace[0]), grid)
        if not is_series and not points:
            warn_if_incomplete(kspace[0], shared.pooled)
    reference = _reference(frames, len(kspace[0]), grid)
    source = shared if given_maps is None else given_maps
    stated = [np.asarray(frame.noise).item() for frame in frames if frame.noise is not None]
    levels = [arguments.number("a frame's noise", level) for level in stated]
    field_map, times = field_and_times(group, [data.shape[1:] for data in kspace], grid)
    noise = statistics.median(levels) if levels else None
    weights = _weights(group, kspace, bool(points))
    return Inputs(kspace, masks, points, grid, source, noise, is_series, name, field_map, times, weights, reference)


def _weights(group: Group, kspace: Sequence[Array], has_trajectory: bool) -> list[Array]:
    """Give each frame its weights, which come in the same forms as masks."""
    if group.weights is None:
        return []
    if group.is_series and not has_trajectory:
        return series_masks(group.weights, len(kspace), kspace[0].shape[1:], "weights")
    return _for_samples(group.weights, kspace, group.is_series, arguments.weights_array)


def _for_samples(
    given: Any, kspace: Sequence[Array], is_series: bool, convert: Callable[[Any, Shape], Array]
) -> list[Any]:
    """Convert the masks or weights of frames along a trajectory, given once for all or once for each."""
    may_be_for_each = (
        is_series and given is not None and not np.isscalar(given) and np.ndim(given[0]) == kspace[0].ndim - 1
    )
    each = given if may_be_for_each and len(given) == len(kspace) else [given] * len(kspace)
    return [None if own is None else convert(own, data.shape[1:]) for own, data in zip(each, kspace, strict=True)]


def _reference(frames: Sequence[Frame], coils: int, grid: Shape) -> Inputs | None:
    """The first separate calibration scan that the frames bring."""
    data = next((frame.calibration for frame in frames if frame.calibration is not None), None)
    if data is None:
        return None
    reference = checked_inputs(Group([Frame(data)]), "calibration")
    _check_reference(Frame(reference.kspace[0]), coils, grid)
    return reference


def _check_reference(data: Frame, coils: int, grid: Shape) -> None:
    """Raise unless maps from these data would have the scan's coils and axes."""
    rank = data.kspace.ndim - 1 if data.trajectory is None else data.trajectory.shape[-1]
    if len(data.kspace) != coils or rank != len(grid):
        raise ValueError(
            f"calibration must be ({coils} coils, *a {len(grid)}D grid), as kspace is; got {data.kspace.shape}"
        )


def _cartesian(frames: Sequence[Frame], maps: ArrayLike | None, masks: Any, is_series: bool, name: str) -> Fitted:
    if is_series and np.ndim(frames[0].kspace) not in (2, 3, 4):
        shape = (len(frames), *np.shape(frames[0].kspace))
        raise ValueError(f"a series must be (frames, coils, *grid) on a 2D or 3D grid; got {shape}")
    kspace = [arguments.coil_array(name, frame.kspace) for frame in frames]
    if len(shapes := {data.shape for data in kspace}) > 1:
        raise ValueError(f"the frames of a series must have one shape; got {', '.join(map(str, sorted(shapes)[:3]))}")
    grid = kspace[0].shape[1:]
    if frames[0].grid is not None and arguments.grid_shape("grid", frames[0].grid) != grid:
        raise ValueError(f"grid is for a trajectory; without one it is that of kspace, {grid}")
    given_maps = None if maps is None else arguments.maps_array(maps, kspace[0].shape)
    each_mask: list[Array | None] = [None] * len(frames)
    if masks is not None:
        each_mask[:] = series_masks(masks, len(frames), grid) if is_series else [arguments.mask_array(masks, grid)]
    return kspace, given_maps, each_mask, [], grid


def series_masks(masks: ArrayLike, frames: int, grid: Shape, name: str = "masks") -> list[Array]:
    """Give each frame its mask or weights, from one for all or one for each. Coils may stand before the grid."""
    stack, convert = (
        arguments.numeric(name, masks),
        arguments.mask_array if name == "masks" else arguments.weights_array,
    )
    is_lines = stack.ndim == len(grid) and len(stack) == frames and frames not in (1, grid[0])
    if stack.ndim <= len(grid) and not is_lines:
        return [convert(stack, grid)] * frames
    if len(stack) not in (1, frames):
        raise ValueError(f"{name} must be one for all, or one for each of the {frames} frames; got shape {stack.shape}")
    if not stack.any():
        raise ValueError(f"{name} are empty; expected at least one sampled point")
    each = [convert(mask, grid) if mask.any() else np.zeros(grid, bool) for mask in stack]
    return [each[frame % len(each)] for frame in range(frames)]


def field_and_times(group: Group, shapes: Sequence[Shape], grid: Shape) -> tuple[Array | None, list[Array]]:
    """Check the field map, and give each frame's times the shape of its samples. There are none without a field map."""
    if group.field_map is None:
        if group.sample_times is not None:
            raise ValueError("sample_times is for correcting off-resonance, which needs field_map too")
        return None, []
    if group.frames[0].trajectory is None:
        raise ValueError("field_map needs a trajectory; for Cartesian samples, pass their points on the grid as one")
    each = [frame.sample_times for frame in group.frames]
    if group.sample_times is not None:
        each = for_each_frame(group.sample_times, len(shapes), len(shapes[0]))
    if any(own is None for own in each):
        raise ValueError("field_map needs sample_times: the seconds from the excitation, or echo, to each sample")
    field_map = _real("field_map", group.field_map, "hertz")
    if field_map.shape != grid:
        raise ValueError(f"field_map must have the image's grid, {grid}; got {field_map.shape}")
    times: list[Array] = []
    for own, shape in zip(each, shapes, strict=True):
        values = _on_samples(_real("sample_times", own, "seconds"), shape)
        times.append(times[-1] if times and np.array_equal(values, times[-1]) else values)  # to share the operators
    span, duration = np.ptp(field_map), max(own.max() for own in times) - min(own.min() for own in times)
    if span * duration > _MOST_CYCLES:
        raise ValueError(
            f"the field map spans {span:.4g} Hz and the samples {duration:.4g} s. That makes {span * duration:.0f} "
            f"cycles of phase, and at most {_MOST_CYCLES} can be corrected. Check that the units are hertz and "
            "seconds, and set the map to 0 where it is only noise"
        )
    return field_map, times


def for_each_frame(times: Any, frames: int, rank: int, name: str = "sample_times") -> list[Any]:
    """Split values that have more than the samples' `rank` axes, or are a list of unlike arrays. Repeat others."""
    is_listed = isinstance(times, list | tuple) and len(set(map(np.shape, times))) > 1
    if not is_listed and np.ndim(times) <= rank:
        return [times] * frames
    if len(times) not in (1, frames):
        raise ValueError(f"{name} must broadcast to the samples of one frame, or of {frames}; it has {len(times)}")
    return list(times) * (frames // len(times))


def _real(name: str, value: Any, unit: str) -> Array:
    array = arguments.finite(name, arguments.numeric(name, value))
    if array.imag.any():
        raise TypeError(f"{name} must be real, in {unit}; got complex values")
    return array.real.astype(float)


def _on_samples(times: Array, shape: Shape) -> Array:
    if times.ndim == 0:
        raise ValueError("sample_times must hold the time of each sample, such as dwell_time * np.arange(samples)")
    try:
        return np.broadcast_to(times, shape)
    except ValueError:
        raise ValueError(f"sample_times must broadcast to one coil's samples, {shape}; got {times.shape}") from None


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
    masks = _for_samples(masks, kspace, is_series, sample_mask)
    masks = [_within_grid(own, grid, mask) for own, mask in zip(points, masks, strict=True)]
    return kspace, given_maps, masks, points, grid

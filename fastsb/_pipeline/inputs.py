"""The one place where a call's arguments are checked and fitted to each other. Nothing is copied."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastsb._calibration.pooling import warn_if_incomplete
from fastsb._checks import arguments
from fastsb._io.scan import Frame
from fastsb._method.problem import Problem
from fastsb._method.regularisers.base import Denoiser
from fastsb._pipeline import trajectory_inputs
from fastsb._pipeline.off_resonance_inputs import field_and_times
from fastsb._pipeline.planner import Group, SliceCalibration
from fastsb._result import Callback
from fastsb._settings import DEFAULTS, Settings
from fastsb._types import Array, Shape

MapSource: TypeAlias = "Array | Problem | SliceCalibration | Inputs | None"
"""The user's maps; a `Solver`'s, already set up; those of the slice; a separate reference scan; or the data alone."""


@dataclass(frozen=True)
class Request:
    """What a caller asks for, besides giving the data. `reconstruct` describes the fields."""

    settings: Settings = DEFAULTS
    threads: int | None = None
    sets: int = 1
    callback: Callback | None = None
    initial: ArrayLike | None = None
    denoiser: Denoiser | None = None

    def __post_init__(self) -> None:
        vars(self)["sets"] = arguments.integer("sets", self.sets, 1)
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

    @property
    def shape(self) -> Shape:
        """The shape of one set of maps, (coils, *grid)."""
        return (len(self.kspace[0]), *self.grid)

    @property
    def dtype(self) -> np.dtype[Any]:
        return arguments.precision(self.kspace[0])


def set_axis(maps: MapSource, grid: Shape, sets: int) -> Shape:
    """The axis of sets in the image and the maps: as given maps have it, and else only for several `sets`."""
    if isinstance(maps, np.ndarray):
        return maps.shape[: -len(grid) - 1]
    if isinstance(maps, Problem):
        return maps.set_axis
    return (sets,) * (sets > 1)


def checked_inputs(group: Group, name: str = "kspace") -> Inputs:
    """Check a group's arguments against each other. Messages call its k-space `name`."""
    frames, maps, masks, is_series, shared, *_ = group
    if len({frame.trajectory is None for frame in frames}) > 1:
        raise ValueError("the frames of a series must all have trajectories, or all be Cartesian")
    fit = _cartesian if frames[0].trajectory is None else trajectory_inputs.fitted
    kspace, given_maps, masks, points, grid = fit(frames, maps, masks, is_series, name)
    if shared is not None:
        _check_reference(shared.pooled.data, len(kspace[0]), grid)
        if not is_series and not points:
            warn_if_incomplete(kspace[0], shared.pooled)
    source: MapSource = given_maps
    if given_maps is None:
        source = shared or _reference(frames, len(kspace[0]), grid)
    stated = [np.asarray(frame.noise).item() for frame in frames if frame.noise is not None]
    levels = [arguments.number("a frame's noise", level) for level in stated]
    field_map, times = field_and_times(group, [data.shape[1:] for data in kspace], grid)
    noise = statistics.median(levels) if levels else None
    return Inputs(kspace, masks, points, grid, source, noise, is_series, name, field_map, times)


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


def _cartesian(
    frames: Sequence[Frame], maps: ArrayLike | None, masks: Any, is_series: bool, name: str
) -> trajectory_inputs.Fitted:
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


def series_masks(masks: ArrayLike, frames: int, grid: Shape) -> list[Array]:
    """A mask for each frame, from one for all or one for each. An axis of coils may stand before the grid."""
    stack = arguments.numeric("masks", masks)
    is_lines = stack.ndim == len(grid) and len(stack) == frames and frames not in (1, grid[0])
    if stack.ndim <= len(grid) and not is_lines:
        return [arguments.mask_array(stack, grid)] * frames
    if len(stack) not in (1, frames):
        raise ValueError(f"masks must be one mask, or one for each of the {frames} frames; got shape {stack.shape}")
    if not stack.any():
        raise ValueError("masks are empty; expected at least one sampled point")
    each = [arguments.mask_array(mask, grid) if mask.any() else np.zeros(grid, bool) for mask in stack]
    return [each[frame % len(each)] for frame in range(frames)]

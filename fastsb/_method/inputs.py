"""The arrays of a call, checked for their shapes and fitted to each other. Nothing is copied."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._method import trajectory_inputs
from fastsb._method.problem import Request
from fastsb._operators.sample_points import Trajectory
from fastsb._types import Array, Shape


class Inputs(NamedTuple):
    kspace: list[Array]  # (coils, *samples) for each frame
    maps: Array | None
    masks: Sequence[Array | None]  # for each frame
    grid: Shape
    is_series: bool
    trajectories: Sequence[Trajectory] = ()  # for each frame, with its mask; none for Cartesian k-space


def checked_request(request: Request) -> Request:
    if request.callback is not None and not callable(request.callback):
        raise TypeError(f"callback must be a function of one argument, or None, not {type(request.callback).__name__}")
    if request.denoiser is not None and not callable(request.denoiser):
        raise TypeError(
            f"denoiser must be a function of (image, sigma), or None, not {type(request.denoiser).__name__}"
        )
    return request


def refuse_grid(grid: Shape | None, own: Shape) -> None:
    if grid is not None and arguments.grid_shape("grid", grid) != own:
        raise ValueError(f"grid goes with a trajectory; Cartesian kspace has its own, {own}")


def _along_trajectories(
    kspace: Sequence[ArrayLike], maps: ArrayLike | None, masks: Sequence[Any], points: Sequence[Array],
    grid: Shape | None, is_series: bool,
) -> Inputs:  # fmt: skip
    frames = [trajectory_inputs.coil_samples(data, own) for data, own in zip(kspace, points, strict=True)]
    coils = len(frames[0])
    if len(counts := {len(frame) for frame in frames}) > 1:
        raise ValueError(f"the frames of a series must have the same coils; got {min(counts)} and {max(counts)}")
    checked_maps = None
    if maps is not None:
        checked_maps = arguments.numeric("maps", maps)
        checked_maps = checked_maps[None] if checked_maps.ndim == 2 else checked_maps
        grid = trajectory_inputs.grid_of_maps(checked_maps.shape, points[0], grid, coils)
        if checked_maps.shape[-len(grid) - 1] != coils:
            raise ValueError(f"maps must have kspace's {coils} coils, on the grid {grid}; got {checked_maps.shape}")
    shapes = [frame.shape[1:] for frame in frames]
    trajectories, grid = trajectory_inputs.trajectories_on_grid(points, shapes, masks, grid)
    return Inputs(frames, checked_maps, (), grid, is_series, trajectories)


def one_frame(
    kspace: ArrayLike, maps: ArrayLike | None, mask: ArrayLike | None, trajectory: ArrayLike | None, grid: Shape | None
) -> Inputs:
    if trajectory is not None:
        return _along_trajectories([kspace], maps, [mask], [arguments.numeric("trajectory", trajectory)], grid, False)
    data = arguments.coil_array("kspace", kspace)
    refuse_grid(grid, data.shape[1:])
    checked_maps = None if maps is None else arguments.maps_array(maps, data.shape)
    checked_mask = None if mask is None else arguments.mask_array(mask, data.shape[1:])
    return Inputs([data], checked_maps, [checked_mask], data.shape[1:], is_series=False)


def _frames(kspace: Any) -> list[Array]:
    if isinstance(kspace, list | tuple) and kspace:
        frames = [arguments.numeric("kspace", frame) for frame in kspace]
    else:
        frames = list(np.atleast_1d(arguments.numeric("kspace", kspace)))
    return frames


def _masks(masks: Any, frames: int, grid: Shape) -> list[Array | None]:
    """One mask for all frames, or one for each; an axis of coils may stand between the frames and the grid."""
    if masks is None:
        return [None] * frames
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


def series(kspace: Any, maps: ArrayLike | None, masks: Any, trajectory: Any, grid: Shape | None) -> Inputs:
    frames = _frames(kspace)
    if trajectory is not None:
        is_for_each = masks is not None and np.ndim(masks[0]) == frames[0].ndim - 1 and len(masks) == len(frames)
        points = trajectory_inputs.for_each_frame(trajectory, frames)
        return _along_trajectories(frames, maps, masks if is_for_each else [masks] * len(frames), points, grid, True)
    if frames[0].ndim not in (2, 3, 4):
        raise ValueError(
            f"a series must be (frames, coils, *grid) on a 2D or 3D grid; got {(len(frames), *frames[0].shape)}"
        )
    frames = [arguments.coil_array("kspace", frame) for frame in frames]
    if len(shapes := {frame.shape for frame in frames}) > 1:
        raise ValueError(f"the frames of a series must have one shape; got {', '.join(map(str, sorted(shapes)[:3]))}")
    own = frames[0].shape[1:]
    refuse_grid(grid, own)
    checked_maps = None if maps is None else arguments.maps_array(maps, frames[0].shape)
    return Inputs(frames, checked_maps, _masks(masks, len(frames), own), own, is_series=True)

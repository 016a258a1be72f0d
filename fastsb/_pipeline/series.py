"""The frames of a slice, reconstructed together."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastsb._checks import arguments
from fastsb._io.scan import Frame, Scan
from fastsb._method.solve import solve_series
from fastsb._pipeline.axes import frames_along, place_of, series_axis, within_slice
from fastsb._pipeline.frame import frame_maps
from fastsb._pipeline.sharing import CalibrationCache, FrameGroups, calibration_for, groups_of, masked
from fastsb._result import Callback, Result
from fastsb._settings import Settings


def needs_slice_maps(groups: FrameGroups, numbers: Sequence[int], frames: Sequence[Frame]) -> bool:
    """Whether there is more to go by than the series' own frames, which the solver pools itself."""
    shares_with_others = not set(groups.sharing_with(numbers[0])) <= set(numbers)
    return shares_with_others or any(frame.calibration is not None for frame in frames)


def _stated_noise(frames: Sequence[Frame]) -> float | None:
    levels = [frame.noise for frame in frames if frame.noise is not None]
    return float(np.median(levels)) if levels else None


def solve_frames(
    frames: Sequence[Frame],
    axis: str | None,
    maps: ArrayLike | None,
    masks: Any = None,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
    sets: int = 1,
) -> Result:
    """One series, whose frames are counted along `axis`."""
    if settings.periodic is None and axis == "phase":
        settings = dataclasses.replace(settings, periodic=True)
    trajectories = None if frames[0].trajectory is None else [frame.trajectory for frame in frames]
    return solve_series(
        [frame.kspace for frame in frames], maps, masks, settings=settings, threads=threads, callback=callback,
        stated_noise=_stated_noise(frames), trajectory=trajectories, grid=frames[0]._grid, sets=sets,
    )  # fmt: skip


def solve_scan(
    scan: Scan,
    maps: ArrayLike | None,
    masks: Any,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
) -> Result:
    """A scan of one slice. With several axes, such as the echoes of a cine, it holds several series."""
    if (slices := scan.frame_axes.get("slice", 1)) > 1:
        raise ValueError(
            f"a series is of one slice, and {scan.path} has {slices}. Pass a list of one slice's frames, or use "
            "--series on the whole file; if they are not slices, name the axis with load(path, axes=...)"
        )
    axis = series_axis(scan.frame_axes)
    groups = _masked_groups(scan, masks)
    everything = (frames_along(scan.frame_axes, number, [axis or ""]) for number in range(len(scan)))
    series = sorted(set(map(tuple, everything)))
    results = []
    for numbers in series:
        frames = [groups.read(number) for number in numbers]
        own_maps = maps
        if maps is None and needs_slice_maps(groups, numbers, frames):
            own_maps = frame_maps(frames[0], groups.calibration(numbers[0], frames[0]), 1, threads)
        results.append(solve_frames(frames, axis, own_maps, settings=settings, threads=threads, callback=callback))
    if len(results) == 1:
        return results[0]
    image = np.empty((len(scan), *results[0].image.shape[1:]), results[0].image.dtype)
    for numbers, result in zip(series, results, strict=True):
        image[list(numbers)] = result.image
    timings = {name: sum(result.timings[name] for result in results) for name in results[0].timings}
    return dataclasses.replace(results[0], image=image, timings=timings)


def solve_listed_frames(
    frames: Sequence[Frame],
    maps: ArrayLike | None,
    masks: Any,
    *,
    settings: Settings,
    threads: int | None,
    callback: Callback | None,
) -> Result:
    """Frames that the caller has picked. They need not make a whole cycle, so they are periodic only if so set."""
    origins = [frame._origin for frame in frames if frame._origin is not None]
    slices = {place_of(scan.frame_axes, number).get("slice", 0) for scan, number in origins}
    if len(slices) > 1:
        raise ValueError(f"a series is of one slice, and these frames are of {len(slices)}; slices count fastest")
    if maps is None and frames[0].calibration is not None:
        maps = frame_maps(frames[0], calibration_for(frames[0], share_maps=True), 1, threads)
    return solve_frames(frames, None, maps, masks, settings=settings, threads=threads, callback=callback)


def _masked_groups(scan: Scan, masks: Any) -> FrameGroups:
    """`masks` is None, one mask, or one for each frame."""
    if masks is not None and not scan._is_cartesian:
        raise ValueError("masks are for Cartesian k-space, and this scan has a trajectory")
    if masks is None or np.ndim(masks) <= len(scan.grid):
        return groups_of(scan, masks, share_maps=True)
    if len(masks) not in (1, len(scan)):
        raise ValueError(f"masks must hold one mask, or one for each of the {len(scan)} frames; got {len(masks)}")
    kept = [arguments.mask_array(mask, scan.grid) for mask in masks]

    def read(number: int) -> Frame:
        return masked(scan[number], kept[number % len(kept)])

    return FrameGroups(read, scan.frame_axes, CalibrationCache(1), within_slice(scan.frame_axes))

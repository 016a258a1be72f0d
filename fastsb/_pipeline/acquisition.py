"""The first stage: the samples as the kernels take them, and how they were sampled."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._checks import arguments
from fastsb._findings import warn
from fastsb._method.grid_points import GridPointSampling
from fastsb._method.problem import Problem
from fastsb._method.sampling import CartesianSampling, Sampling
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.peaks import mask_and_peak
from fastsb._operators.sample_points import Trajectory
from fastsb._pipeline.inputs import Inputs, MapSource
from fastsb._runtime.parallel import Team
from fastsb._runtime.recent import Recent
from fastsb._types import Array

_BYTES_FOR_EACH_CELL, _BYTES_FOR_EACH_SAMPLE = 24, 160  # of all that a sampling comes to hold
_RECENT: Recent[Sampling] = Recent(most_values=4, most_bytes=1 << 26)


class Acquisition(NamedTuple):
    """Frames whose values have been checked. Later stages check nothing."""

    kspace: list[Array]  # C-contiguous and complex, (coils, *samples) for each frame
    sampling: Sampling
    peak: float  # the largest real or imaginary part of any sample
    maps: MapSource
    noise: float | None  # by a noise scan
    is_series: bool
    name: str  # of the k-space, in messages
    has_users_maps: bool
    notes: tuple[str, ...] = ()  # of what has been done to it


def acquire(team: Team, inputs: Inputs) -> Acquisition:
    """Convert the samples, check that they are finite, and find where there are any."""
    kspace = [arguments.as_complex(inputs.name, data, inputs.dtype) for data in inputs.kspace]
    masks, peak = _masks_and_peak(team, kspace, inputs.masks, inputs.name)
    sampling = inputs.maps.sampling if isinstance(inputs.maps, Problem) else sampling_of(inputs, masks, team.size)
    kspace = sampling.arranged(kspace)
    has_users_maps = isinstance(inputs.maps, np.ndarray | Problem)
    return Acquisition(
        kspace, sampling, peak, inputs.maps, inputs.noise, inputs.is_series, inputs.name, has_users_maps,
        sampling.notes(inputs.dtype),
    )  # fmt: skip


def without_delays(acquisition: Acquisition) -> Acquisition:
    """The acquisition along the trajectory that its spokes really took."""
    sampling, notes = acquisition.sampling.without_delays(acquisition.kspace)
    maps = acquisition.maps
    if isinstance(maps, Problem) and sampling is not maps.sampling:
        maps = maps.copy_maps()
    return acquisition._replace(sampling=sampling, maps=maps, notes=acquisition.notes + notes)


def _masks_and_peak(
    team: Team, kspace: Sequence[Array], masks: Sequence[Array | None], name: str
) -> tuple[list[Array], float]:
    names = [name] if len(kspace) == 1 else [f"frame {frame} of {name}" for frame in range(len(kspace))]
    found = [mask_and_peak(team, *frame) for frame in zip(kspace, masks, names, strict=True)]
    peak = max(own_peak for _, own_peak in found)
    empty = [frame for frame, (_, own_peak) in enumerate(found) if peak and not own_peak]
    if empty:
        warn(
            f"the series has no samples in frame {', '.join(map(str, empty))}, so the image there is only "
            "interpolated from the other frames"
        )
    return [np.zeros_like(mask) if frame in empty else mask for frame, (mask, _) in enumerate(found)], peak


def sampling_of(inputs: Inputs, masks: Sequence[Array], threads: int, *, exact: bool = False) -> Sampling:
    """The sampling that suits the inputs. An `exact` one has the samples as they are given, and weighs all alike."""
    frames, grid = len(masks), inputs.grid
    if not inputs.points:
        return _RECENT.get(None, masks, _BYTES_FOR_EACH_CELL * frames * math.prod(grid), CartesianSampling)

    def along_trajectories(arrays: Sequence[Array]) -> Sampling:
        each = itertools.zip_longest(arrays[:frames], arrays[frames:], inputs.times)
        trajectories = [Trajectory(points, None if mask.all() else mask, times) for points, mask, times in each]
        on_grid = None if exact or inputs.times else GridPointSampling.of(trajectories, grid)
        return on_grid or TrajectorySampling(trajectories, grid, threads, inputs.field_map, weighted=not exact)

    if inputs.field_map is not None:  # each slice has its own, so this one would be kept in vain
        return along_trajectories([*inputs.points, *masks])
    doubled_cells, samples = frames * 2 ** len(grid) * math.prod(grid), sum(mask.size for mask in masks)
    size = _BYTES_FOR_EACH_CELL * doubled_cells + _BYTES_FOR_EACH_SAMPLE * samples
    return _RECENT.get((grid, threads, exact), [*inputs.points, *masks], size, along_trajectories)

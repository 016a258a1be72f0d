"""The first stage: the samples as the kernels take them, and how they were sampled."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fastsb._calibration.espirit import Calibration
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.gradient_delays import Delays
from fastsb._checks import arguments
from fastsb._findings import warn
from fastsb._method.sampling import CartesianSampling, GridPointSampling, Sampling
from fastsb._method.start import Problem
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._operators.layout import mask_and_peak
from fastsb._operators.sample_points import Trajectory
from fastsb._pipeline.inputs import Inputs
from fastsb._runtime.cache import recent, remembered
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_BYTES_FOR_EACH_CELL, _BYTES_FOR_EACH_SAMPLE = 24, 160  # of all that a sampling comes to hold


@dataclasses.dataclass(frozen=True, eq=False)
class Acquisition:
    """Frames whose values have been checked. Later stages check nothing."""

    kspace: list[Array]  # C-contiguous and complex, (coils, *samples) for each frame
    sampling: Sampling
    peak: float  # the largest real or imaginary part of any sample
    noise: float | None  # by a noise scan
    is_series: bool
    name: str  # of the k-space, in messages
    contrast: Contrast | None = None  # of the frames that it is pooled from
    delays: Delays | None = None  # that have been corrected

    @property
    @remembered
    def calibration(self) -> Calibration:
        """The Cartesian k-space that it offers for estimating maps."""
        data = self.sampling.calibration(self.kspace, self.peak, self.name)
        return data._replace(contrast=self.contrast or data.contrast)

    def delayed(self, delays: Delays | None) -> "Acquisition":
        """Return the acquisition with any gradient delays corrected."""
        if delays is None or not isinstance(self.sampling, TrajectorySampling):
            return self
        return dataclasses.replace(self, sampling=self.sampling.delayed(delays), delays=delays)


def acquire(team: Team, inputs: Inputs) -> Acquisition:
    """Convert the samples, check that they are finite, and find where there are any."""
    kspace = [arguments.as_complex(inputs.name, data, inputs.dtype) for data in inputs.kspace]
    masks, peak = _masks_and_peak(team, kspace, inputs.masks, inputs.name)
    sampling = inputs.maps.sampling if isinstance(inputs.maps, Problem) else sampling_of(inputs, masks)
    return Acquisition(sampling.arranged(kspace), sampling, peak, inputs.noise, inputs.is_series, inputs.name)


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


def sampling_of(inputs: Inputs, masks: Sequence[Array], *, exact: bool = False) -> Sampling:
    """The sampling that suits the inputs. An `exact` one has the samples as they are given, and weighs all alike."""
    sampling = _unweighted(inputs, masks, exact)
    if exact or not inputs.weights:
        return sampling
    return sampling.weighted([own[0] for own in sampling.arranged([each[None] for each in inputs.weights])])


def _unweighted(inputs: Inputs, masks: Sequence[Array], exact: bool) -> Sampling:
    cells = len(masks) * math.prod(inputs.grid)
    if not inputs.points:
        return recent(CartesianSampling, masks, size=_BYTES_FOR_EACH_CELL * cells)
    if inputs.field_map is not None:  # each slice has its own, so this one would be kept in vain
        return _along_trajectories([*inputs.points, *masks], inputs.grid, exact, inputs.field_map, inputs.times)
    size = _BYTES_FOR_EACH_CELL * 2 ** len(inputs.grid) * cells + _BYTES_FOR_EACH_SAMPLE * sum(map(np.size, masks))
    return recent(_along_trajectories, [*inputs.points, *masks], inputs.grid, exact, size=size)


def _along_trajectories(
    points_and_masks: Sequence[Array],
    grid: Shape,
    exact: bool,
    field_map: Array | None = None,
    times: Sequence[Array] = (),
) -> Sampling:
    frames = len(points_and_masks) // 2
    each = itertools.zip_longest(points_and_masks[:frames], points_and_masks[frames:], times)
    trajectories = [Trajectory(points, None if mask.all() else mask, own) for points, mask, own in each]
    on_grid = None if exact or times else GridPointSampling.of(trajectories, grid)
    return on_grid or TrajectorySampling(trajectories, grid, field_map, weighted=not exact)

"""The calibration data of a scan along a trajectory."""

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fastsb._calibration.espirit import Calibration
from fastsb._calibration.gridded import cartesian_centre, central_compensation
from fastsb._calibration.joint_fit import filled_centre
from fastsb._findings import Code, Finding
from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._types import Array, Shape

_SMALLEST_GRIDDED = 10  # a smaller block shows that the centre is undersampled
_MOST_CENTRAL_ACCELERATION = 4  # beyond it, not even the coils together fill the gaps
_CALIBRATION_REACH = 14  # cycles per field of view; `cartesian_centre` looks no further


class CentralSamples(NamedTuple):
    """The samples of all frames that lie near the centre of k-space."""

    samples: Array  # (coils, samples)
    points: Array  # (samples, axes)

    @classmethod
    def of(cls, kspace: Sequence[Array], trajectories: Sequence[Trajectory]) -> Self:
        samples, places = [], []
        for data, each in zip(kspace, trajectories, strict=True):
            indices, points = each.sampled()
            near = np.logical_and.reduce([abs(column) <= _CALIBRATION_REACH for column in points.T])
            samples.append(data.reshape(len(data), -1).take(indices[near], 1))
            places.append(points[near])
        return cls(np.concatenate(samples, 1), np.concatenate(places))

    def calibration(self, grid: Shape, coil_weights: Array | None, has_gap: bool = False) -> Calibration:
        """Cartesian data: from each coil alone where the samples allow it, and else from all together."""
        # The coils are fitted together, so a noisy one would spoil the others.
        samples = self.samples if coil_weights is None else (self.samples.T * coil_weights).T
        block, finding = (None, None) if has_gap else _gridded(samples, self.points, grid)
        if block is None:
            block = filled_centre(samples, self.points, central_compensation(self.points), grid, has_gap)
        if coil_weights is not None:
            block = np.ascontiguousarray((block.T / coil_weights).T)
        mask, peak = np.ones(block.shape[1:], bool), float(abs(block).max())
        return Calibration(block, mask, peak, coil_weights, is_gridded=True, finding=finding)


def _gridded(samples: Array, points: Array, grid: Shape) -> tuple[Array | None, Finding | None]:
    """The block, unless the centre is undersampled; and a warning, if it is so by far."""
    cartesian = cartesian_axes([Trajectory(points)])
    sides = [min(length, _SMALLEST_GRIDDED) * (not is_whole) for length, is_whole in zip(grid, cartesian, strict=True)]
    try:
        centre = cartesian_centre(samples, points, grid)
    except ValueError:
        near = (abs(points) <= _SMALLEST_GRIDDED / 2).all(1)
        cells = math.prod(min(length, _SMALLEST_GRIDDED) for length in grid)
        counted = central_compensation(points[near]).sum()
        if counted < cells / _MOST_CENTRAL_ACCELERATION or not samples[:, near].any():
            raise
        return None, Code.SPARSE_CENTRE()
    return centre if not centre.any() or all(map(operator.ge, centre.shape[1:], sides)) else None, None

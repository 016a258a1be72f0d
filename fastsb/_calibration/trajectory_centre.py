"""The calibration data of a scan along a trajectory."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from fastsb._calibration.gridded import cartesian_centre, central_compensation
from fastsb._calibration.joint_fit import filled_centre
from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._types import Array, Shape, warn

_SMALLEST_GRIDDED = 10  # a smaller block shows that the centre is undersampled
_MOST_CENTRAL_ACCELERATION = 4  # beyond it, not even the coils together fill the gaps
_CALIBRATION_REACH = 14  # cycles per field of view; `cartesian_centre` looks no further


def calibration_block(kspace: Sequence[Array], trajectories: Sequence[Trajectory], grid: Shape) -> Array:
    """Centred Cartesian k-space from the samples of all frames that lie near the centre."""
    samples, places = [], []
    for data, each in zip(kspace, trajectories, strict=True):
        indices, points = each.sampled()
        near = np.logical_and.reduce([abs(column) <= _CALIBRATION_REACH for column in points.T])
        samples.append(data.reshape(len(data), -1).take(indices[near], 1))
        places.append(points[near])
    return _centre(np.concatenate(samples, 1), np.concatenate(places), grid)


def _centre(samples: Array, points: Array, grid: Shape) -> Array:
    """Cartesian calibration data: from each coil alone where the samples allow it, and else from all together."""
    cartesian = cartesian_axes([Trajectory(points)])
    sides = [min(length, _SMALLEST_GRIDDED) * (not is_whole) for length, is_whole in zip(grid, cartesian, strict=True)]
    try:
        centre = cartesian_centre(samples, points, grid)
        if not centre.any() or all(map(operator.ge, centre.shape[1:], sides)):
            return centre
    except ValueError:
        near = (abs(points) <= _SMALLEST_GRIDDED / 2).all(1)
        cells = math.prod(min(length, _SMALLEST_GRIDDED) for length in grid)
        counted = central_compensation(points[near]).sum()
        if counted < cells / _MOST_CENTRAL_ACCELERATION or not samples[:, near].any():
            raise
        warn(
            "the trajectory is undersampled even at the centre of k-space, so the coil maps are uncertain, and the "
            "image may hold aliasing; maps from a separate scan would be better"
        )
    return filled_centre(samples, points, central_compensation(points), grid)

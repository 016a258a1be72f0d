"""A trajectory whose points are distinct points of the grid is a Cartesian scan, and is solved as one."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._types import Array, Shape


class Placement(NamedTuple):
    indices: Array  # flat, into a coil's samples
    cells: Array  # flat, into centred k-space
    mask: Array

    def placed(self, kspace: Array) -> Array:
        """(coils, *grid) from (coils, *samples)."""
        out = np.zeros((len(kspace), self.mask.size), kspace.dtype)
        out[:, self.cells] = kspace.reshape(len(kspace), -1)[:, self.indices]
        return out.reshape(-1, *self.mask.shape)


def placement(trajectory: Trajectory, grid: Shape) -> Placement | None:
    if not all(cartesian_axes([trajectory])):
        return None
    indices, points = trajectory.sampled()
    centred = np.rint(points).astype(np.intp) + np.array(grid) // 2
    cells = np.ravel_multi_index(tuple(centred.T), grid, mode="wrap")
    counts = np.bincount(cells, minlength=math.prod(grid))
    return Placement(indices, cells, counts.reshape(grid) > 0) if counts.max() == 1 else None

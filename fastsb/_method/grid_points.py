"""A trajectory whose points are distinct points of the grid is a Cartesian scan, and is solved as one."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from fastsb._method.sampling import CartesianSampling
from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._types import Array, Shape


class GridPointSampling(CartesianSampling):
    """Cartesian samples that come as a list."""

    def __init__(self, masks: Sequence[Array], places: Sequence[tuple[Array, Array]]) -> None:
        """`places` has each frame's flat indices into a coil's samples, and into its centred k-space."""
        super().__init__(masks)
        self._indices_and_cells = places

    @classmethod
    def of(cls, trajectories: Sequence[Trajectory], grid: Shape) -> Self | None:
        """The sampling of these frames, or None if any sample lies off the grid or shares its point."""
        if not all(cartesian_axes(trajectories)):
            return None
        masks, places = [], []
        for trajectory in trajectories:
            indices, points = trajectory.sampled()
            centred = np.rint(points).astype(np.intp) + np.array(grid) // 2
            cells = np.ravel_multi_index(tuple(centred.T), grid, mode="wrap")
            counts = np.bincount(cells, minlength=math.prod(grid))
            if counts.max() > 1:
                return None
            masks.append(counts.reshape(grid) > 0)
            places.append((indices, cells))
        return cls(masks, places)

    def arranged(self, kspace: list[Array]) -> list[Array]:
        placed = np.zeros((len(kspace), len(kspace[0]), math.prod(self.grid)), kspace[0].dtype)
        for target, data, (indices, cells) in zip(placed, kspace, self._indices_and_cells, strict=True):
            target[:, cells] = data.reshape(len(data), -1)[:, indices]
        return list(placed.reshape(*placed.shape[:2], *self.grid))

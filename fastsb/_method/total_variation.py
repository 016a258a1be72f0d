"""Total variation with periodic differences, as a regulariser."""

import numpy as np

from fastsb._kernels.stencils import tv_step
from fastsb._operators.layout import Layout
from fastsb._runtime.buffers import aligned_zeros
from fastsb._types import Array


class TotalVariation:
    def __init__(self, layout: Layout, sets: int, parts: int, weight: float, threshold: float, isotropic: bool) -> None:
        self._grid = layout.planes_rows_columns
        self._rule = (threshold, weight, isotropic)
        self._bregman = layout.zeros(len(layout.shape), sets)
        self._edges = aligned_zeros((parts, sets, self._grid[1] + 1, layout.padded[1]), layout.dtype)

    def step(self, team: Array, image: Array, residual: Array) -> None:
        tv_step(team, self._grid, self._rule, image, self._bregman, residual, self._edges)


def laplacian_eigenvalues(length: int) -> Array:
    """Of D^H D along one axis, zero frequency first."""
    return 4 * np.sin(np.pi * np.arange(length) / length) ** 2

"""Where a scan's voxels lie."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastsb._types import Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """Sizes and places in millimetres, in the patient's LPS axes.

    Attributes
    ----------
    voxel
        For (readout, phase, slice). Where the readout is unknown, as in a plain array, in the order of the grid's axes.
    directions
        `(slices, 3, 3)`: for each slice or slab, the unit vectors along which the image's index grows, in rows for
        (readout, phase, slice). None when unknown.
    positions
        `(slices, 3)`: the place of voxel `n // 2` of each slice or slab. None when unknown.
    spacing
        From one 2D slice to the next, where that is known and their positions are not.
    """

    voxel: tuple[float, float, float]
    directions: Array | None = None
    positions: Array | None = None
    spacing: float | None = None

    def select(self, indices: Sequence[int] | Array) -> "Geometry":
        """The geometry of these slices or slabs, in this order."""
        chosen = np.asarray(indices, int)
        if self.directions is None or self.positions is None:
            steps = np.unique(np.diff(chosen))
            if self.spacing is None or len(steps) != 1 or not steps[0]:
                return self
            return Geometry(self.voxel, spacing=self.spacing * abs(int(steps[0])))
        return Geometry(self.voxel, self.directions[chosen], self.positions[chosen])

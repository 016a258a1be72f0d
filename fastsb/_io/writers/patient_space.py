"""Where each frame's voxels lie, for the formats that can say so."""

import numpy as np

from fastsb._io.stack import Stack
from fastsb._types import Array

UNKNOWN_ORIENTATION = "the output claims no orientation, since none is known: do not trust a viewer's left and right"


def voxel_size(stack: Stack) -> tuple[float, float, float] | None:
    """Millimetres for (readout, phase, slice), or in the grid's order where the readout is unknown."""
    if stack.scan is None or stack.scan.geometry is None or stack.scan.spacing is None:
        return None
    return stack.scan.geometry.voxel


def slice_spacing(stack: Stack) -> float | None:
    """Millimetres between slices that have no positions, if the scan states them."""
    return None if stack.scan is None or stack.scan.geometry is None else stack.scan.geometry.spacing


def frame_affines(stack: Stack) -> Array | None:
    """The (frames, 4, 4) affines from (readout, phase, slice) indices to LPS millimetres. None if unknown."""
    geometry = None if stack.scan is None else stack.scan.geometry
    voxel = voxel_size(stack)
    if geometry is None or voxel is None or geometry.directions is None or geometry.positions is None:
        return None
    if len(geometry.positions) not in (stack.frame_axes.get("slice", 1), stack.count):
        return None
    # Files round their directions; these are the nearest that are at right angles.
    left, _, right = np.linalg.svd(geometry.directions)
    steps = (left @ right) * np.reshape(voxel, (3, 1))
    centre = np.array((*stack.grid[::-1], 1)[:3]) // 2
    affines = np.tile(np.eye(4), (len(steps), 1, 1))
    affines[:, :3, :3] = steps.transpose(0, 2, 1)
    affines[:, :3, 3] = geometry.positions - centre @ steps
    return affines[np.arange(stack.count) % len(affines)]

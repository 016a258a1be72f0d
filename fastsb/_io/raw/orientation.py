"""Where a raw file's slices lie in the patient."""

import numpy as np

from fastsb._findings import warn
from fastsb._io.raw.header import Header, Triple
from fastsb._io.raw.readouts import FRAME_COUNTERS, Frames, label
from fastsb._io.scan import Geometry
from fastsb._types import Array

MOST_TURN = 0.02  # radians


def place_slices(
    header: Header, image: Array, frames: Frames, voxel: Triple, is_volume: bool, notes: list[str]
) -> Geometry:
    directions, positions = frames.slices["directions"].astype(float), frames.slices["position"].astype(float)
    if not np.allclose(directions @ directions.swapaxes(1, 2), np.eye(3), atol=1e-2):
        return Geometry(voxel)
    if not np.isfinite(positions).all():
        return Geometry(voxel)
    if not header.slices_are_alike:
        warn(
            "its slices differ in their fields of view, so the output claims no orientation, and the first's voxel size"
        )
        return Geometry(voxel)
    if _slices_move(image, frames, voxel):
        notes.append("its slices move from frame to frame, so the output claims no orientation")
        return Geometry(voxel)
    if header.is_siemens:
        # Siemens' directions hold for a forward FFT. The inverse, which is ours, mirrors each encoded axis.
        directions[:, : 3 if is_volume else 2] *= -1
    return Geometry(voxel, directions, positions + header.table_offset)


def _slices_move(image: Array, frames: Frames, voxel: Triple) -> bool:
    """Whether any frame starts more than a voxel from its slice's first, or turned."""
    starts = image[np.unique(label(*(image[name] for name in FRAME_COUNTERS)), return_index=True)[1]]
    for first in frames.slices:
        own = starts[starts["slice"] == first["slice"]]
        steps = (own["position"] - first["position"]) @ first["directions"].T / np.array(voxel)
        if abs(steps).max() > 1 or abs(own["directions"] - first["directions"]).max() > MOST_TURN:
            return True
    return False

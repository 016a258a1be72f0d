"""Where a raw file's slices lie in the patient, and how much time passes from one frame to the next."""

import numpy as np

from fastsb._findings import warn
from fastsb._io.raw.header import Header, Triple
from fastsb._io.raw.readouts import FRAME_COUNTERS, Frames, frame_of, label, select
from fastsb._io.scan import TIME_AXES, Geometry
from fastsb._types import Array

MOST_TURN = 0.02  # radians

SIEMENS_TICK = 2.5e-3  # seconds
_TICKS = (SIEMENS_TICK, 1e-3)
_UNEVEN = 0.15  # of a step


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


def tick_of(image: Array, repetition_time: float) -> float:
    """The seconds in a tick of the clock, which ISMRMRD leaves open: that which puts lines a TR apart, or else 0."""
    steps = np.diff(select(image, frame_of(image[0]))["clock"]) if len(image) else np.zeros(0)
    if not len(steps):
        return 0.0
    step = steps[steps <= np.median(steps) + 1].mean()  # without the pauses between segments
    return next((tick for tick in _TICKS if abs(step * tick - repetition_time) < _UNEVEN * repetition_time), 0.0)


def frame_intervals(image: Array) -> dict[str, float]:
    """Seconds, for each axis of time along which the frames of the first slice start at even steps."""
    intervals, first = {}, frame_of(image[0])
    for name in TIME_AXES:
        own = select(image, {other: first[other] for other in FRAME_COUNTERS if other != name})
        steps = np.diff(own["clock"][np.unique(own[name], return_index=True)[1]])
        if len(steps) and steps.min() > 0 and abs(steps - steps.mean()).max() <= _UNEVEN * steps.mean() + SIEMENS_TICK:
            intervals[name] = round(float(steps.mean()), 6)
    return intervals

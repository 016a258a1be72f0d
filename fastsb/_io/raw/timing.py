"""How much time passes from one frame to the next, by the clock of a raw file's readouts."""

import numpy as np

from fastsb._io.raw.readouts import FRAME_COUNTERS, frame_of, select
from fastsb._io.scan import TIME_AXES
from fastsb._types import Array

SIEMENS_TICK = 2.5e-3  # seconds
_TICKS = (SIEMENS_TICK, 1e-3)
_UNEVEN = 0.15  # of a step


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

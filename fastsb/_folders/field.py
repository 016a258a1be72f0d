"""A file's off-resonance: the field map that goes with it, and the times of its samples."""

from collections.abc import Sequence

import numpy as np

from fastsb._folders.options import Options
from fastsb._io.field_maps import load_field_map
from fastsb._io.scan import Scan
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.off_resonance_inputs import OffResonance
from fastsb._types import Array

_MICROSECOND = 1e-6
_SHORTEST_DWELL = 0.01  # microseconds; no scanner samples so fast
_JUMP = 8  # times the usual step


def _places_in_readouts(points: Array) -> Array:
    """How many samples of its readout come before each. In one list of all samples, a readout starts with a jump."""
    places = np.arange(points.shape[-2])
    if points.size > points.shape[-2] * points.shape[-1] or len(places) < 2:
        return places
    steps = np.linalg.norm(np.diff(points.reshape(len(places), -1), axis=0), axis=1)
    starts = np.insert(steps > _JUMP * np.median(steps), 0, True)
    return np.asarray(places - np.maximum.accumulate(places * starts))


class ScanField:
    """Gives the off-resonance of any of a scan's frames."""

    def __init__(self, source: str, options: Options, scan: Scan) -> None:
        if scan._is_cartesian:
            raise ValueError("--field-map is for a scan with a trajectory, and this one is Cartesian")
        if options.dwell_time is None and scan._sample_times is None:
            raise ValueError("it states no dwell time, which --field-map needs; give --dwell-time in microseconds")
        if options.dwell_time is not None and options.dwell_time < _SHORTEST_DWELL:
            raise ValueError(f"--dwell-time is in microseconds, and {options.dwell_time:g} looks like seconds")
        self._field_map, self._scan, self._dwell_time = load_field_map(source, scan), scan, options.dwell_time

    def _times(self, number: int, frame: Frame) -> Array:
        if self._dwell_time is None:
            assert self._scan._sample_times is not None
            return self._scan._sample_times(number)
        assert frame.trajectory is not None
        return _places_in_readouts(frame.trajectory) * (self._dwell_time * _MICROSECOND)

    def of(self, numbers: Sequence[int], frames: Sequence[Frame]) -> OffResonance:
        """For one frame or one series, which has the field map of its first."""
        times = [self._times(*each) for each in zip(numbers, frames, strict=True)]
        return OffResonance.with_times_for_each(self._field_map(numbers[0]), times)

"""A file's off-resonance: the field map that goes with it, and the times of its samples."""

from collections.abc import Sequence

import numpy as np

from fastsb._checks.shot_ends import joined_lengths, listed_lengths, places_in_shots
from fastsb._folders.options import Options
from fastsb._io.field_maps import load_field_map
from fastsb._io.scan import Scan
from fastsb._pipeline.frame import Frame
from fastsb._pipeline.off_resonance_inputs import OffResonance
from fastsb._types import Array, warn

_MICROSECOND = 1e-6
_SHORTEST_DWELL = 0.01  # microseconds; no scanner samples so fast


class ScanField:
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
        shots, samples, rank = frame.trajectory.shape
        points = frame.trajectory.reshape(-1, rank)
        if self._scan._readout_lengths is not None:
            lengths = joined_lengths(points, self._scan._readout_lengths(number))
        else:
            lengths = joined_lengths(points, np.full(shots, samples)) if shots > 1 else listed_lengths(points)
        return places_in_shots(lengths).reshape(shots, samples) * (self._dwell_time * _MICROSECOND)

    def of(self, numbers: Sequence[int], frames: Sequence[Frame]) -> OffResonance:
        """For one frame or one series, which has the field map of its first."""
        times = [self._times(*each) for each in zip(numbers, frames, strict=True)]
        field_map = self._field_map(numbers[0])
        if len(numbers) > 1 and not np.array_equal(field_map, self._field_map(numbers[-1])):
            warn("the frames of a series share one field map, so the first frame's is taken for all")
        return OffResonance.with_times_for_each(field_map, times)

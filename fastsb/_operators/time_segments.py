"""Time segments for off-resonance (Fessler et al., IEEE Trans Signal Process 53:3393, 2005).

For any frequency d within the field map's span, exp(2πi d t) is a real combination of its values at a few times.
N needs the differences between two pixels' frequencies, and so the whole span to both sides of zero.
"""

import math

import numpy as np

from fastsb._types import Array

# An image would do with less, but the noise is told from a misfit that N must resolve.
SEGMENT_TOLERANCES = {np.dtype(np.complex64): 3e-5, np.dtype(np.complex128): 1e-10}
_MOST_CANDIDATES = 2048
_TIMES_AT_ONCE = 1 << 14


class TimeSegments:
    """The few `times` from which the phase of every pixel follows at any of the samples' own."""

    def __init__(self, field_map: Array, sample_times: Array, tolerance: float) -> None:
        lowest, highest = float(field_map.min()), float(field_map.max())
        self._field_map, self._middle = field_map, (lowest + highest) / 2
        candidates = np.unique(sample_times)
        if len(candidates) > _MOST_CANDIDATES:
            candidates = np.linspace(candidates[0], candidates[-1], _MOST_CANDIDATES)
        cycles = (highest - lowest) * (candidates[-1] - candidates[0])
        self._frequencies = np.linspace(0, highest - lowest, 4 * math.ceil(cycles) + 16)
        self.times = candidates[_pivots(self._waves(candidates), tolerance)]

    def _waves(self, times: Array) -> Array:
        """A row of unit norm for each time."""
        angles = 2 * np.pi * np.outer(times, self._frequencies)
        return np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(len(self._frequencies))

    def shares(self, sample_times: Array) -> Array:
        """The real share of each segment in each sample, as (segments, samples)."""
        distinct, places = np.unique(sample_times, return_inverse=True)
        basis, triangle = np.linalg.qr(self._waves(self.times).T)
        portions = np.array_split(distinct, len(distinct) // _TIMES_AT_ONCE + 1)
        return np.linalg.solve(triangle, np.hstack([basis.T @ self._waves(own).T for own in portions]))[:, places]

    def common_phase(self, sample_times: Array) -> Array:
        """The phase that all pixels gain alike, and that the segments leave out."""
        return np.asarray(np.exp(-2j * np.pi * self._middle * sample_times))

    def phase(self, segment: int) -> Array:
        """The phase of each pixel at a segment's time."""
        return np.asarray(np.exp(-2j * np.pi * (self._field_map - self._middle) * self.times[segment]))


def _pivots(rows: Array, tolerance: float) -> list[int]:
    """The rows that span all others to within `tolerance`, each chosen as the worst so far. This spoils `rows`."""
    chosen: list[int] = []
    while (errors := np.linalg.norm(rows, axis=1)).max() > tolerance:
        chosen.append(int(errors.argmax()))
        direction = rows[chosen[-1]] / errors.max()
        rows -= np.outer(rows @ direction, direction)
    return chosen

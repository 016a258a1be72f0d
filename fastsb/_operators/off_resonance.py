"""The encoding of a scan whose pixels lose exp(-2πi f t) of their phase during the readout.

Each time segment acts as one more coil: it has a phase on every pixel, and a Toeplitz kernel of its own.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from fastsb._kernels.encoding import Coils
from fastsb._kernels.pcg import Circulant
from fastsb._operators.fourier import PointSpread
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._operators.toeplitz import ToeplitzEncoding, ToeplitzSamples
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

# The noise is told from a misfit that N must resolve. A tolerance 30 times as wide would save only one or two segments.
SEGMENT_TOLERANCES = {np.dtype(np.complex64): 3e-5, np.dtype(np.complex128): 1e-10}
_MOST_CANDIDATES = 2048
_TIMES_AT_ONCE = 1 << 14


class TimeSegments:
    """The few `times` from which the phase of every pixel follows at any of the samples' own.

    For any frequency d within the field map's span, exp(2πi d t) is a real combination of its values at these times
    (Fessler et al., IEEE Trans Signal Process 53:3393, 2005). N needs the differences between two pixels' frequencies,
    and so the whole span to both sides of zero. E needs half of that, and takes fewer segments.
    """

    def __init__(self, field_map: Array, sample_times: Array, tolerance: float, is_normal: bool = True) -> None:
        lowest, highest = float(field_map.min()), float(field_map.max())
        self._field_map, self._middle = field_map, (lowest + highest) / 2
        candidates = np.unique(sample_times)
        if len(candidates) > _MOST_CANDIDATES:
            candidates = np.linspace(candidates[0], candidates[-1], _MOST_CANDIDATES)
        cycles = (highest - lowest) * (candidates[-1] - candidates[0])
        self._frequencies = np.linspace(0, (highest - lowest) / (1 if is_normal else 2), 4 * math.ceil(cycles) + 16)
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

    def phases(self, real: np.dtype[Any]) -> Array:
        """The phase of each pixel at each segment's time."""
        angles = np.multiply.outer(self.times, -2 * np.pi * (self._field_map - self._middle)).astype(real, "C")
        return np.asarray(np.cos(angles) + 1j * np.sin(angles))


def _pivots(rows: Array, tolerance: float) -> list[int]:
    """The rows that span all others to within `tolerance`, each chosen as the worst so far. This spoils `rows`."""
    chosen: list[int] = []
    while (errors := np.linalg.norm(rows, axis=1)).max() > tolerance:
        chosen.append(int(errors.argmax()))
        direction = rows[chosen[-1]] / errors.max()
        rows -= np.outer(rows @ direction, direction)
    return chosen


class SegmentedSamples:
    """A trajectory's samples, by time segments. Any maps on the same layout can share this."""

    def __init__(
        self, team: Team, layout: Layout, samples: ToeplitzSamples, of_normal: TimeSegments, of_samples: TimeSegments,
        times: Sequence[Array],
    ) -> None:  # fmt: skip
        """There are `times` for the samples of each of their frames."""
        self.samples = samples
        self.phases, self.sample_phases = (
            layout.pack(team, own.phases(layout.real)) for own in (of_normal, of_samples)
        )
        self.factors = [
            (of_samples.shares(own) * of_samples.common_phase(own)).astype(layout.dtype, "C") for own in times
        ]
        pairs = zip(samples.frames, times, strict=True)
        self.point_spread = samples.spread(team, [frame.weights * of_normal.shares(own) for frame, own in pairs])


class OffResonantEncoding(ToeplitzEncoding):
    """The preconditioner and the coverage are those on resonance."""

    def __init__(self, maps: CoilMaps, segmented: SegmentedSamples, frames: int) -> None:
        self._segmented, self._phases, self._by_segments = segmented, segmented.phases, segmented.point_spread
        super().__init__(maps, segmented.samples, frames)

    def _hold(self, maps: CoilMaps, point_spread: PointSpread) -> None:
        super()._hold(maps, point_spread)
        self._segment_coils: Coils | None = None

    def _point_spread_of_normal(self) -> PointSpread:
        return self._by_segments

    def demodulated(self, cycles: Shape) -> Self:
        twin = copy.copy(self)
        twin._by_segments = self._by_segments.shifted(cycles[-self.layout.rank :])
        return super(OffResonantEncoding, twin).demodulated(cycles)

    def normal(self, parts: int) -> tuple[Circulant, int]:
        if self._segment_coils is None:
            self._segment_coils = self._with_each_phase(self.maps.coils)
        circulant, groups = super().normal(parts)
        return circulant._replace(coils=self._segment_coils), groups

    def _with_each_phase(self, coils: Coils) -> Coils:
        segments, used = len(self._phases), coils.maps[: coils.blocks[:, 0].max(), None]
        maps = aligned_empty((len(used), segments, *used.shape[2:]), used.dtype)
        with np.errstate(all="ignore"):  # a block leaves the maps unset that it does not use
            np.multiply(used, self._phases[:, None], out=maps)
        return Coils(maps.reshape(-1, *used.shape[2:]), coils.blocks * (segments, 1, 1), coils.block_rows, segments)

    def _convolve(self, team: Team, images: Array, weights: Array) -> None:
        given, work = images.copy(), aligned_empty(images.shape, images.dtype)
        images[...] = 0
        for segment, phase in enumerate(self._phases):
            own = aligned_empty(weights.shape, weights.dtype)
            own[...] = self._by_segments.weights[segment :: len(self._phases)]
            super()._convolve(team, np.multiply(given, phase, out=work), own)
            images += np.multiply(work, phase.conj(), out=work)

    def _segments_of(self, frame: int, plane: int) -> Iterator[tuple[Array, Array]]:
        factors, phases = self._segmented.factors, self._by_planes(self._segmented.sample_phases)
        return zip(factors[frame % len(factors)], phases[:, plane], strict=True)

    def _gridded(self, plan: Any, frame: int, plane: int, samples: Array) -> Array:
        each = self._segments_of(frame, plane)
        return np.asarray(sum(plan.execute(samples * factors.conj()) * phase.conj() for factors, phase in each))

    def _sampled_from(self, plan: Any, frame: int, plane: int, image: Array) -> Array:
        return np.asarray(
            sum(plan.execute(image * phase) * factors for factors, phase in self._segments_of(frame, plane))
        )

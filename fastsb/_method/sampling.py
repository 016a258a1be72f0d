"""How a scan is sampled: all that the method needs to know of it before there are maps."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastsb._calibration.coil_noise import noisy_coil_weights
from fastsb._calibration.pooling import Samples, time_average
from fastsb._checks.doubts import doubt_fit, doubt_folding
from fastsb._method.band import Band
from fastsb._operators.cartesian import CartesianEncoding
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._operators.peaks import mask_and_peak
from fastsb._runtime.centred import centre, crop
from fastsb._runtime.parallel import Team
from fastsb._runtime.spread import spread_indices
from fastsb._types import Array, Shape, warn


class Calibration(NamedTuple):
    """Cartesian k-space to estimate maps from."""

    kspace: Array
    mask: Array
    peak: float
    gridded: bool = False


class Places(NamedTuple):
    """Where some samples lie."""

    indices: Array  # flat, into a coil's k-space
    points: Array  # (samples, axes), in cycles per field of view; integers for a Cartesian scan


class Sampling(Protocol):
    """`kspace` is always a list with a C-contiguous (coils, *samples) for each frame."""

    grid: Shape
    band: Band
    frames: int
    fullest: int  # the frame with the most samples
    acceleration: float  # roughly, and near the centre of k-space, where the coils must unfold the most

    def layout(self, dtype: np.dtype[Any]) -> Layout: ...

    def encoding(self, maps: CoilMaps) -> Encoding: ...

    def peak(self, team: Team, kspace: Sequence[Array]) -> float:
        """The largest real or imaginary part of any sample. Raises if one is not finite."""

    def some_samples(self, frame: int, most: int) -> Places:
        """A selection that is spread over all of a frame's samples."""

    def samples_within(self, middle: Array, sides: Shape) -> Places:
        """The fullest frame's samples in a box around the point `middle`."""

    def calibration(self, kspace: Sequence[Array], peak: float) -> Calibration: ...

    def coil_weights(self, kspace: Sequence[Array]) -> Array | None:
        """Factors that bring the noise of outlying coils down to the others'."""

    def mean_power(self, kspace: Sequence[Array]) -> float:
        """The mean squared magnitude of a sample of the fullest frame, weighed as in the data term."""

    def doubt_folding(self, coils: int) -> None:
        """Warn if so many coils cannot unfold the image."""

    def doubt_fit(self, data_residual: float, kspace: Sequence[Array]) -> None:
        """Warn that the image leaves far more of the data unexplained than their noise, and name the likely causes."""


class CartesianSampling:
    def __init__(self, masks: Array, frames: int) -> None:
        """`masks` is (frames or 1, *grid), and is kept."""
        self.masks, self.frames, self.grid = masks, frames, masks.shape[1:]
        self.band = Band.of_masks(masks)
        middle = crop(masks, tuple(max(length // 2, 1) for length in self.band.lengths))
        self.acceleration = middle.size / max(int(np.count_nonzero(middle)), 1)
        self.fullest = int(np.count_nonzero(masks.reshape(len(masks), -1), 1).argmax()) if len(masks) > 1 else 0

    @classmethod
    def of(
        cls, team: Team, kspace: Sequence[Array], masks: Sequence[Array | None]
    ) -> tuple["CartesianSampling", float]:
        """The sampling and the peak of data whose masks are given or, where None, wherever a coil is not zero."""
        if len(kspace) == 1:
            mask, peak = mask_and_peak(team, kspace[0], masks[0])
            return cls(mask[None], 1), peak
        found = [
            mask_and_peak(team, data, mask, f"frame {frame} of kspace")
            for frame, (data, mask) in enumerate(zip(kspace, masks, strict=True))
        ]
        peak = max(own_peak for _, own_peak in found)
        stack = np.stack([mask for mask, _ in found])
        if peak and (empty := [frame for frame, (_, own_peak) in enumerate(found) if not own_peak]):
            stack[empty] = False
            warn(
                f"the series has no samples in frame {', '.join(map(str, empty))}, so the image there is only "
                "interpolated from the other frames"
            )
        return cls(stack[:1] if (stack == stack[0]).all() else stack, len(kspace)), peak

    def layout(self, dtype: np.dtype[Any]) -> Layout:
        return Layout.for_masks(self.masks, dtype)

    def encoding(self, maps: CoilMaps) -> Encoding:
        return CartesianEncoding(maps, self.masks, self.frames)

    def _mask(self, frame: int) -> Array:
        return np.asarray(self.masks[frame % len(self.masks)])

    def peak(self, team: Team, kspace: Sequence[Array]) -> float:
        return max(mask_and_peak(team, data, self._mask(frame))[1] for frame, data in enumerate(kspace))

    def _places(self, indices: Array, positions: Sequence[Array]) -> Places:
        return Places(indices, np.stack([at - length // 2 for at, length in zip(positions, self.grid, strict=True)]).T)

    def some_samples(self, frame: int, most: int) -> Places:
        sampled = np.flatnonzero(self._mask(frame))
        indices = sampled[spread_indices(len(sampled), most)]
        return self._places(indices, np.unravel_index(indices, self.grid))

    def samples_within(self, middle: Array, sides: Shape) -> Places:
        starts = [side.start + at for side, at in zip(centre(self.grid, sides), middle, strict=True)]
        box = self.masks[self.fullest][tuple(map(slice, starts, np.add(starts, sides)))]
        positions = [at + start for at, start in zip(np.nonzero(box), starts, strict=True)]
        return self._places(np.ravel_multi_index(positions, self.grid), positions)

    def calibration(self, kspace: Sequence[Array], peak: float) -> Calibration:
        if len(kspace) == 1:
            return Calibration(kspace[0], self.masks[0], peak)
        average = time_average(self.samples(kspace))
        assert average is not None
        return Calibration(*average, peak)

    def samples(self, kspace: Sequence[Array]) -> list[Samples]:
        return [Samples(data, self._mask(frame)) for frame, data in enumerate(kspace)]

    def coil_weights(self, kspace: Sequence[Array]) -> Array | None:
        return noisy_coil_weights(kspace[self.fullest], self.masks[self.fullest])

    def mean_power(self, kspace: Sequence[Array]) -> float:
        mask = self.masks[self.fullest]
        return float(np.mean([np.square(abs(coil[mask]), dtype=float).mean() for coil in kspace[self.fullest]]))

    def doubt_folding(self, coils: int) -> None:
        doubt_folding(crop(np.logical_or.reduce(self.masks), self.band.lengths), coils)

    def doubt_fit(self, data_residual: float, kspace: Sequence[Array]) -> None:
        doubt_fit(data_residual, kspace[self.fullest], self.masks[self.fullest])

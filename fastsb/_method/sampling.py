"""How a scan is sampled: all that differs between Cartesian scans and those along a trajectory."""

import abc
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fastsb._calibration.espirit import Calibration
from fastsb._calibration.evolution import Contrast
from fastsb._calibration.outliers import noisy_coil_weights, outermost_first
from fastsb._calibration.pooling import Samples, time_average, with_pooled_centre
from fastsb._calibration.region import dimensions_of
from fastsb._checks import appearance, plausibility
from fastsb._findings import Code, Finding, warn
from fastsb._method.constants import LawFactors
from fastsb._operators.cartesian import CartesianEncoding, CartesianSamples
from fastsb._operators.encoding import Encoding
from fastsb._operators.layout import Layout
from fastsb._operators.maps import CoilMaps
from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._runtime.cache import remembered
from fastsb._runtime.centred import centre, crop, spread_indices
from fastsb._runtime.team import Team
from fastsb._types import Array, Shape

_UNPADDED = 0.85  # the least share of the grid; an undersampled scan may miss the edge by chance

_CENTRAL_BAND = 0.75  # of a coarser grid; with samples up to its limit, its image could not keep both edges apart
_HELD_OUT = 0.1
_HELD_OUT_WEIGHT = 1e-3  # not zero, so that the encoding still predicts those samples
_CENTRAL_SIDE = {2: 64, 3: 32}  # by dimension
_KEPT_SIDE = 7  # of the centre, which is never held out, since a gap there would outweigh all others
_COHERENT = 0.4  # the height of an alias; those of random sampling stay below it


class Band(NamedTuple):
    """The smallest box around the centre that holds every sample. So partial Fourier does count as undersampling."""

    lengths: Shape
    share: float  # of the grid

    @classmethod
    def around(cls, extremes: Iterable[tuple[float, float]], grid: Shape) -> Self:
        """`extremes` has the least and the greatest coordinate of any sample, for each axis."""
        needed = (max(math.ceil(-2 * least), math.floor(2 * greatest) + 1) for least, greatest in extremes)
        lengths = tuple(map(min, needed, grid))
        return cls(lengths, math.prod(lengths) / math.prod(grid))

    @classmethod
    def of_masks(cls, masks: Array) -> Self:
        """`masks` is (frames, *grid)."""
        extremes = []
        for axis, length in enumerate(masks.shape[1:], 1):
            sampled = np.flatnonzero(masks.any(tuple(other for other in range(masks.ndim) if other != axis)))
            first, last = (int(sampled[0]), int(sampled[-1])) if len(sampled) else (0, length - 1)
            if min(first, length - 1 - last) < np.diff(sampled).max(initial=0) - 1:  # one more gap, and no padding
                first, last = 0, length - 1
            extremes.append((first - length // 2, last - length // 2))
        return cls.around(extremes, masks.shape[1:])

    @property
    def is_padded(self) -> bool:
        """Whether the band is plainly smaller than the grid."""
        return self.share < _UNPADDED

    def radii(self, points: Array) -> Array:
        """The radii of (samples, axes), which are 1 where an axis leaves the band."""
        return np.sqrt(sum(np.square(column * (2 / n)) for column, n in zip(points.T, self.lengths, strict=True)))


def acceleration_of(mask: Array) -> float:
    """The points for each sample, as the user would count them: without any zero-padding."""
    band = Band.of_masks(mask[None])
    return mask.size * (band.share if band.is_padded else 1) / max(int(np.count_nonzero(mask)), 1)


class Places(NamedTuple):
    """Where some samples lie."""

    indices: Array  # flat, into a coil's k-space
    points: Array  # (samples, axes), in cycles per field of view; integers for a Cartesian scan


class Sampling(abc.ABC):
    """Where a scan's samples lie. `kspace` is always a list with a C-contiguous (coils, *samples) for each frame."""

    grid: Shape
    band: Band
    frames: int
    fullest: int  # the frame with the most samples
    acceleration: float  # roughly, and near the centre of k-space, where the coils must unfold the most
    law_factors = LawFactors()
    folds = 1  # how many pixels fold onto each other in sharp copies, which only the coils can separate
    gain = 1.0  # the factor by which the sample weights that mu refers to exceed those of the encoding
    weight_of_a_cell = 1.0  # that of all samples in one cell of the grid, on average over the cells that have any

    weight_unit = 1.0  # the squared weight, as given, of a typical sample

    def arranged(self, kspace: list[Array]) -> list[Array]:
        """The user's samples as the other methods and the encoding take them."""
        return kspace

    def notes(self, dtype: np.dtype[Any]) -> tuple[str, ...]:
        """Sentences on what its encoding has chosen."""
        return ()

    @remembered
    def outwards(self, frames: range, most: int) -> tuple[Array, list[Array], Array]:
        """Up to `most` samples of each of some frames: their sorted radii, each frame's indices, and the order."""
        places = [self.some_samples(frame, most) for frame in frames]
        radii = np.concatenate([self.band.radii(each.points) for each in places])
        order = np.argsort(radii)
        return radii[order], [each.indices for each in places], order

    @abc.abstractmethod
    def weights(self, frame: int) -> Array:
        """Return the weights of a frame's samples as they were given, or else its mask."""

    @abc.abstractmethod
    def weighted(self, factors: Sequence[Array]) -> "Sampling":
        """Return the sampling whose weights are multiplied by each frame's factors."""

    @abc.abstractmethod
    def held_out(self, frame: int) -> Array:
        """Choose a tenth of a frame's samples, always the same, as a mask. The others keep their structure."""

    @abc.abstractmethod
    def central(self, grid: Shape) -> "Sampling":
        """Return the sampling of the centre of k-space, for a coarser grid on the same field of view."""

    def cropped(self, array: Array) -> Array:
        """Return this sampling's part of (..., *samples), if it is the `central` one of that array's."""
        return array

    def holding_out(self, chooser: "Sampling") -> tuple["Sampling", list[Array]]:
        """Return the sampling in which the samples that the `chooser` holds out hardly count, and their masks."""
        held = [self.cropped(chooser.held_out(frame)) for frame in range(self.frames)]
        return self.weighted([np.where(own, np.float32(_HELD_OUT_WEIGHT), 1) for own in held]), held

    @remembered
    def centre_holding_out(self, chooser: "Sampling") -> tuple["Sampling", list[Array]]:
        """Return the same for the centre of k-space."""
        side = _CENTRAL_SIDE[dimensions_of(self.grid)]
        return self.central(tuple(min(length, side) for length in self.grid)).holding_out(chooser)

    @abc.abstractmethod
    def layout(self, dtype: np.dtype[Any]) -> Layout:
        """The order in which the kernels hold an image's axes."""

    @abc.abstractmethod
    def encoding(self, team: Team, maps: CoilMaps) -> Encoding:
        """The operator E for these maps."""

    @abc.abstractmethod
    def some_samples(self, frame: int, most: int) -> Places:
        """A selection that is spread over all of a frame's samples."""

    @abc.abstractmethod
    def samples_within(self, middle: Array, sides: Shape) -> Places:
        """The fullest frame's samples in a box around the point `middle`."""

    @abc.abstractmethod
    def calibration(self, kspace: Sequence[Array], peak: float, name: str) -> Calibration:
        """Cartesian k-space to estimate maps from, pooled over the frames. Warnings call the data `name`."""

    @abc.abstractmethod
    def coil_weights(self, kspace: Sequence[Array]) -> Array | None:
        """Factors that bring the noise of outlying coils down to the others'."""

    @abc.abstractmethod
    def mean_power(self, kspace: Sequence[Array]) -> float:
        """The mean squared magnitude of a sample of the fullest frame, weighed as in the data term."""

    @abc.abstractmethod
    def shortfall(self, coils: int) -> Finding | None:
        """A warning if so many coils cannot fill the gaps between the samples, which leaves no misfit."""

    @abc.abstractmethod
    def cause_of_misfit(self, kspace: Sequence[Array]) -> Finding | None:
        """The likely reason why no image explains the data under the right maps. None if the user has had one."""


def typical_square(weights: Sequence[Array]) -> float:
    """Return the mean of the squared weights, in which each sample counts as much as in the data term."""
    top = max(float(own.max()) for own in weights) or 1.0
    squares = [np.square(own / top, dtype=float) for own in weights]
    return (
        top**2 * float(sum(np.square(own).sum() for own in squares) / (sum(own.sum() for own in squares) or 1)) or 1.0
    )


@functools.lru_cache(4)
def random_tenth(shape: Shape) -> Array:
    return np.random.default_rng(0).random(shape, np.float32) < _HELD_OUT


class CartesianSampling(Sampling):
    """Samples on the grid, within a mask for each frame. A mask that is not boolean holds their weights."""

    def __init__(self, masks: Sequence[Array]) -> None:
        self.frames, self.grid = len(masks), masks[0].shape
        is_shared = all(np.array_equal(mask, masks[0]) for mask in masks[1:])
        self._given = self._relative = masks[0][None].copy() if is_shared else np.stack(masks)
        self.masks = self._given.astype(bool, copy=False)
        if self._given.dtype != bool:
            self.gain = self.weight_unit = typical_square(list(self._given))
            self._relative = self._given / math.sqrt(self.weight_unit)
        self.band = Band.of_masks(self.masks)
        middle = crop(self.masks, tuple(max(length // 2, 1) for length in self.band.lengths))
        self.acceleration = middle.size / max(int(np.count_nonzero(middle)), 1)
        self.fullest = 0 if is_shared else int(np.argmax([np.count_nonzero(mask) for mask in masks]))

    @remembered
    def layout(self, dtype: np.dtype[Any]) -> Layout:
        return Layout.for_masks(self._given, dtype)

    @remembered
    def _tables(self, layout: Layout) -> CartesianSamples:
        return CartesianSamples(layout, self._relative)

    def encoding(self, team: Team, maps: CoilMaps) -> Encoding:
        return CartesianEncoding(maps, self._tables(maps.layout), self.frames)

    def weights(self, frame: int) -> Array:
        return np.asarray(self._given[frame % len(self._given)])

    def weighted(self, factors: Sequence[Array]) -> Sampling:
        return CartesianSampling([self.weights(frame) * own for frame, own in enumerate(factors)])

    def held_out(self, frame: int) -> Array:
        held = random_tenth(self.grid) & self._mask(frame)
        crop(held, tuple(min(length, _KEPT_SIDE) for length in self.grid))[...] = False
        return np.asarray(held)

    def central(self, grid: Shape) -> Sampling:
        band, sides = np.zeros(grid, bool), np.where(np.equal(grid, self.grid), grid, np.multiply(grid, _CENTRAL_BAND))
        crop(band, tuple(sides.astype(int)))[...] = True
        return CartesianSampling([crop(self.weights(frame), grid) * band for frame in range(self.frames)])

    def cropped(self, array: Array) -> Array:
        return np.ascontiguousarray(crop(array, self.grid))

    def _mask(self, frame: int) -> Array:
        return np.asarray(self.masks[frame % len(self.masks)])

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

    def _frames(self, kspace: Sequence[Array]) -> list[Samples]:
        return [Samples(data, self._mask(frame)) for frame, data in enumerate(kspace)]

    def _time_average(self, kspace: Sequence[Array]) -> Samples:
        frames = self._frames(kspace)
        return (len(frames) > 1 and time_average(frames)) or frames[0]

    def as_one_frame(self, kspace: Sequence[Array]) -> tuple[Sampling, Array] | None:
        """Return the mean of frames whose samples differ, and where it has any. None if they are sampled alike."""
        if len(self.masks) == 1:
            return None
        average, mask = self._time_average(kspace)
        return CartesianSampling([mask]), average

    def calibration(self, kspace: Sequence[Array], peak: float, name: str) -> Calibration:
        samples, contrast = self._time_average(kspace), Contrast.STEADY
        diagnosis = appearance.diagnose(*samples)
        if len(kspace) > 1:
            samples, contrast = with_pooled_centre(samples, self._frames(kspace))
        if is_diagnosed := diagnosis is not None and contrast is not Contrast.SHIFTED:
            warn(Code.NOT_KSPACE(name=name, cause=diagnosis))
        return Calibration(*samples, peak, self.coil_weights(kspace), contrast, is_diagnosed=is_diagnosed)

    @remembered
    def _outermost_first(self) -> Array:
        return outermost_first(self.masks[self.fullest])

    def coil_weights(self, kspace: Sequence[Array]) -> Array | None:
        return noisy_coil_weights(kspace[self.fullest], self._outermost_first())

    def mean_power(self, kspace: Sequence[Array]) -> float:
        mask = self.masks[self.fullest]
        return float(np.mean([np.square(abs(coil[mask]), dtype=float).mean() for coil in kspace[self.fullest]]))

    def warn_of_appearance(self, kspace: Sequence[Array]) -> None:
        plausibility.warn_of_appearance(*self._time_average(kspace))

    def _ever_sampled(self) -> Array:
        return crop(np.logical_or.reduce(self.masks), self.band.lengths)

    @property
    @remembered
    def folds(self) -> int:  # type: ignore[override]
        is_coherent = plausibility.strongest_alias(self._ever_sampled()) > _COHERENT
        return max(round(self.acceleration), 2) if is_coherent else 1

    @remembered
    def shortfall(self, coils: int) -> Finding | None:
        return plausibility.aliasing(self._ever_sampled(), coils)

    def cause_of_misfit(self, kspace: Sequence[Array]) -> Finding | None:
        if plausibility.warn_of_appearance(kspace[self.fullest], self.masks[self.fullest]):
            return None
        return Code.CORRUPT_SAMPLES()


class GridPointSampling(CartesianSampling):
    """Cartesian samples that come as a list."""

    def __init__(self, masks: Sequence[Array], places: Sequence[tuple[Array, Array]]) -> None:
        """`places` has each frame's flat indices into a coil's samples, and into its centred k-space."""
        super().__init__(masks)
        self._indices_and_cells = places

    @classmethod
    def of(cls, trajectories: Sequence[Trajectory], grid: Shape) -> Self | None:
        """The sampling of these frames, or None if any sample lies off the grid or shares its point."""
        if not all(cartesian_axes(trajectories)):
            return None
        masks, places = [], []
        for trajectory in trajectories:
            indices, points = trajectory.sampled()
            centred = np.rint(points).astype(np.intp) + np.array(grid) // 2
            cells = np.ravel_multi_index(tuple(centred.T), grid, mode="wrap")
            counts = np.bincount(cells, minlength=math.prod(grid))
            if counts.max() > 1:
                return None
            masks.append(counts.reshape(grid) > 0)
            places.append((indices, cells))
        return cls(masks, places)

    def arranged(self, kspace: list[Array]) -> list[Array]:
        placed = np.zeros((len(kspace), len(kspace[0]), math.prod(self.grid)), kspace[0].dtype)
        for target, data, (indices, cells) in zip(placed, kspace, self._indices_and_cells, strict=True):
            target[:, cells] = data.reshape(len(data), -1)[:, indices]
        return list(placed.reshape(*placed.shape[:2], *self.grid))

"""The noise as far as the quietest part of the image shows it.

Noise is spread evenly over the image, and detail is not. So the image of a tile of k-space that lies off its centre is
pure noise outside the object and within its flat parts, however far the signal reaches in k-space.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsb._method.sampling import Sampling
from fastsb._runtime import nonuniform
from fastsb._runtime.nonuniform import density_compensation
from fastsb._types import Array, Shape

_SIDES = {2: 64, 3: 24}  # of the tile, at most
_TILE_RADIUS = 0.55  # over that of the band: far from the strong centre, and within the reach of a filter
_HIGH_PASS = (0.15, 0.7)  # radii between which the window opens
_FEWEST_SAMPLES = 32
_TOLERANCE = 1e-5
_PURSUITS, _PEAK = 10, 10  # a peak has so many times the median power
_BLURS_OF_TAPERED, _BLURS_OF_PLAIN = 3, 1  # a taper makes neighbours alike, so more of them have to be averaged
_DARKEST, _QUIET = 0.03, 3.5  # a quiet pixel has at most so many times the power of the darkest share
_CLEAR_SHARE, _CLEAR_CONTRAST = 0.2, 0.6  # of the pixels, and of their mean power


class Background(NamedTuple):
    level: float  # the standard deviation of one sample's noise, or more if signal reaches every pixel
    is_clear: bool  # the quiet pixels are many, and stand apart from the rest


class _GridTile:
    """Cartesian samples in a box of k-space, and the orthonormal transform between them and the box's small image."""

    def __init__(self, points: Array, sides: Shape) -> None:
        """`points` is (samples, axes), from the box's centre."""
        self._sides, self._axes = sides, tuple(range(1, len(sides) + 1))
        self._cells = np.ravel_multi_index(tuple(points.T), sides, mode="wrap")
        self.density_compensation = np.ones(len(points))
        self.has_gaps = len(points) < math.prod(sides)

    def images(self, samples: Array) -> Array:
        spectra = np.zeros((len(samples), math.prod(self._sides)), samples.dtype)
        spectra[:, self._cells] = samples
        return np.fft.ifftn(spectra.reshape(-1, *self._sides), axes=self._axes, norm="ortho")

    def samples(self, images: Array) -> Array:
        return np.fft.fftn(images, axes=self._axes, norm="ortho").reshape(len(images), -1).take(self._cells, 1)


class _TrajectoryTile:
    """A tile like `_GridTile`, for samples at any points."""

    def __init__(self, points: Array, sides: Shape) -> None:
        self._points, self._sides = points, sides
        self.density_compensation = density_compensation(points, sides, [False] * len(sides))
        self.has_gaps = True

    def images(self, samples: Array) -> Array:
        return nonuniform.from_samples(samples * self.density_compensation, self._points, self._sides, _TOLERANCE)

    def samples(self, images: Array) -> Array:
        return nonuniform.to_samples(images, self._points, _TOLERANCE)


_Tile = _GridTile | _TrajectoryTile


def _power(images: Array) -> Array:
    return np.asarray(np.square(abs(images)).sum(0))


def _ranked(values: Array, share: float) -> float:
    rank = int(share * values.size)
    return float(np.partition(values, rank, None)[rank])


def _power_without_aliasing(tile: _Tile, samples: Array) -> Array:
    """Gaps in the sampling spread a bright spot all over the image. Matching pursuit gathers it again."""
    images = tile.images(samples)
    spots = np.zeros_like(images)
    for _ in range(_PURSUITS if tile.has_gaps else 0):
        power = _power(images)
        peaks = images * (power > _PEAK * _ranked(power, 0.5))
        if not peaks.any():
            break
        their_samples = tile.samples(peaks)
        weighed = their_samples.conj() * tile.density_compensation
        length = (weighed * samples).sum() / (weighed * their_samples).sum()
        spots += length * peaks
        samples = samples - length * their_samples
        images = tile.images(samples)
    return np.asarray(_power(images) + _power(spots))


def _background(tile: _Tile, samples: Array, window: Array, blurs: int) -> Background:
    """The level is that of all coils together."""
    power = blurred = _power_without_aliasing(tile, samples * window)
    for axis in blurs * list(range(power.ndim)):
        blurred = 2 * blurred + np.roll(blurred, 1, axis) + np.roll(blurred, -1, axis)
    quiet = power[blurred <= _QUIET * _ranked(blurred, _DARKEST)]
    is_clear = quiet.size > _CLEAR_SHARE * power.size and quiet.mean() < _CLEAR_CONTRAST * power.mean()
    noise_gain = np.square(window * tile.density_compensation).sum() / power.size
    return Background(math.sqrt(quiet.mean() / noise_gain), bool(is_clear))


def _fullest_tile(sampling: Sampling, sides: Shape) -> tuple[Array, Array, Array]:
    """The indices and points of its samples, and its centre, which lies on one of the axes."""
    lengths = sampling.band.lengths
    reach = [min(round(_TILE_RADIUS * n / 2), (n - side) // 2) for n, side in zip(lengths, sides, strict=True)]
    centres = [sign * row for row in np.diag(reach) if row.any() for sign in (1, -1)] or [np.array(reach)]
    tiles = [(*sampling.samples_within(centre, sides), centre) for centre in centres]
    return max(tiles, key=lambda tile: len(tile[0]))


def background_noise(sampling: Sampling, kspace: Array, live: int) -> Background | None:
    """`kspace` is the fullest frame, of which so many coils are `live`. None if it has too few samples to tell."""
    lengths = sampling.band.lengths
    sides = tuple(min(length, _SIDES[max(sum(n > 1 for n in lengths), 2)]) for length in lengths)
    indices, points, centre = _fullest_tile(sampling, sides)
    samples = kspace.reshape(len(kspace), -1).take(indices, 1).astype(complex)
    taper = np.cos(np.pi * (points - centre) / np.add(sides, 1)).prod(1)
    opening = np.sin(np.interp(sampling.band.radii(points), _HIGH_PASS, (0, np.pi / 2)))
    window = np.square(taper * opening)
    if np.count_nonzero(window) < _FEWEST_SAMPLES or not (peak := float(abs(samples).max())):
        return None
    samples /= peak
    tile = (_GridTile if points.dtype.kind == "i" else _TrajectoryTile)(points - centre, sides)
    found = _background(tile, samples, window, _BLURS_OF_TAPERED)
    if sides == lengths:  # on so small a matrix, the taper's blur may cover what background there is
        found = min(found, _background(tile, samples, np.ones(len(window)), _BLURS_OF_PLAIN))
    return found._replace(level=found.level * peak / math.sqrt(live))

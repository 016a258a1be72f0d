"""The noise in a scan: from what the fit leaves, from the samples themselves, and from the file if it agrees.

- The misfit is what the fit leaves, over the samples that it had to spare. Errors of the maps spoil it, and so does a
  single coil, whose data any image explains.
- The profile is the floor that the power of k-space falls towards. Point sources and small matrices spoil it.
- The background is the quietest part of the image. An object with detail everywhere spoils it.

Many coils go by the misfit, which counts only in part where it exceeds the profile. One coil goes by the lower of
profile and background, since signal can only add to either. With two or three, those raise a misfit that is too low.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._findings import Code, warn
from fastsb._method import constants
from fastsb._method.sampling import Sampling
from fastsb._operators.encoding import Coverage, Encoding
from fastsb._runtime import nonuniform
from fastsb._runtime.nonuniform import density_compensation
from fastsb._types import Array, Shape

_VALUES, _LEAST_POINTS = 4096, 512  # of each frame: over all coils, and for each
_MOST_FRAMES = 4
_INNERMOST, _MIDDLE = 0.18, 0.35  # radii, over that of the band: ring 0 lies between them, and the others beyond
_OUTER_RINGS, _FEWEST_IN_A_RING = 4, 4
_USUAL_FALL, _STEEPEST_FALL = 3.0, 4.0  # powers of the radius, for the power of an object's signal
_FILTER_MARGIN = 1.5  # a fall that is so many times the steepest is a filter's
_CHANCE = 2  # the spread of two rings' ratio, for rings of one sample
_LEAST_FLOOR, _LEAST_CEILING = 0.03, 0.7  # of a ring's power

_SIDES = {2: 64, 3: 24}  # of the tile, at most
_TILE_RADIUS = 0.55  # over that of the band: far from the strong centre, and within the reach of a filter
_HIGH_PASS = (0.15, 0.7)  # radii between which the window opens
_FEWEST_SAMPLES = 32
_TOLERANCE = 1e-5
_PURSUITS, _PEAK = 10, 10  # a peak has so many times the median power
_BLURS_OF_TAPERED, _BLURS_OF_PLAIN = 3, 1  # a taper makes neighbours alike, so more of them have to be averaged
_DARKEST, _QUIET = 0.03, 3.5  # a quiet pixel has at most so many times the power of the darkest share
_CLEAR_SHARE, _CLEAR_CONTRAST = 0.2, 0.6  # of the pixels, and of their mean power

_LEAST_SPARE = 0.05  # of the samples
_FEW_COILS = 3  # for each set of maps; an image may explain nearly all of their data
_FAR_BELOW, _FAR_ABOVE = 8, 3  # the data's level also holds signal and errors of the maps, and so runs high
_NEAR = 2


class Profile(NamedTuple):
    """Standard deviations of the noise in one sample."""

    floor: float  # what the power falls towards
    ceiling: float  # the same with less trust in the signal's fall, so that the noise is seldom above it
    live: int  # coils that are not all zero
    fall: float = 1.0  # of the magnitude, from the middle of k-space to its edge


class _Ring(NamedTuple):
    radius: float
    power: float  # of one coil's sample, were it noise
    samples: int  # over all coils


def _rings(radii: Array, power: Array, count: int, live: int) -> list[_Ring]:
    """So many rings of equal size, from samples in the order of their radii. The median is deaf to spikes."""
    size = len(power) // count
    medians = np.sort(power.reshape(count, size))[:, size // 2].tolist()
    median_of_noise = 1 - 1 / (3 * live) + 0.02 / live**2  # of the mean of so many exponential variables
    middles = radii[size // 2 :: size].tolist()
    return [_Ring(radius, own / median_of_noise, live * size) for radius, own in zip(middles, medians, strict=True)]


def _is_filtered(rings: Sequence[_Ring]) -> bool:
    """Whether the power falls faster, from any ring to one further out, than an object's signal does.

    Signal and noise together level off outwards, so after a slow fall it takes less to show a filter.
    """
    first, last_but_one = rings[0], rings[-2]
    inner_fall = _STEEPEST_FALL
    if first.power and last_but_one.power and last_but_one.radius > first.radius:
        inner_fall = math.log(first.power / last_but_one.power, last_but_one.radius / first.radius)
    steepest = min(max(inner_fall, 0) + 1, _STEEPEST_FALL)
    levelled = [ring.power * ring.radius**steepest for ring in rings]
    return any(max(levelled[: at + 1]) > _FILTER_MARGIN * own for at, own in enumerate(levelled))


def _less_signal(near: _Ring, far: _Ring) -> float:
    """The power of the `far` ring, less the signal that its difference from the `near` one implies beyond chance."""
    difference = near.power - far.power * (1 + _CHANCE / math.sqrt(min(near.samples, far.samples)))
    fall = (far.radius / near.radius) ** _USUAL_FALL
    return far.power - max(difference, 0) / max(fall - 1, 0.1)


def _radii_and_power(sampling: Sampling, kspace: Sequence[Array]) -> tuple[Array, Array, int]:
    """The radii of some samples, from the centre outwards; their mean power; and how many coils have any."""
    coils, frames = len(kspace[0]), range(0, len(kspace), math.ceil(len(kspace) / _MOST_FRAMES))
    radii, indices, order = sampling.outwards(frames, max(_VALUES // coils, _LEAST_POINTS))
    samples = [kspace[frame].reshape(coils, -1).take(own, 1) for frame, own in zip(frames, indices, strict=True)]
    power = np.square(abs(np.concatenate(samples, 1)), dtype=float)
    live = max(int(np.count_nonzero(power.any(1))), 1)
    return radii, power.sum(0)[order] / live, live


def noise_profile(sampling: Sampling, kspace: Sequence[Array]) -> Profile:
    """Find the noise from the power of k-space. Signal falls with the radius, and noise does not.

    A Fermi or Hamming filter shows as a power that falls faster than an object's signal can, or faster outside than
    further in. The level is then that of the middle of k-space, under the filter.
    """
    radii, power, live = _radii_and_power(sampling, kspace)
    innermost, middle = radii.searchsorted((_INNERMOST, _MIDDLE)).tolist()
    size = (len(radii) - middle) // _OUTER_RINGS
    if size < _FEWEST_IN_A_RING:
        weakest = math.sqrt(power.min()) if len(power) else 0.0
        return Profile(weakest, weakest, live)
    rings = _rings(radii[-_OUTER_RINGS * size :], power[-_OUTER_RINGS * size :], _OUTER_RINGS, live)
    near, far = rings[1], rings[-1]
    if _is_filtered(rings):
        near = far = rings[0]
        if middle - innermost >= _FEWEST_IN_A_RING:
            (near,) = _rings(radii[innermost:middle], power[innermost:middle], 1, live)
    noise = _less_signal(near, far)
    floor, ceiling = (math.sqrt(max(noise, least * far.power)) for least in (_LEAST_FLOOR, _LEAST_CEILING))
    return Profile(floor, ceiling, live, math.sqrt(rings[0].power / (rings[-1].power or math.inf)))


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
    """Find the noise from the quietest part of the image. None means that there are too few samples to tell.

    The image of a tile of k-space that lies off its centre is pure noise outside the object and within its flat parts,
    however far the signal reaches in k-space. `kspace` is the fullest frame, of which so many coils are `live`.
    """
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


def _from_misfit(encoding: Encoding, coverage: Coverage, misfit: float, live: int) -> float:
    """The fit absorbs the noise of one sample for each unknown that it resolves.

    Those are bounded by the unknowns, by the samples, and by what the coils add around each sampled point, which is
    more where few of its neighbours are sampled.
    """
    maps, layout = encoding.maps, encoding.layout
    points = math.prod(layout.shape) * coverage.band_share / coverage.acceleration
    samples = points * float(np.minimum(maps.counts, live).sum()) / len(maps.counts)
    around_points = points * maps.sets / max(coverage.density, 1e-3) ** constants.FITTED.absorption
    unknowns = sum(maps.pixels()) * coverage.band_share
    absorbed = 1 / math.hypot(1 / unknowns, 1 / samples, 1 / around_points)
    spare = max(samples - absorbed, _LEAST_SPARE * samples)
    return math.sqrt(misfit / (encoding.frames * spare))


def from_samples(sampling: Sampling, kspace: Sequence[Array], profile: Profile) -> float:
    """Signal can only add to either measure. A clear background shows that the profile's floor is no better."""
    background = background_noise(sampling, kspace[sampling.fullest], profile.live)
    if background is None:
        return profile.floor
    return min(background.level, profile.ceiling if background.is_clear else profile.floor)


def estimate(
    sampling: Sampling, encoding: Encoding, coverage: Coverage, misfit: float, kspace: Sequence[Array], scale: float
) -> float:
    """The noise in the units of `kspace`. `misfit` is what the fit leaves of `scale` times those.

    That also holds what the maps cannot explain, which smoothing does little against. So beyond the level of the outer
    samples, which hold all of the noise and little of such errors, it counts only in part. An image explains all the
    data of one coil, and may nearly do so for two or three, so there the samples themselves count for more.
    """
    profile, sets = noise_profile(sampling, kspace), encoding.maps.sets
    if profile.live <= sets:
        return from_samples(sampling, kspace, profile)
    left = _from_misfit(encoding, coverage, misfit, profile.live) / scale
    if left > profile.ceiling > 0:
        return profile.ceiling * (left / profile.ceiling) ** constants.FITTED.misfit_trust
    if profile.live > _FEW_COILS * sets or left >= profile.floor:
        return left
    return math.sqrt(left * max(left, from_samples(sampling, kspace, profile)))


def reconciled(stated: float | None, estimated: float) -> float:
    """A file's level, as far as the data bear it out."""
    if stated is None or not estimated:
        return estimated if stated is None else stated
    if not estimated / _FAR_BELOW <= stated <= estimated * _FAR_ABOVE:
        warn(Code.NOISE_SCAN_DISAGREES(stated=stated, estimated=estimated))
        return estimated
    return min(max(stated, estimated / _NEAR), estimated * _NEAR)

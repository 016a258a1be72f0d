"""Does this look like k-space? If not, the one likeliest reason.

Centred Cartesian k-space has a narrow peak near the middle of every axis. A few lines through the peak show that, so
healthy data cost next to nothing; only other data are looked at more widely.
"""

import enum
import functools
import math
from typing import Any

import numpy as np

from fastsb._findings import Code, Finding
from fastsb._runtime.centred import crop, first_frequencies, low_resolution, sampled_block, to_images, to_kspace
from fastsb._types import Array, Shape

# The peak of a line of magnitudes, over their median far from it.
_CONSTANT, _FLAT, _CLEAR, _PEAKED = 1.5, 3, 8, 15
_STANDS_OUT = 2  # one magnitude over another that it is compared with
_NEAR = 1 / 16  # of an axis: how far a peak may lie from its expected place
_PARTIAL = 1 / 20  # of an axis: partial Fourier of 7/8 moves the peak by more
_OFF_BY_PHASE = 5  # samples by which the phase of an object may move it
_MARGIN = 1 / 10  # of an axis: no echo lies closer to its end
_WIDEST_PEAK = 1 / 6  # of an axis, at a quarter of the peak's height
SHORT_AXIS, _LONG_AXIS = 8, 16
_FAINT_CENTRE = 0.05  # of the peak of all k-space
_MOST_COILS_SEEN = 4

_THUMBNAIL_SAMPLES, _THUMBNAIL_SIDE = {2: 24, 3: 12}, {2: 32, 3: 16}
_ALIKE = 0.05  # the correlation of neighbouring samples
_TISSUE = 0.15  # of a thumbnail's bright level
_SAME_COILS = 0.6  # the overlap of the coils' signals at two places, over their mean energy
_WIDE, _NARROW = 0.65, 0.7  # cross-sections: at the edges over the widest, and in the middle over that at the edges

MOST_PLANES = 8  # that are compared along an axis
_MISSING = 0.1  # of the strong points; a coil lacks none of them
_BAND = 96  # samples along each axis, at most, in which detail is compared
_DETAIL = 16  # cycles per field of view, below which the signal is damped
_PATCH = 4  # pixels along each side
_FEWEST_PATCHES = 8  # along each axis
_FEWEST_CLEAR = 12  # patches with clear detail
_MOST_PATCHES = 64
_ABOVE_NOISE = 8  # the energy of a patch with clear detail
_LIKE_STRENGTH = 0.1  # the energy of a typical frame, over that of the strongest
# Of the differences between the planes, which a factor for each patch leaves unexplained.
_OF_COILS = 0.3  # real coils leave under 0.1, and up to 0.25 where the object folds over
_OF_LIKE_COILS = 0.5  # which differ so little that the noise adds much
_OF_SLICES = 0.6
_STEADY = 0.005  # of the detail, which one factor for each plane leaves unexplained
_LITTLE = 0.12  # likewise; slices leave more
_ALIKE_FRAMES = 0.96  # of the centre of k-space, which it explains


def diagnose(kspace: Array, mask: Array) -> Finding | None:
    """What is likeliest to be wrong with `(coils, *grid)`, which is finite within `mask`."""
    peak, lines = _climb(kspace, mask)
    if not _is_centred_peak(peak, lines) or (len(kspace) >= _LONG_AXIS and min(mask.shape) < SHORT_AXIS):
        if diagnosis := _diagnose_shape(kspace, mask, peak):
            return diagnosis
        if not any(_height(line, at) > _CLEAR for line, at in zip(lines, peak, strict=True)):
            return None  # noise, or a test pattern
        peak = echo_centre(kspace, mask)
    near = _around(peak, 3)
    samples = np.where(mask[near], kspace[:, *near], 0).astype(complex)
    if np.count_nonzero(samples.any(0)) < SHORT_AXIS:
        return None
    if diagnosis := _lost_phase(samples):
        return diagnosis
    return None if _leans_inwards(samples / abs(samples).max()) else _split_object(kspace, mask, peak)


def is_peaked(energies: Array) -> bool:
    """Whether the energy along an axis peaks as it does in k-space: at the centre, or at 0 if uncentred."""
    length, top = len(energies), int(energies.argmax())
    if length < SHORT_AXIS or not energies.any():
        return False
    placed = _is_near(top, length // 2, length) or (top == 0 and energies[-1] > np.median(energies))
    return bool(placed and energies[top] > _STANDS_OUT**2 * np.median(energies[energies > 0]))


def is_kspace(values: Array) -> bool:
    """Whether `(coils, *grid)`, which may be images, peaks in the middle and is spread out by its transform."""
    energy = _energy(values)
    profiles = (energy.sum(tuple(set(range(energy.ndim)) - {axis})) for axis in range(energy.ndim))
    if sum(map(is_peaked, profiles)) < 2:
        return False
    return bool(_energy(to_images(values, range(1, values.ndim))).max() < energy.max())


def is_series(kspace: Array) -> bool | None:
    """Tell whether axis 0 of four holds frames and axis 1 coils, or return None if that is unclear."""
    first = kind_of(kspace[:MOST_PLANES, kspace.shape[1] // 2])
    if first is Kind.COILS or (first is not Kind.TIMES and diagnose(kspace, np.asarray(kspace.any(0))) is None):
        return False
    return first is Kind.TIMES or None


class Kind(enum.Enum):
    """What a stack of planes of k-space holds."""

    COILS = enum.auto()
    TIMES = enum.auto()  # frames that are nearly alike, or that are sampled in different ways
    SLICES = enum.auto()
    AMBIGUOUS = enum.auto()  # slices, or coils that see several at once
    UNKNOWN = enum.auto()  # nothing stands out from the noise


def kind_of(planes: Array) -> Kind:
    """Tell what (count, rows, columns) holds. Coils share their sampling, and see one object through smooth maps.

    So within a small patch of the image, their detail differs only by a factor. That of slices and frames does not.
    """
    planes = planes[planes.any((1, 2)) & np.isfinite(planes).all((1, 2))]
    if len(planes) < 2 or not planes.imag.any():
        return Kind.UNKNOWN
    peaks = abs(planes).max(0)
    if np.median((planes[:, peaks >= np.median(peaks[peaks > 0])] == 0).mean(1)) > _MISSING:
        return Kind.TIMES
    middle = tuple(length // 2 for length in peaks.shape)
    planes = np.roll(planes, np.subtract(middle, np.unravel_index(peaks.argmax(), peaks.shape)).tolist(), (1, 2))
    block = planes[:, *sampled_block(np.count_nonzero(planes, 0) > len(planes) / 2, middle, _BAND)]
    if min(block.shape[1:]) < SHORT_AXIS:
        return Kind.UNKNOWN
    patches, noise = _detail_by_patch(block / peaks.max())
    if len(patches) < _FEWEST_CLEAR:
        return Kind.UNKNOWN
    signals = patches.sum(0).diagonal().real
    by_maps, by_factors = (signals.sum() - np.linalg.eigvalsh(own)[..., -1].sum() for own in (patches, patches.sum(0)))
    may_be_times = len(planes) > 2 and np.median(signals) > _LIKE_STRENGTH * signals.max()
    if by_factors < max(_STEADY * signals.sum(), noise * len(patches) / 2):
        return Kind.TIMES if may_be_times and by_factors < _STEADY * signals.sum() else Kind.UNKNOWN
    if by_maps < _OF_COILS * by_factors:
        return Kind.COILS
    may_be_like_coils = by_factors < _LITTLE * signals.sum() and by_maps < _OF_LIKE_COILS * by_factors
    if may_be_like_coils or max(block.shape[1:]) < _PATCH * _FEWEST_PATCHES:
        return Kind.UNKNOWN
    energies = np.linalg.svdvals(crop(block, (SHORT_AXIS,) * 2).reshape(len(block), -1) / peaks.max()) ** 2
    if may_be_times and energies[0] > _ALIKE_FRAMES * energies.sum():
        return Kind.TIMES
    return Kind.SLICES if by_maps > _OF_SLICES * by_factors and len(planes) > 2 else Kind.AMBIGUOUS


def _detail_by_patch(block: Array) -> tuple[Array, float]:
    """Return the covariance of the detail in the images of (count, rows, columns), for patches that have enough.

    The quietest patches show the noise, which is taken out. Its energy in a patch is returned too.
    """
    sides = block.shape[1:]
    radii = np.hypot(*np.ix_(*(np.arange(side) - side // 2 for side in sides)))
    window = np.outer(*map(np.hanning, np.add(sides, 2)))[1:-1, 1:-1] ** 0.25 * np.minimum(radii / _DETAIL, 1) ** 2
    rows, columns = (max(math.ceil(side / _PATCH), _FEWEST_PATCHES) for side in sides)
    images = np.fft.ifft2(block * window.astype(np.float32), (rows * _PATCH, columns * _PATCH))
    patches = images.reshape(len(block), rows, _PATCH, columns, _PATCH).transpose(1, 3, 0, 2, 4)
    patches = patches.reshape(rows * columns, len(block), -1)
    energies = np.square(abs(patches)).sum((1, 2))
    order = np.argsort(energies)
    quiet, strong = (
        patches[own] @ patches[own].conj().mT for own in (order[: len(order) // 8], order[-_MOST_PATCHES:])
    )
    is_clear = energies[order[-_MOST_PATCHES:]] > _ABOVE_NOISE * energies[order[len(order) // 8]]
    return (strong - quiet.mean(0))[is_clear], float(quiet.mean(0).trace().real)


def _energy(values: Array) -> Array:
    return np.asarray(sum(abs(coil).astype(float) ** 2 for coil in values))


def holds_signal(block: Array) -> bool:
    """Whether a block from the centre of k-space has a peak, which noise has not."""
    return bool(abs(block).max() > _STANDS_OUT * _FLAT * np.median(abs(block)))


def is_faint(centre_peak: float, peak: float) -> bool:
    """Whether k-space is far stronger somewhere outside its centre."""
    return centre_peak < _FAINT_CENTRE * peak


def echo_centre(kspace: Array, mask: Array) -> Shape:
    """The centre of the grid, or the peak of k-space where that clearly lies elsewhere, as in a partial echo."""
    centre = tuple(length // 2 for length in mask.shape)
    peak = _climb(kspace, mask)[0]
    if all(abs(at - middle) <= 2 for at, middle in zip(peak, centre, strict=True)):
        return centre
    inner = all(abs(at - n // 2) <= max((0.5 - _MARGIN) * n, 1) for at, n in zip(peak, mask.shape, strict=True))
    return peak if inner and _outshines_centre(kspace, mask, peak) else centre


def partial_echo(kspace: Array, mask: Array) -> Shape:
    """Return the middle of the grid, or the peak of k-space along axes that must lack one of their ends."""
    energy = _energy(kspace[:: len(kspace) // _MOST_COILS_SEEN + 1])
    peak, middle = tuple(map(int, np.unravel_index(energy.argmax(), mask.shape))), tuple(n // 2 for n in mask.shape)
    echo = tuple(
        at if max(_PARTIAL * n, _OFF_BY_PHASE) < abs(at - n // 2) <= (0.5 - _MARGIN) * n else n // 2
        for at, n in zip(peak, mask.shape, strict=True)
    )
    return echo if echo != middle and _outshines_centre(kspace, mask, peak) else middle


def _around(point: Shape, reach: int) -> tuple[slice, ...]:
    return tuple(slice(max(at - reach, 0), at + reach + 1) for at in point)


def _magnitudes(kspace: Array, mask: Array, where: tuple[Any, ...]) -> Array:
    """The largest over the coils; zero where nothing is sampled."""
    return np.where(mask[where], abs(kspace[:, *where]).max(0), 0)


def _climb(kspace: Array, mask: Array) -> tuple[Shape, list[Array]]:
    """Climb from the centre to the top of one axis after another. Returns that point and the lines through it."""
    middle = _around(tuple(length // 2 for length in mask.shape), 3)
    start = _magnitudes(kspace, mask, middle)
    offsets = np.unravel_index(start.argmax(), start.shape)
    point = [side.start + int(offset) for side, offset in zip(middle, offsets, strict=True)]
    lines: dict[int, Array] = {}
    while len(lines) < mask.ndim:
        axis = next(axis for axis in range(mask.ndim) if axis not in lines)
        line = _magnitudes(kspace, mask, (*point[:axis], slice(None), *point[axis + 1 :]))
        top = int(line.argmax())
        if line[top] > 1.001 * float(line[point[axis]]):  # by more than rounding, so that the climb ends
            point[axis], lines = top, {}
        lines[axis] = line
    return tuple(point), [lines[axis] for axis in range(mask.ndim)]


def _is_near(index: int, expected: int, length: int) -> bool:
    distance = abs(index - expected)
    return min(distance, length - distance) <= max(_NEAR * length, 1)


def _height(line: Array, at: int) -> float:
    """The line at `at`, over the median of the half that is farthest away, around the ends. NaN if that is empty."""
    length = len(line)
    start = at + (length + 3) // 4
    far = np.concatenate([line, line])[start : start + length // 2]
    far = np.sort(far[far > 0])
    return float(line[at]) / float(far[len(far) // 2]) if len(far) else math.nan


def _is_centred_peak(peak: Shape, lines: list[Array]) -> bool:
    for at, line in zip(peak, lines, strict=True):
        length = len(line)
        if not line[at] or not _is_near(at, length // 2, length) or _height(line, at) < _CLEAR:
            return False
        if np.count_nonzero(line > line[at] / 4) > max(_WIDEST_PEAK * length, SHORT_AXIS):
            return False
    return True


def _outshines_centre(kspace: Array, mask: Array, point: Shape) -> bool:
    """Whether the neighbours of `point` outshine those of the centre. Their median is deaf to a spike."""

    def level(middle: Shape) -> float:
        near: tuple[Any, ...] = np.ix_(
            *(np.arange(at - 2, at + 3) % n for at, n in zip(middle, mask.shape, strict=True))
        )
        magnitudes = _magnitudes(kspace, mask, near)
        return float(np.median(magnitudes[magnitudes > 0])) if magnitudes.any() else 0.0

    return level(point) > _STANDS_OUT * level(tuple(length // 2 for length in mask.shape))


def _diagnose_shape(kspace: Array, mask: Array, peak: Shape) -> Finding | None:
    across_coils = abs(np.moveaxis(kspace, 0, -1)[peak])
    strongest = np.argsort(across_coils)[::-1][:_MOST_COILS_SEEN]
    magnitudes = np.where(mask, functools.reduce(np.maximum, (abs(kspace[coil]) for coil in strongest)), 0)
    if not 0 < magnitudes.max() < np.inf:
        return None
    if _is_image(np.where(mask, kspace[strongest[0]], 0)):
        return Code.COIL_IMAGES()
    profiles = [magnitudes.max(tuple(set(range(mask.ndim)) - {axis})) for axis in range(mask.ndim)]
    return _flat_axis(kspace.shape, profiles, across_coils) or _uncentred(kspace, mask, profiles)


def _is_image(coil: Array) -> bool:
    """An image's transform looks like k-space, and has a higher peak than the image itself."""
    if sum(length >= _LONG_AXIS for length in coil.shape) < 2:
        return False
    magnitudes = abs(coil)
    top = magnitudes.max()
    if not top or top < _CONSTANT * magnitudes[magnitudes > 0].min():  # the k-space of a point
        return False
    transform = to_kspace(coil.astype(complex) / top, range(coil.ndim))
    peak, lines = _climb(transform[None], np.ones(coil.shape, bool))
    return _is_centred_peak(peak, lines) and abs(transform[peak]) > _STANDS_OUT and _falls_off(abs(transform), peak)


def _falls_off(magnitudes: Array, peak: Shape) -> bool:
    """K-space falls off gradually from its one peak. An image of bright spots does so at once, or has other peaks."""
    near = magnitudes[_around(peak, 2)]
    elsewhere = magnitudes.copy()
    elsewhere[_around(peak, max(magnitudes.shape) // SHORT_AXIS)] = 0
    return bool(np.median(near) > _STANDS_OUT * np.median(magnitudes) and magnitudes[peak] > _FLAT * elsewhere.max())


def _flat_axis(shape: Shape, profiles: list[Array], across_coils: Array) -> Finding | None:
    """K-space peaks along every axis of its grid; coils, slices, spokes and images do not."""
    heights = [_height(profile, int(profile.argmax())) for profile in profiles]
    if not any(height > _CLEAR for height in heights):
        return None
    top_coil = int(across_coils.argmax())
    coils_peak = shape[0] >= _LONG_AXIS and _is_near(top_coil, shape[0] // 2, shape[0])
    coils_peak = coils_peak and _height(across_coils, top_coil) > _PEAKED
    flat, widths = [], [float(np.mean(profile > profile.max() / 4)) for profile in profiles]
    for axis, (profile, height) in enumerate(zip(profiles, heights, strict=True), 1):
        top, length = int(profile.argmax()), len(profile)
        in_place = _is_near(top, length // 2, length) or top == 0
        least = _PEAKED if coils_peak else _FLAT if in_place or length > 2 * _LONG_AXIS else _CLEAR
        is_image = length > 2 * _LONG_AXIS and widths[axis - 1] > max(2 * _WIDEST_PEAK, _FLAT * min(widths))
        if is_image or (height < least and np.nanmax(heights) > _PEAKED and (length >= 4 or coils_peak)):
            flat.append(axis)
    if not flat:
        return None
    profile, code = profiles[flat[0] - 1], Code.WRONG_AXES
    if coils_peak:
        code = Code.COILS_NOT_FIRST
    elif flat == [1] and len(shape) == 4:
        code = Code.STACK_OF_SLICES
    elif np.quantile(profile[profile > 0], 0.1) > profile.max() / _FLAT:  # an image would have a background
        code = Code.NOT_CARTESIAN
    return code(shape=shape, axis=flat[0])


def _uncentred(kspace: Array, mask: Array, profiles: list[Array]) -> Finding | None:
    peak = tuple(int(profile.argmax()) for profile in profiles)
    at_edge = any(
        len(profile) >= _LONG_AXIS and _is_near(at, 0, len(profile)) and _height(profile, at) > _FLAT
        for at, profile in zip(peak, profiles, strict=True)
    )
    return Code.UNCENTRED() if at_edge and _outshines_centre(kspace, mask, peak) else None


def _lost_phase(samples: Array) -> Finding | None:
    if samples.imag.any() and samples.real.any():
        return None
    kept = "the magnitude" if (samples.real >= 0).all() and samples.real.any() else "one part"
    return Code.NO_PHASE(kept=kept)


def _leans_inwards(samples: Array) -> bool:
    """Neighbours in k-space are alike when the image's energy lies nearer to its middle than to its edges."""
    least = _ALIKE * np.vdot(samples, samples).real
    along = (samples.swapaxes(0, axis) for axis in range(1, samples.ndim) if samples.shape[axis] > 1)
    return all(np.vdot(lines[1:], lines[:-1]).real > least for lines in along)


def _split_object(kspace: Array, mask: Array, peak: Shape) -> Finding | None:
    """An object is widest near its middle. A split one is widest at both edges of the image, with a gap between."""
    block = kspace[:, *sampled_block(mask, peak, _THUMBNAIL_SAMPLES[mask.ndim])]
    sides = block.shape[1:]
    if not block.size or max(sides) < SHORT_AXIS or not (top := abs(block[:, *(n // 2 for n in sides)]).max()):
        return None
    with np.errstate(all="ignore"):
        images = low_resolution(block / top, first_frequencies(sides), (_THUMBNAIL_SIDE[mask.ndim],) * mask.ndim)
        energy = np.square(abs(images)).sum(0)
        ranked = np.sort(energy, None)
        tissue = energy > _TISSUE**2 * max(ranked[len(ranked) * 3 // 4], ranked[-1] / 8)
    images = np.moveaxis(images, 0, -1)
    axes = [
        axis
        for axis in range(mask.ndim)
        if sides[axis] >= SHORT_AXIS and _is_split(tissue, axis) and _joins_up(images, tissue, axis)
    ]
    return Code.SPLIT_OBJECT(noun="axes" if axes[1:] else "axis", axes=",".join(map(str, axes))) if axes else None


def _is_split(tissue: Array, axis: int) -> bool:
    widths = tissue.sum(tuple(other for other in range(tissue.ndim) if other != axis)).tolist()
    middle, step = len(widths) // 2, len(widths) // 16
    at_edges = min(widths[-step], widths[0], widths[step])
    in_middle = min(widths[middle - 2 * step : middle + 2 * step + 1])
    return bool(at_edges > _WIDE * max(widths) and in_middle < _NARROW * at_edges and in_middle == min(widths))


def _joins_up(images: Array, tissue: Array, axis: int) -> bool:
    """Whether the coils see both edges alike. They do not if the edges are far apart, around a dark middle."""
    step = tissue.shape[axis] // 16
    both = tissue.take(step, axis) & tissue.take(-step, axis)
    first, last = images.take(step, axis)[both], images.take(-step, axis)[both]
    overlaps = abs((first.conj() * last).sum(1))
    energies = (abs(first) ** 2 + abs(last) ** 2).sum(1) / 2
    return bool(both.any() and np.median(overlaps / energies) > _SAME_COILS)

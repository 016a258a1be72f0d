"""Warnings for arguments that are valid, but almost certainly not what was meant."""

import math
from collections.abc import Callable

import numpy as np

from fastsb._checks.appearance import MOST_PLANES, Kind, diagnose, kind_of
from fastsb._findings import Code, Finding, warn
from fastsb._types import Array

_MOST_EMPTY = 0.25  # of a mask's points
_FOLD, _BLUR = 0.6, 1 / 12  # a copy this strong, and further off than this share of the field of view, is a fold
_LEAST_CENTRE = 0.05
_FEWEST_TO_FOLD = 16  # samples; fewer may be even by chance

NOISE_WINDOW = 17  # samples
_FEWEST_WINDOWS = 32
_NOISE_COILS = 4
_LEAST_NOISE = 1e-3  # of the power of outer k-space; less may be signal that has passed the filter
_CHANCE = 12  # over the root of the count: what chance may add to the ratio of two powers
_INNERMOST = 0.2  # cycles per field of view; each further ring is twice as wide
_MIDDLE, _OUTER = (1 / 8, 1 / 2), 0.7  # radii, over the greatest
_RISING = 1.5  # the power in outer k-space, over that in the middle
_SLOW_FALL, _FLAT = 0.05, 0.3  # the power in the middle, over the strongest ring's; the second is that of small spots
_DIP, _ECHO = 0.6, 8  # likewise: at the centre, and of any one sample


def warn_of_appearance(kspace: Array, mask: Array) -> bool:
    """Warn of the likeliest reason why this does not look like centred Cartesian k-space, and say if there is one."""
    diagnosis = diagnose(kspace, mask)
    if diagnosis:
        warn(Code.NOT_KSPACE(name="kspace", cause=diagnosis))
    return diagnosis is not None


def warn_of_mask(peaks: Array, mask: Array, name: str) -> None:
    """`peaks` holds the largest magnitude over the coils at each point."""
    empty = np.count_nonzero((peaks == 0) & mask) / np.count_nonzero(mask)
    if _MOST_EMPTY < empty < 0.99:  # beyond that it is an empty slice, or a test pattern
        warn(
            f"{name} is zero in every coil at {empty:.0%} of the points that the mask calls sampled; is the mask "
            "shifted, transposed, or for another scan?"
        )


def warn_of_series_axes(kspace: Array) -> None:
    """Warn if the frames of (frames, [coils,] y, x) are in truth coils."""
    if kspace.ndim == 4 and kind_of(kspace[len(kspace) // 2, :MOST_PLANES]) in (Kind.COILS, Kind.UNKNOWN):
        return
    if kind_of((kspace[:, kspace.shape[1] // 2] if kspace.ndim == 4 else kspace)[:MOST_PLANES]) is Kind.COILS:
        warn(
            f"kspace of shape {kspace.shape} is taken as (frames, ...), but its first axis seems to hold coils. Pass a "
            "series as (frames, coils, *grid), and one frame to reconstruct"
        )


def _outline(mask: Array) -> Array:
    """The samples and the gaps between them. What lies beyond, as with a shutter, blurs the image and folds nothing."""
    for axis in range(mask.ndim):
        from_start = np.logical_or.accumulate(mask, axis)
        mask = from_start & np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return mask


def _varying_part(mask: Array) -> Array:
    return mask[tuple(slice(None) if (mask != mask.take([0], axis)).any() else 0 for axis in range(mask.ndim))]


def strongest_alias(mask: Array) -> float:
    """Return the highest side lobe of a mask's point spread function over its peak. It is 1 for equispaced lines."""
    pattern = _varying_part(mask)
    if np.count_nonzero(pattern) < _FEWEST_TO_FOLD:
        return 0.0
    spread = abs(np.fft.rfftn(pattern.astype(np.float32)))
    centre = spread.flat[0]
    shifts = [
        np.minimum(np.arange(size), n - np.arange(size)) / n
        for size, n in zip(spread.shape, pattern.shape, strict=True)
    ]
    spread[np.ix_(*(shift < _BLUR for shift in shifts))] = 0
    return float(spread.max() / centre)


def aliasing(mask: Array, coils: int) -> Finding | None:
    """A warning where even sampling folds the object onto itself, for then no prior can stand in for missing coils.

    `mask` is without any zero-padding.
    """
    if mask.size <= coils * np.count_nonzero(mask) or strongest_alias(mask) <= _FOLD:
        return None
    pattern = _varying_part(mask)
    acceleration = np.count_nonzero(_outline(pattern)) / np.count_nonzero(pattern)
    if acceleration <= coils:
        return None
    return Code.TOO_FEW_COILS(acceleration=acceleration, coils=f"{coils} coil{'s' * (coils > 1)}")


def warn_of_unsampled_centre(reached: float) -> None:
    """Warn if the samples and the coils together have `reached` too little of the centre of k-space.

    Steps in the lowest frequencies are then too short to show, and the run would seem to have converged.
    """
    if reached < _LEAST_CENTRE:
        warn(Code.UNSAMPLED_CENTRE())


def noise_rises(kspace: Array, inner: Array, outer: Array) -> bool | None:
    """Tell whether the noise of (coils, samples) rises outwards, as only density weights make it.

    `inner` and `outer` hold the indices of runs of samples along oversampled readouts. A high difference of those
    leaves only what lies outside the field of view. None means that no noise shows there.
    """
    if min(len(inner), len(outer)) < _FEWEST_WINDOWS:
        return None
    runs = [kspace[:_NOISE_COILS].take(windows, 1).astype(complex) for windows in (inner, outer)]
    high_pass = np.diff(np.eye(NOISE_WINDOW), NOISE_WINDOW - 1)[:, 0]
    near, far = (np.median(np.square(abs(own @ high_pass)).sum(0)) / high_pass.dot(high_pass) for own in runs)
    if far <= _LEAST_NOISE * np.median(np.square(abs(runs[1][..., 0])).sum(0)):
        return None
    return bool(far > near * (_RISING + _CHANCE / math.sqrt(len(runs[0]) * min(len(inner), len(outer)))))


def is_density_weighted(samples: Array, radii: Array, lacks_origin: bool, central_peak: Callable[[], float]) -> bool:
    """Whether the power of (coils, samples) has a dip at the centre, and hardly falls further out.

    Such samples fit an image of edges as well as the true ones fit the true image, so no misfit gives them away.
    An echo that is off centre leaves a dip too, but has a `central_peak` of power. Small spots have no fall at all.
    A scan `lacks_origin` if its samples are zero there and nowhere else, as a ramp makes them.
    """
    power = np.square(abs(samples), dtype=float).sum(0)
    shares = radii / radii.max()
    in_middle = (shares > _MIDDLE[0]) & (shares < _MIDDLE[1])
    if not in_middle.any():
        return False
    middle, outer = np.median(power[in_middle]), np.median(power[shares > _OUTER])
    rings = np.ceil(np.log2(np.maximum((radii - radii.min()) / _INNERMOST, 1))).astype(int)
    means = np.bincount(rings, power) / np.maximum(np.bincount(rings), 1)
    centre, strongest = means[0], means.max()
    if not (lacks_origin or centre < _DIP * strongest) or middle >= _FLAT * strongest:
        return False
    is_slow = centre < middle or middle > _SLOW_FALL * strongest or outer > _RISING * middle
    return bool(is_slow and central_peak() < _ECHO * strongest)

"""Each coil's noise, as far as the rim of k-space shows it when there is no noise scan."""

import functools
import math
import statistics
from collections.abc import Iterable

import numpy as np

from fastsb._runtime.centred import spread_indices
from fastsb._types import Array, Shape

_CANDIDATES, _MOST_SAMPLES, _LEAST_SAMPLES = 1536, 160, 24
_OUTLYING = 4  # times the typical coil's noise; the coils of a sound array differ by 2 or 3 times
_FALLING = 2  # a coil's level further in, over what its noise and a typical coil's signal would give
_LOW_SNR = 1.5  # times the typical coil's ratio of rim to centre


@functools.lru_cache(32)
def _candidates(grid: Shape) -> Array:
    """Flat indices of points all over the grid, the outermost first."""
    indices = spread_indices(math.prod(grid), _CANDIDATES)
    squares = sum(((at - n // 2) / n) ** 2 for at, n in zip(np.unravel_index(indices, grid), grid, strict=True))
    return indices[np.argsort(squares, kind="stable")[::-1]]


def _magnitudes(kspace: Array, indices: Array) -> Array:
    if kspace.flags.c_contiguous:
        return abs(kspace.reshape(len(kspace), -1).take(indices, 1))
    return abs(np.moveaxis(kspace, 0, -1)[np.unravel_index(indices, kspace.shape[1:])].T)


def _levels(kspace: Array, indices: Array) -> Array:
    """Each coil's standard deviation, were these samples noise. The median is deaf to spikes."""
    magnitudes = _magnitudes(kspace, indices)
    magnitudes.sort(1)
    return np.multiply(magnitudes[:, len(indices) // 2], math.log(2) ** -0.5, dtype=float)


def _typical(values: Iterable[float]) -> float:
    """The lower median, so that one coil of two can stand out."""
    return float(statistics.median_low(values))


def outermost_first(mask: Array) -> Array:
    """Flat indices of sampled points all over the grid."""
    candidates = _candidates(mask.shape)
    return np.asarray(candidates[mask.flat[candidates]])


def noisy_coil_weights(kspace: Array, mask: Array, sampled: Array | None = None) -> Array | None:
    """Weights of at most 1 that bring the noise of outlying coils down to the others'. None for an ordinary array.

    `sampled` is the mask's `outermost_first`, if that is at hand.
    """
    sampled = outermost_first(mask) if sampled is None else sampled
    count = min(len(sampled) // 3, _MOST_SAMPLES)
    if count < _LEAST_SAMPLES:
        return None
    rim = _levels(kspace, sampled[:count])
    levels = [level for level in rim.tolist() if level > 0]
    if not levels or max(levels) <= _OUTLYING * (typical := _typical(levels)):
        return None
    live, noisy = rim > 0, rim > _OUTLYING * typical
    # A coil may stand out by its signal instead. That falls off outwards, and stands out at the centre too.
    inner = _levels(kspace, sampled[len(sampled) // 2 :][:: max(len(sampled) // (2 * count), 1)])
    noisy &= inner < _FALLING * np.hypot(rim, _typical(inner[live]))
    middle = tuple(slice(max(length // 2 - 4, 0), length // 2 + 5) for length in mask.shape)
    centre = abs(kspace[:, *middle][:, mask[middle]]).max(1, initial=0)
    shares = rim / np.maximum(centre, np.where(live, rim, 1))
    noisy &= shares > _LOW_SNR * _typical(shares[live])
    if not noisy.any():
        return None
    return (typical / np.where(noisy, rim, typical)).astype(kspace.real.dtype)

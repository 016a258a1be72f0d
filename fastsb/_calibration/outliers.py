"""Coils, samples and lines of k-space that stand out from the others."""

import functools
import itertools
import math
import statistics

import numpy as np

from fastsb._runtime.centred import spread_indices
from fastsb._types import Array, Shape

_SEARCHED_POINTS = 4096  # of the grid, among which the outermost samples are sought
_FEWEST_SAMPLES = 24  # beyond the number of coils, from which their noise can be told
_MOST_SAMPLES = 320
_NOISY = 2  # times the typical coil's noise
_FLAT = 1.25  # a noisy coil's level further in, over what its noise and a typical coil's signal would give
_REGULARISATION = 1e-6  # of each coil's power, for coils that copy each other

_MATTERS = 0.01  # of the whole residual; outliers that hold less are not worth a trial
_SPIKE = 36  # times the median power of the residual, and of the data, around it
_STRONGER = 10  # times the power of any sample a few steps away
_SPIKE_STEPS = (-3, -2, 2, 3)
_UNEXPLAINED = 0.05  # of a sample's power, at least
_SPIKE_REACH = 8  # neighbours to each side

_BAD_LINE = 1.1  # times the residual power of the lines around it
_CHANCE = 0.67  # times the logarithm of the number of lines, over the root of their length, is added to that
_MOST_DROPPED = 0.25  # of the power of the data; the others cannot stand in for more
_RIM = 2  # lines; the model wraps around the edge of k-space, and the data do not
_SHORTEST_LINE = 16
_LINE_REACH = 12  # neighbours to each side


@functools.lru_cache(32)
def _searched_points(grid: Shape) -> Array:
    """Return the flat indices of points all over the grid, the outermost first."""
    indices = spread_indices(math.prod(grid), _SEARCHED_POINTS)
    squares = sum(((at - n // 2) / n) ** 2 for at, n in zip(np.unravel_index(indices, grid), grid, strict=True))
    return indices[np.argsort(squares, kind="stable")[::-1]]


def outermost_first(mask: Array) -> Array:
    """Return the flat indices of sampled points all over the grid."""
    points = _searched_points(mask.shape)
    return np.asarray(points[mask.flat[points]])


def _own_levels(samples: Array) -> Array:
    """Return what the others cannot predict of each coil: the inverse root of its entry in the inverse covariance."""
    norms = np.linalg.norm(samples := samples.astype(complex), axis=0)
    samples /= np.maximum(norms / (2 * np.sort(norms)[len(norms) // 2] + 1e-300), 1)  # so that no spike dominates
    covariance = samples @ samples.conj().T
    covariance += np.diag(_REGULARISATION * covariance.diagonal() + 1e-300)
    return np.asarray(np.linalg.inv(covariance).diagonal().real ** -0.5)


def noisy_coil_weights(kspace: Array, outermost: Array) -> Array | None:
    """Find weights of at most 1 that bring the noise of outlying coils down to the others'. None if there are none.

    `outermost` holds the flat indices of some samples, from the outside in.
    """
    flat, count = kspace.reshape(len(kspace), -1), min(len(outermost) // 3, _MOST_SAMPLES)
    live = (outer := flat.take(outermost[:count], 1)).any(1)
    if live.sum() < 2 or count < len(kspace) + _FEWEST_SAMPLES:
        return None
    levels = _own_levels(outer[live])
    typical = statistics.median_low(levels)  # so that one coil of two can stand out
    if not (is_noisy := levels > _NOISY * typical).any():
        return None
    # A coil may stand out by its signal instead, which grows inwards.
    inner = _own_levels(flat.take(outermost[len(outermost) // 2 :][:count], 1)[live])
    is_noisy &= inner < _FLAT * np.hypot(levels, statistics.median_low(inner))
    weights = np.ones(len(kspace), kspace.real.dtype)
    weights[live] = np.where(is_noisy, typical / levels, 1)
    return weights if is_noisy.any() else None


def _local_median(values: Array, places: Array, reach: int) -> Array:
    """Return the median of the values around each of some places, in a window that stays within the array."""
    width = min(2 * reach + 1, len(values))
    windows = np.clip(places - reach, 0, len(values) - width)[:, None] + np.arange(width)
    return np.asarray(np.sort(values[windows])[:, width // 2])


def spikes(residual: Array, data: Array) -> Array:
    """Find the samples that are far stronger than their neighbours, and that the image does not explain.

    The arguments are the powers of the residual and of the data, which are zero where there is no sample.
    """
    found, flat = np.zeros(data.shape, bool), residual.ravel()
    some = np.sort(flat[spread_indices(flat.size, _MOST_SAMPLES)])
    places = np.flatnonzero(flat > _SPIKE * some[-1 - np.count_nonzero(some) // 2])  # the median of the samples
    if not len(places := places[flat[places] > _UNEXPLAINED * data.take(places)]):
        return found
    # The echo is wider than a spike, and a straight edge in the image makes a streak along one axis.
    steps = np.outer(np.cumprod([1, *data.shape[:0:-1]]), _SPIKE_STEPS).ravel()
    places = places[data.take(places) > _STRONGER * data.take(places[:, None] + steps, mode="wrap").max(1)]
    sampled = np.flatnonzero(data > 0)
    for power in (flat, data.ravel()):
        places = places[
            power[places] > _SPIKE * _local_median(power[sampled], sampled.searchsorted(places), _SPIKE_REACH)
        ]
    found.flat[places] = flat[places].sum() > _MATTERS * flat.sum()
    return found


def bad_lines(residual: Array, data: Array) -> Array:
    """Find the lines or planes, of the direction that has the worst, whose residual stands out from those around.

    The arguments are as for `spikes`. A fit shares the error of a line with its neighbours, so only the middle one of
    each such group is taken.
    """
    found, sampled, most = np.zeros(data.shape, bool), (data > 0).astype(data.dtype), _MATTERS * residual.sum()
    for others in (axes for count in range(1, data.ndim) for axes in itertools.combinations(range(data.ndim), count)):
        inner = (slice(_RIM, -_RIM),) * len(others)
        counts, left, power = (np.einsum(each, range(data.ndim), others)[inner] for each in (sampled, residual, data))
        if len(lines := np.flatnonzero(counts >= _SHORTEST_LINE)) < _LINE_REACH:
            continue
        shape, (counts, left, power) = counts.shape, (each.take(lines) for each in (counts, left, power))
        limit = _BAD_LINE + _CHANCE * math.log(len(lines)) / np.sqrt(counts)
        beyond, places = (left - _UNEXPLAINED * power) / limit, np.arange(len(lines))
        usual = counts * _local_median(left / counts, places, _LINE_REACH)
        if not (is_bad := beyond > usual).any():
            continue
        is_bad &= beyond > power * _local_median(left / power, places, _LINE_REACH)  # a filter changes both alike
        shared = np.pad(np.convolve(left - usual, [1, 2, 1], "same"), 1)
        is_bad &= (shared[1:-1] > shared[:-2]) & (shared[1:-1] >= shared[2:])
        if (excess := (left - usual)[is_bad].sum()) > most and power[is_bad].sum() < _MOST_DROPPED * power.sum():
            found, most = np.zeros(data.shape, bool), excess
            np.moveaxis(found, others, range(len(others)))[inner][np.unravel_index(lines[is_bad], shape)] = True
    return found

"""The noise as far as the power of k-space, as a function of the radius, shows it.

Signal falls with the radius, and noise does not, unless the scan has been through a filter.

A Fermi or Hamming filter shows as a profile that falls faster than an object's signal can, or faster outside than
further in. The level is then that of the middle of k-space, under the filter.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._method.sampling import Sampling
from fastsb._types import Array

_VALUES, _LEAST_POINTS = 4096, 512  # of each frame: over all coils, and for each
_MOST_FRAMES = 4
_INNERMOST, _MIDDLE = 0.18, 0.35  # radii, over that of the band: ring 0 lies between them, and the others beyond
_OUTER_RINGS, _FEWEST_IN_A_RING = 4, 4
_USUAL_FALL, _STEEPEST_FALL = 3.0, 4.0  # powers of the radius, for the power of an object's signal
_FILTER_MARGIN = 1.5  # a fall that is so many times the steepest is a filter's
_CHANCE = 2  # the spread of two rings' ratio, for rings of one sample
_LEAST_FLOOR, _LEAST_CEILING = 0.03, 0.7  # of a ring's power


class Profile(NamedTuple):
    """Standard deviations of the noise in one sample."""

    floor: float  # what the power falls towards
    ceiling: float  # the same with less trust in the signal's fall, so that the noise is seldom above it
    live: int  # coils that are not all zero
    fall: float = 1.0  # of the magnitude, from the middle of k-space to its rim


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
    """The rim of k-space holds the least signal. Under a filter it says nothing of the rest, and the middle is used."""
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

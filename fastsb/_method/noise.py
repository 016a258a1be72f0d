"""The noise in a scan: from what the fit leaves, from the outer samples, and from the file if it agrees with those."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._method import constants
from fastsb._operators.encoding import Coverage, Encoding
from fastsb._types import Array, warn

_POINTS = 512  # of each frame
_MOST_FRAMES = 4
_LEAST_SPARE = 0.05  # of the samples
_FAR_BELOW, _FAR_ABOVE = 8, 3  # the data's level also holds signal and errors of the maps, and so runs high
_NEAR = 2
_LEAST_FLOOR, _LEAST_CEILING = 0.1, 0.7  # of the outer samples' power


class _Outer(NamedTuple):
    """What the outer samples show."""

    floor: float  # that their power falls towards, if the signal's falls with the radius cubed
    ceiling: float  # the same with less trust in that fall, so that the noise is seldom above it
    live: int  # coils that are not all zero


def _from_misfit(encoding: Encoding, coverage: Coverage, misfit: float, live: int) -> float:
    """The fit absorbs the noise of one sample for each unknown that it resolves.

    Those are bounded by the unknowns, by the samples, and by what the coils add around each sampled point, which is
    more where few of its neighbours are sampled.
    """
    maps, layout = encoding.maps, encoding.layout
    points = math.prod(layout.shape) / coverage.acceleration
    samples = points * float(np.minimum(maps.counts, live).mean())
    around_points = points * maps.sets / max(coverage.density, 1e-3) ** constants.FITTED.absorption
    absorbed = 1 / math.hypot(1 / np.count_nonzero(maps.support), 1 / samples, 1 / around_points)
    spare = max(samples - absorbed, _LEAST_SPARE * samples)
    return math.sqrt(misfit / (encoding.frames * spare))


def _from_outer_samples(encoding: Encoding, kspace: Sequence[Array]) -> _Outer:
    frames = range(0, len(kspace), math.ceil(len(kspace) / _MOST_FRAMES))
    picks = [encoding.some_samples(frame, _POINTS) for frame in frames]
    radii = np.concatenate([distances for _, distances in picks])
    samples = [
        kspace[frame].reshape(len(kspace[0]), -1).take(at, 1) for frame, (at, _) in zip(frames, picks, strict=True)
    ]
    power = np.square(abs(np.concatenate(samples, axis=1)), dtype=float)
    live = max(int(np.count_nonzero(power.any(1))), 1)
    order = np.argsort(radii, kind="stable")
    power = power.sum(0)[order] / live
    if len(power) < 16:
        weakest = math.sqrt(power.min()) if len(power) else 0.0
        return _Outer(weakest, weakest, live)
    quarter = len(power) // 4
    median_of_noise = 1 - 1 / (3 * live) + 0.02 / live**2  # of the mean of so many exponential variables
    near, far = np.sort(power[-2 * quarter :].reshape(2, -1))[:, quarter // 2] / median_of_noise
    inner_radius, outer_radius = radii[order[[-quarter - quarter // 2, -quarter // 2]]]
    fall = (outer_radius / inner_radius) ** 3
    signal = max(near - far, 0) / max(fall - 1, 0.1)
    floor, ceiling = (math.sqrt(max(far - signal, least * far)) for least in (_LEAST_FLOOR, _LEAST_CEILING))
    return _Outer(floor, ceiling, live)


def estimate(encoding: Encoding, coverage: Coverage, misfit: float, kspace: Sequence[Array], scale: float) -> float:
    """The noise in the units of `kspace`. `misfit` is what the fit leaves of `scale` times those.

    That also holds what the maps cannot explain, which smoothing does little against. So beyond the level of the outer
    samples, which hold all of the noise and little of such errors, it counts only in part. An image explains all the
    data of one coil, and may nearly do so for two or three, so there the outer samples count for more.
    """
    floor, ceiling, live = _from_outer_samples(encoding, kspace)
    if live <= encoding.maps.sets:
        return floor
    left = _from_misfit(encoding, coverage, misfit, live) / scale
    if left > ceiling > 0:
        return ceiling * (left / ceiling) ** constants.FITTED.misfit_trust
    return math.sqrt(left * max(left, floor)) if live <= 3 * encoding.maps.sets else left


def reconciled(stated: float | None, estimated: float) -> float:
    """A file's level, as far as the data bear it out."""
    if stated is None or not estimated:
        return estimated if stated is None else stated
    if not estimated / _FAR_BELOW <= stated <= estimated * _FAR_ABOVE:
        warn(
            f"the file's noise scan gives a level of {stated:.3g}, and the data show {estimated:.3g}; going by the "
            "data. To insist on a level, give Settings(noise=...) or --noise"
        )
        return estimated
    return min(max(stated, estimated / _NEAR), estimated * _NEAR)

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

import numpy as np

from fastsb._findings import Code, warn
from fastsb._method import constants
from fastsb._method.noise_background import background_noise
from fastsb._method.noise_profile import Profile, noise_profile
from fastsb._method.sampling import Sampling
from fastsb._operators.encoding import Coverage, Encoding
from fastsb._types import Array

_LEAST_SPARE = 0.05  # of the samples
_FEW_COILS = 3  # for each set of maps; an image may explain nearly all of their data
_FAR_BELOW, _FAR_ABOVE = 8, 3  # the data's level also holds signal and errors of the maps, and so runs high
_NEAR = 2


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

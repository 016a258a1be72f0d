"""The noise in a scan, and the weight of the data term that suits it."""

import functools
import math

import numpy as np

from fastsb._operators.encoding import Encoding
from fastsb._operators.system import LinearSystem
from fastsb._types import Array

_PILOT_STEPS = 2
_PILOT_DAMPING = 0.03  # of the preconditioner, relative to the largest eigenvalue of N
_OUTER_SHARE = 0.25
_MU_FACTOR = 0.033
_ACCELERATION_RANGE = (4, 12)
_MU_RANGE = (0.05, 1000.0)


def from_misfit(system: LinearSystem, encoding: Encoding, measured: Array, energy: float) -> float:
    """The noise that would explain what a short least-squares fit leaves of the data.

    Errors in the maps count too, as they should: the iteration must fit them no more than it fits noise.
    `system` holds `measured` as its x, and does so again afterwards.
    """
    normal_x, power = system.normal_x.copy(), encoding.maps.norm**2
    system.weigh((1.0, 0.0, 0.0), preconditioner_weights=(1.0, 0.0, _PILOT_DAMPING * power))
    system.x *= 1 / power
    system.normal_x *= 1 / power
    system.restart_residual(measured, measured, feedback=False)
    system.solve(0.0, _PILOT_STEPS)
    misfit = max(energy - system.restart_residual(measured, measured, feedback=False), 0)
    system.x[:], system.normal_x[:] = measured, normal_x
    # The fit absorbs one sample's noise for each unknown that it resolves. Where the unknowns outnumber the
    # sampled points, coils resolve about the cube root of their number for each point.
    points, coils, sets = encoding.sample_count, encoding.coils, encoding.sets
    fitted = min(np.count_nonzero(encoding.maps.support), points * sets * (coils / sets) ** (1 / 3))
    return math.sqrt(misfit / (points * coils - fitted))


def from_outer_samples(kspace: Array, mask: Array) -> float:
    """For one coil, which any image explains: the level of the outermost samples, where little signal is left."""
    radii = functools.reduce(np.add.outer, (np.linspace(-1, 1, n, dtype=np.float32) ** 2 for n in mask.shape))
    outer = mask & (radii >= np.quantile(radii[mask], 1 - _OUTER_SHARE))
    return float(np.median(abs(kspace[:, outer]))) / math.sqrt(math.log(2))  # the median of a Rayleigh magnitude


def detail(encoding: Encoding, measured: Array) -> float:
    """The root mean square of the zero-filled image's gradient, made up for the share of samples that is missing."""
    shape = encoding.layout.shape
    image = measured[..., : shape[-1]].reshape(-1, *shape)
    total = 0.0
    for axis in range(1, image.ndim):
        differences = np.diff(image, axis=axis).reshape(-1).view(encoding.layout.real)
        total += float(np.einsum("i,i", differences, differences))
    return math.sqrt(total / encoding.sample_count)


def best_mu(noise: float, detail: float, acceleration: float) -> float:
    """The weight for an image of brightness 1, from its noise, its detail and its undersampling.

    A Bayesian threshold asks for detail / noise², and a threshold at the noise for 1 / noise. Feedback restores
    strong detail whatever the weight, which puts the best one halfway between them. The data term has
    1 / acceleration of its terms left, and is scaled up for that. The factor is fitted; see docs/method.md.
    """
    if noise == 0:
        return _MU_RANGE[1]
    mu = _MU_FACTOR * np.clip(acceleration, *_ACCELERATION_RANGE) * math.sqrt(detail / noise) / noise
    return float(np.clip(mu, *_MU_RANGE))

"""The noise in a scan, and the weight of the data term that suits it."""

import math

import numpy as np

from fastsb._operators.encoding import Encoding
from fastsb._operators.system import LinearSystem
from fastsb._types import Array, Shape

_PILOT_STEPS = 2
_PILOT_DAMPING = 0.03  # of the preconditioner, relative to the largest eigenvalue of N
_MOST_POINTS = 1 << 14
_PROBES = 64  # points that show whether a coil is dead
_MU_FACTOR = 0.033
_USUAL_FEEDBACKS = 20
_MOST_ACCELERATION = 12
_LEAST_MU = 0.05
_MOST_MU_FOR_DETAIL = 450.0  # beyond it, one PCG step no longer keeps up with the data term
_MOST_COUPLING = 2.0  # lam + gamma, over mu


def _pilot_misfit(system: LinearSystem, power: float, measured: Array, energy: float) -> float:
    """|E x - y|² after a short least-squares fit. `system` holds `measured` as its x, and does so again afterwards."""
    normal_x = system.normal_x.copy()
    system.weigh((1.0, 0.0, 0.0), preconditioner_weights=(1.0, 0.0, _PILOT_DAMPING * power))
    system.x *= 1 / power
    system.normal_x *= 1 / power
    system.restart_residual(measured, measured, feedback=False)
    system.solve(0.0, _PILOT_STEPS)
    misfit = max(energy - system.restart_residual(measured, measured, feedback=False), 0)
    system.x[:], system.normal_x[:] = measured, normal_x
    return misfit


def _spare_samples(encoding: Encoding, crowding: float, coils: int) -> float:
    """How many samples' noise the fit leaves: it absorbs that of one for each unknown that it resolves.

    Those are bounded by the unknowns, by the samples, and by what the coils add around each sampled point, which is
    more where few of its neighbours are sampled. The exponent is fitted to scans of pure noise.
    """
    points = encoding.sample_count
    bounds = (np.count_nonzero(encoding.maps.support), points * coils, points * encoding.sets / crowding**2.5)
    return points * coils - 1 / math.hypot(*(1 / bound for bound in bounds))


def _from_outer_samples(samples: Array, points: Array, grid: Shape) -> float:
    """The floor that the power of the samples falls towards, taking the signal's to fall with the radius cubed."""
    positions = zip(np.unravel_index(points, grid), grid, strict=True)
    radii = np.sqrt(sum(((index - length // 2) / length) ** 2 for index, length in positions))
    power = abs(samples).astype(float) ** 2
    if len(points) < 16:
        return math.sqrt(power.min())
    *_, inner, outer = np.array_split(np.argsort(radii, kind="stable"), 4)
    near, far = (np.median(power[:, shell], axis=1).mean() / math.log(2) for shell in (inner, outer))  # as for noise
    fall = (np.median(radii[outer]) / np.median(radii[inner])) ** 3
    return math.sqrt(far - np.clip((near - far) / max(fall - 1, 0.1), 0, 0.9 * far))


def estimate(
    system: LinearSystem,
    encoding: Encoding,
    crowding: float,
    measured: Array,
    energy: float,
    kspace: Array,
    unit: float,
) -> float:
    """The noise, in the units of `kspace`, that would explain what a short fit leaves of the data.

    Errors in the maps count too, as they should: the iteration must fit them no more than it fits noise. An image
    explains all the data of one coil, and may nearly do so for two or three, so these go by their outer samples too.
    """
    flat = kspace.reshape(len(kspace), -1)
    live = np.flatnonzero(flat[:, encoding.some_points(_PROBES)].any(1))
    live = live if len(live) else np.arange(len(flat))
    level = 0.0
    if len(live) > encoding.sets:
        misfit = _pilot_misfit(system, encoding.maps.norm**2, measured, energy)
        level = unit * math.sqrt(misfit / _spare_samples(encoding, crowding, min(len(live), encoding.coils)))
    if len(live) <= 3 * encoding.sets:
        points = encoding.some_points(_MOST_POINTS)
        level = max(level, _from_outer_samples(flat[np.ix_(live, points)], points, kspace.shape[1:]))
    return level


def detail(encoding: Encoding, measured: Array) -> float:
    """The root mean square of the zero-filled image's gradient, made up for the share of samples that is missing."""
    shape = encoding.layout.shape
    image = measured[..., : shape[-1]].reshape(-1, *shape)
    total = 0.0
    for axis in range(1, image.ndim):
        differences = np.diff(image, axis=axis).reshape(-1).view(encoding.layout.real)
        total += float(np.einsum("i,i", differences, differences))
    return math.sqrt(total / encoding.sample_count)


def best_mu(noise: float, detail: float, acceleration: float, feedbacks: int | None) -> float:
    """The weight for an image of brightness 1, from its noise, its detail and its undersampling.

    A Bayesian threshold asks for detail / noise², and a threshold at the noise for 1 / noise. Feedback restores
    strong detail whatever the weight, which puts the best one halfway between them. The data term has
    1 / acceleration of its terms left, and is scaled up for that; by less below 4, where the coils fill the gaps.
    The factor is fitted for `_USUAL_FEEDBACKS`; see docs/method.md. Each one adds the data term again, so a longer
    run shares the same total, and a run with none (None) takes it all at once.
    """
    sparsity = min(max(acceleration, 2 * math.sqrt(acceleration)), _MOST_ACCELERATION)
    weight = sparsity * math.sqrt(detail / noise) / noise if noise else math.inf
    share = _USUAL_FEEDBACKS if feedbacks is None else min(_USUAL_FEEDBACKS / feedbacks, 1)
    return float(max(min(_MU_FACTOR * weight * share, _MOST_MU_FOR_DETAIL * detail), _LEAST_MU * share))


def coupling_scale(mu: float, coupling: float) -> float:
    """The factor for lam and gamma, whose sum is `coupling`: far above mu they make feedback overshoot and ring."""
    return min(_MOST_COUPLING * mu / coupling, 1.0) if coupling else 1.0

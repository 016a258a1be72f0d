"""The least-squares fit that a default run starts from, and what it shows of the image."""

import cmath
import functools
import math
from typing import NamedTuple

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE
from fastsb._kernels.pcg import Limits
from fastsb._kernels.stencils import Weights, neighbour_products
from fastsb._method import constants
from fastsb._method.units import bright_level
from fastsb._operators.layout import Layout
from fastsb._operators.system import LinearSystem
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_MOST_STEPS = 16
_POOLED_STEPS = 4
_POOLING = 100.0  # a coupling in time that moves all frames alike
_RESOLVED = 3  # times the precision: the least share of |y|² that a misfit can be told to
_LEVEL_PIXELS = 1 << 12
_STEEP = 0.1  # radians for each pixel; a steeper linear phase would pass for detail
_COHERENT = 0.5  # the correlation of neighbours, below which their phase difference says nothing


class Fit(NamedTuple):
    misfit: float  # |E x - y|²
    level: float  # the image's bright level
    detail: float  # the root mean square of its gradient, less any linear phase, over `level`
    change: float  # the same for the difference between neighbouring frames
    cycles: Shape  # of a linear phase that is worth removing, along each axis of the layout


def fit_least_squares(team: Team, system: LinearSystem, energy: float, is_folded: bool) -> Fit:
    """Leave the fit in `system`. `energy` is |y|².

    Until it settles, what it has not yet unfolded would pass for noise. The frames of a series first move together,
    so that each starts from the pooled image.

    Where the image `is_folded` in sharp copies, the fit goes on for longer. The prior takes a folded edge for detail,
    so only the data remove it, and conjugate gradients do that in far fewer steps than the iterations do.

    N is singular wherever the coils cannot fill a gap, and conjugate gradients would amplify rounding there without
    end. So the fit minimises |E x - y|² + ridge |x|². Each step lowers that from |y|², which bounds the image by
    |y| / sqrt(ridge) after any number of steps; and it keeps the ridge's share of |y|², so the stop can always fire.
    """
    fitted, encoding = constants.FITTED, system.encoding
    power = encoding.maps.norm**2
    if not power:
        return Fit(energy, 0.0, 0.0, 0.0, ())
    settled = fitted.folded_fit_settled if is_folded else fitted.fit_settled
    damping = fitted.series_fit_damping if encoding.frames > 1 else fitted.fit_damping
    stages = [(0.0, _MOST_STEPS)]
    if encoding.frames > 1:
        stages = [(_POOLING, _POOLED_STEPS), (fitted.fit_time_coupling, _MOST_STEPS)]
    misfit, least = energy, _RESOLVED * float(np.finfo(encoding.layout.real).eps) * energy
    system.restart()
    for coupling, steps in stages:
        preconditioned = Weights(mu=1.0, gamma=damping * power, lam_time=coupling * power)
        system.weigh(Weights(mu=1.0, gamma=RIDGE * power), preconditioned)
        explained = system.solve(Limits(steps, 0.0, misfit, settled)).explained
        misfit = max(energy - explained, least)
    system.rest()
    level = _sampled_level(system.x, encoding.maps.inside, encoding.layout)
    return Fit(misfit, level, *_describe(team, system, level or 1.0))


def _sampled_level(x: Array, inside: Array, layout: Layout) -> float:
    """The bright level from a lattice of pixels, or from all if that misses the object."""
    frames = x.reshape(-1, *inside.shape).swapaxes(0, 1)[..., : layout.shape[-1]]
    inside = inside[:, None, :, : layout.shape[-1]]
    step = max(math.isqrt(frames[0].size // _LEVEL_PIXELS), 1)
    lattice = frames[..., ::step, ::step] * inside[..., ::step, ::step]
    level = bright_level(lattice)
    return level if np.count_nonzero(abs(lattice) > level / 10) > _LEVEL_PIXELS / 20 else bright_level(frames * inside)


def _describe(team: Team, system: LinearSystem, level: float) -> tuple[float, float, Shape]:
    """The detail, change and cycles of a `Fit`."""
    layout, inside = system.encoding.layout, system.encoding.maps.inside
    sums = np.zeros((team.size, 8), complex)
    neighbour_products(team, layout.planes_rows_columns, system.timeline, system.x, inside, sums)
    along_z, along_y, along_x, in_time, energy, pixels = sums.sum(0).tolist()[:6]
    products = (along_z, along_y, along_x) if len(layout.shape) == 3 else (along_z, along_x)
    energy, unit = energy.real, (pixels.real or 1) * level**2
    gradient, cycles = 0.0, []
    for product, length in zip(products, layout.shape, strict=True):
        slope = cmath.phase(product)
        is_linear = abs(product) > _COHERENT * energy and abs(slope) > _STEEP
        cycles.append(round(slope * length / (2 * math.pi)) if is_linear else 0)
        gradient += 2 * max(energy - abs(product), 0)
    return math.sqrt(gradient / unit), math.sqrt(in_time.real / unit), tuple(cycles)


def linear_phase(layout: Layout, cycles: Shape) -> Array:
    """A phase ramp of so many cycles along each axis, as (rows, pitch)."""
    waves = [np.exp(2j * np.pi * count * np.arange(n) / n) for count, n in zip(cycles, layout.shape, strict=True)]
    waves[-1] = np.resize(waves[-1], layout.padded[1])
    return functools.reduce(np.multiply.outer, [wave.astype(layout.dtype) for wave in waves]).reshape(layout.padded)

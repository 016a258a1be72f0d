"""Calibration data from a trajectory whose centre is undersampled too, as when a spiral lacks some of its arms.

One low-resolution object and smooth maps are fitted together by regularised Gauss-Newton steps (Uecker et al., Magn
Reson Med 60:674, 2008). Their product fills the gaps.
"""

import functools
import math

import numpy as np

from fastsb._calibration.coil_fit import CoilFit, ScatteredPoints
from fastsb._calibration.conjugate_gradients import conjugate_gradients
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.centred import crop, to_kspace
from fastsb._types import Array, Shape

_SIDES = {2: 20, 3: 12}  # of the block
_SPARE = 4  # frequencies of the model beyond the block
_MAP_WIDTH = 0.2  # of the Gaussian by which a map's values are correlated, in fields of view
_FAINTEST_MODE = 1e-5
_USUAL, _ACROSS_A_GAP = (12, 2.5), (20, 2.0)  # Newton steps, and by how much the damping falls with each
_MOST_STEPS, _SETTLED = 20, 0.01  # of conjugate gradients; the share of the squared residual that they leave
_DATA_NORM = 0.5  # the root mean square of the coil images, beside a start of ones


@functools.lru_cache(4)
def _smooth_basis(model: Shape) -> Array:
    """The smooth modes as (pixels, modes), scaled so that white coefficients give maps of about unit size."""
    factors = []
    for length in model:
        offsets = np.subtract.outer(np.arange(length), np.arange(length)) / length
        values, vectors = np.linalg.eigh(np.exp(-0.5 * (offsets / _MAP_WIDTH) ** 2))
        kept = values > _FAINTEST_MODE * values.max()
        factors.append(vectors[:, kept] * np.sqrt(values[kept]))
    basis = functools.reduce(np.kron, factors)
    power = np.square(basis).sum(0)
    return np.ascontiguousarray(basis[:, power > _FAINTEST_MODE * power.max()], np.float32)


def _real_product(matrix: Array, values: Array) -> Array:
    return np.asarray(matrix @ values.view(np.float32)).view(np.complex64)


class JointFit(CoilFit):
    """The unknowns are one vector: the object's pixels, and then (modes, coils) for the maps."""

    def _split(self, unknowns: Array) -> tuple[Array, Array]:
        """The object as (pixels, 1), and the maps as (pixels, coils)."""
        basis = _smooth_basis(self._gridded.shape[:-1])
        return unknowns[: len(basis), None], _real_product(basis, unknowns[len(basis) :].reshape(basis.shape[1], -1))

    def _convolved(self, images: Array) -> Array:
        return self._normal(images.reshape(self._gridded.shape)).reshape(images.shape)

    def _gradient(self, image: Array, maps: Array, residual: Array) -> Array:
        basis = _smooth_basis(self._gridded.shape[:-1])
        return np.concatenate([np.vecdot(maps, residual), _real_product(basis.T, image.conj() * residual).ravel()])

    def _newton_step(self, image: Array, maps: Array, residual: Array, damping: float) -> Array:
        def normal(change: Array) -> Array:
            image_change, maps_change = self._split(change)
            return self._gradient(image, maps, self._convolved(image_change * maps + image * maps_change))

        return conjugate_gradients(normal, residual, damping, _MOST_STEPS, settled=_SETTLED)[0]

    def coil_images(self, steps: int, damping_fall: float) -> Array:
        """Fit the object and the maps, and return their product as (coils, *model)."""
        *model, coils = self._gridded.shape
        pixels, modes = _smooth_basis(tuple(model)).shape
        scale = _DATA_NORM * math.sqrt(pixels) / float(np.linalg.norm(self._gridded))
        gridded = scale * self._gridded.reshape(pixels, coils)
        unknowns = np.zeros(pixels + modes * coils, np.complex64)
        unknowns[:pixels] = 1
        for number in range(steps):
            damping, (image, maps) = damping_fall**-number, self._split(unknowns)
            gradient = self._gradient(image, maps, gridded - self._convolved(image * maps))
            unknowns += self._newton_step(image, maps, gradient - damping * unknowns, damping)
        image, maps = self._split(unknowns)
        return np.asarray((image * maps).T.reshape(coils, *model) / scale)


def filled_centre(samples: Array, points: Array, weights: Array, grid: Shape, has_gap: bool) -> Array:
    """Centred Cartesian k-space, (coils, *block), from (coils, samples) that are not all zero."""
    side = _SIDES[max(sum(length > 1 for length in grid), 2)]
    sides = tuple(min(side, length) for length in grid)
    near = (abs(points) <= np.array(sides) // 2 + 1).all(1)
    model = tuple(min(side + _SPARE, length) for length in grid)
    peak = float(abs(samples[:, near]).max())
    with single_threaded_blas():
        fit = JointFit(
            (samples[:, near] / peak).astype(np.complex64), ScatteredPoints(points[near], weights[near], model)
        )
        images = fit.coil_images(*_ACROSS_A_GAP if has_gap else _USUAL)
    return np.ascontiguousarray(crop(to_kspace(images, range(1, images.ndim)), sides), samples.dtype) * peak

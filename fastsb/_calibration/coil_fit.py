"""Low-resolution coil images from scattered samples, by a few steps of conjugate gradients.

Where samples are too sparse, the start and the preconditioner decide what fills the gaps, so they carry what is known:
first that the object lies within the field of view, then where it lies, and that all coils see the same one.
"""

import functools
import math

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE, conjugate_gradients
from fastsb._operators.fourier import Transform
from fastsb._operators.toeplitz import doubled_length
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.centred import crop, to_kspace
from fastsb._runtime.nonuniform import from_samples
from fastsb._runtime.team import SOLO
from fastsb._types import Array, Shape

_TOLERANCE = 1e-3
_OUTSIDE = 0.02  # the energy expected outside the field of view, or the object, over that inside
_BRIGHT = 0.3  # of the peak
_FIRST_STEPS, _JOINT_STEPS, _LAST_STEPS = 2, 4, 2
_BLURS = 3
_SINGLE = np.dtype(np.complex64)

_SIDES = {2: 20, 3: 12}  # of the block
_SPARE = 4  # frequencies of the model beyond the block
_MAP_WIDTH = 0.2  # of the Gaussian by which a map's values are correlated, in fields of view
_FAINTEST_MODE = 1e-5
_USUAL, _ACROSS_A_GAP = (12, 2.5), (20, 2.0)  # Newton steps, and by how much the damping falls with each
_MOST_STEPS, _SETTLED = 20, 0.01  # of conjugate gradients; the share of the squared residual that they leave
_DATA_NORM = 0.5  # the root mean square of the coil images, beside a start of ones


class ScatteredPoints:
    """Weighted points, in cycles per field of view of a small `model` grid, and the convolution that they make."""

    def __init__(self, points: Array, weights: Array, model: Shape) -> None:
        self._points, self._weights, self.model = points, weights, model
        doubled = tuple(2 * length for length in model)
        spread = from_samples(weights.astype(_SINGLE)[None], 2 * points, doubled, _TOLERANCE)[0]
        gain = math.sqrt(math.prod(doubled)) / math.prod(model)
        eigenvalues = np.fft.fftn(np.fft.ifftshift(spread)).real * gain
        self.largest_eigenvalue = float(eigenvalues.max())
        self._transform = Transform(model, _SINGLE, tuple(map(doubled_length, model)))
        self._spectrum = self._transform.weights(eigenvalues[None])

    def gridded(self, samples: Array) -> Array:
        """The images, (*model, coils), of weighted (coils, samples)."""
        images = from_samples(samples * self._weights, self._points, self.model, _TOLERANCE)
        return np.ascontiguousarray(np.moveaxis(images, 0, -1))

    def convolved(self, images: Array) -> Array:
        """What `gridded` gives for the samples of (*model, coils)."""
        *others, last, coils = images.shape
        rows = images.reshape(-1, last, coils).transpose(2, 0, 1)
        padded = aligned_zeros((coils, 1, math.prod(others), whole_packs(last, _SINGLE)), _SINGLE)
        padded[:, 0, :, :last] = rows
        self._transform.convolve(SOLO, padded, self._spectrum)
        return np.ascontiguousarray(padded[:, 0, :, :last].transpose(1, 2, 0)).reshape(images.shape)


class CoilFit:
    """Weighted least squares for images of `(*model, coils)`."""

    def __init__(self, samples: Array, points: ScatteredPoints) -> None:
        self._normal, self._gridded = points.convolved, points.gridded(samples)
        self._ridge = RIDGE * points.largest_eigenvalue

    def solve(self, field_of_view: Shape, rounds: int) -> Array:
        """The coil images, (coils, *model). `field_of_view` is the middle of the model, in its pixels."""
        expected = np.full(self._gridded.shape[:-1], _OUTSIDE, np.float32)
        crop(expected, field_of_view)[...] = 1
        within_view = functools.partial(np.multiply, expected[..., None])
        images, _ = conjugate_gradients(self._normal, self._gridded, self._ridge, _FIRST_STEPS, within_view)
        for _ in range(rounds):
            images = self._refine(images)
        return np.moveaxis(images, -1, 0)

    def _refine(self, images: Array) -> Array:
        """Fit one object under rough maps, as SENSE does; then let each coil fit what is left."""
        maps = images
        for axis in _BLURS * list(range(images.ndim - 1)):
            maps = 2 * maps + np.roll(maps, 1, axis) + np.roll(maps, -1, axis)
        maps /= np.maximum(np.linalg.norm(maps, axis=-1, keepdims=True), 1e-18)
        level = np.linalg.norm(images, axis=-1, keepdims=True)
        for axis in range(images.ndim - 1):
            level = np.maximum(level, np.maximum(np.roll(level, 1, axis), np.roll(level, -1, axis)))
        expected = np.minimum(level / max(_BRIGHT * level.max(), 1e-18), 1) ** 2 + _OUTSIDE

        def under_maps(residual: Array) -> Array:
            return np.asarray(maps * (expected * np.vecdot(maps, residual)[..., None]))

        joint, left = conjugate_gradients(self._normal, self._gridded, self._ridge, _JOINT_STEPS, under_maps)
        within_object = functools.partial(np.multiply, expected)
        return np.asarray(joint + conjugate_gradients(self._normal, left, self._ridge, _LAST_STEPS, within_object)[0])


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
    """Fits one object and smooth maps together, where the centre is undersampled too. Their product fills the gaps.

    It takes regularised Gauss-Newton steps (Uecker et al., Magn Reson Med 60:674, 2008). The unknowns are one vector:
    the object's pixels, and then (modes, coils) for the maps.
    """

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

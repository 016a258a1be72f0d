"""Low-resolution coil images from scattered samples, by a few steps of conjugate gradients.

Where samples are too sparse, the start and the preconditioner decide what fills the gaps, so they carry what is known:
first that the object lies within the field of view, then where it lies, and that all coils see the same one.
"""

import functools
import math

import numpy as np

from fastsb._calibration.conjugate_gradients import RIDGE, conjugate_gradients
from fastsb._runtime.centred import crop
from fastsb._runtime.nonuniform import from_samples
from fastsb._types import Array, Shape

_TOLERANCE = 1e-3
_OUTSIDE = 0.02  # the energy expected outside the field of view, or the object, over that inside
_BRIGHT = 0.3  # of the peak
_FIRST_STEPS, _JOINT_STEPS, _LAST_STEPS = 2, 4, 2
_BLURS = 3


@functools.lru_cache(16)
def _padded_transform(length: int) -> tuple[Array, Array]:
    """The Fourier transform of a line padded to twice its length, and its adjoint."""
    forward = np.exp(-1j * np.pi * np.outer(np.arange(2 * length), np.arange(length)) / length).astype(np.complex64)
    return forward, np.ascontiguousarray(forward.conj().T)


class CoilFit:
    """Weighted least squares for images of `(*model, coils)`. `points` are in cycles per field of view of the model."""

    def __init__(self, samples: Array, points: Array, weights: Array, model: Shape) -> None:
        doubled = tuple(2 * length for length in model)
        spread = from_samples(weights.astype(np.complex64)[None], 2 * points, doubled, _TOLERANCE)[0]
        spectrum = np.fft.fftn(np.fft.ifftshift(spread), norm="ortho").real / math.prod(model)
        self._spectrum = spectrum.ravel().astype(np.complex64)
        self._ridge = RIDGE * float(spectrum.max()) * math.prod(doubled)
        self._forward, self._backward = zip(*map(_padded_transform, model), strict=True)
        gridded = from_samples(samples * weights, points, model, _TOLERANCE)
        self._gridded = np.ascontiguousarray(np.moveaxis(gridded, 0, -1))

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

    def _normal(self, images: Array) -> Array:
        """A convolution. Each product moves its axis to the other end, so that it is one large product of matrices."""
        spectra = images
        for forward in self._forward:
            spectra = spectra.reshape(forward.shape[1], -1).T @ forward.T
        spectra = spectra.reshape(images.shape[-1], -1)
        spectra *= self._spectrum
        for backward in self._backward[::-1]:
            spectra = backward @ spectra.reshape(-1, backward.shape[1]).T
        return spectra.reshape(images.shape)

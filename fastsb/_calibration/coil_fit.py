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
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.centred import crop
from fastsb._runtime.nonuniform import from_samples
from fastsb._runtime.team import SOLO
from fastsb._types import Array, Shape

_TOLERANCE = 1e-3
_OUTSIDE = 0.02  # the energy expected outside the field of view, or the object, over that inside
_BRIGHT = 0.3  # of the peak
_FIRST_STEPS, _JOINT_STEPS, _LAST_STEPS = 2, 4, 2
_BLURS = 3
_SINGLE = np.dtype(np.complex64)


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

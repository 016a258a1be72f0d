"""The convolution C that sampling applies to each coil's image. It depends on no maps and no data."""

import math
from typing import Self

import numpy as np

from fastsb._operators.fourier import Transform
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.parallel import Team
from fastsb._runtime.recent import remembered
from fastsb._types import Array, Shape


class PointSpread:
    """`eigenvalues` is (frames or 1, ...), zero frequency first, over the axes of `transform`.

    Each axis has the grid's length, for a circulant C, or twice that, for a Toeplitz one.
    """

    def __init__(self, transform: Transform, eigenvalues: Array) -> None:
        self.transform, self.eigenvalues, self.weights = transform, eigenvalues, transform.weights(eigenvalues)

    def shifted(self, cycles: Shape) -> Self:
        """The same for images that have lost a linear phase of so many cycles along each axis."""
        steps = np.array(self.eigenvalues.shape[1:]) // self.transform.shape
        axes = tuple(range(1, self.eigenvalues.ndim))
        return type(self)(self.transform, np.roll(self.eigenvalues, -steps * cycles, axes))

    @remembered
    def _smoothing(self) -> tuple[Transform, Array]:
        """The circulant whose real part less its imaginary one convolves a real spectrum with the weights.

        Sweeps take real eigenvalues alone. These are the weights' Hartley transform, whose even part acts on the real
        part of the result, and whose odd part on the imaginary one. The axes are reversed, as in a spectrum.
        """
        lags = np.fft.fftn(_as_stored(self.transform.unpadded(self.weights)), axes=range(1, self.eigenvalues.ndim))
        across = Transform(self.transform.lengths[::-1], self.transform.dtype)
        return across, across.weights(lags.real + lags.imag)

    def smoothed(self, team: Team, spectrum: Array) -> Array:
        """Convolve each frame's eigenvalues with a real spectrum, and give that at the grid's frequencies.

        The spectrum is laid out as the weights are. The result is the mean over the frequencies, not their sum.
        """
        across, hartley = self._smoothing()
        *others, last = across.shape
        images = aligned_zeros((len(hartley), *others, whole_packs(last, across.dtype)), across.dtype)
        images[..., :last] = _as_stored(self.transform.unpadded(spectrum[None]))
        across.convolve(team, images.reshape(len(images), 1, math.prod(others), -1), hartley)
        convolved = _as_stored(images.real[..., :last] - images.imag[..., :last])
        return np.asarray(np.maximum(self.transform.resampled(convolved, self.transform.shape), 0))


def _as_stored(spectra: Array) -> Array:
    """Reverse all axes but the first."""
    return spectra.transpose(0, *range(spectra.ndim - 1, 0, -1))

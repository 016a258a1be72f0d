"""The convolution C that sampling applies to each coil's image. It depends on no maps and no data."""

import math
from typing import Self

import numpy as np

from fastsb._operators.fourier import Transform
from fastsb._runtime.buffers import aligned_zeros, whole_packs
from fastsb._runtime.fft import fast_length
from fastsb._runtime.parallel import Team
from fastsb._runtime.recent import remembered
from fastsb._types import Array, Shape

_ODD_PARTS = (1, 3, 5, 25)  # of the lengths that are worth shortening a convolution to


class PointSpread:
    """`eigenvalues` is (frames or 1, ...), zero frequency first, over the axes of `transform`.

    Each axis has the grid's length, for a circulant C, or twice that, for a Toeplitz one.
    """

    def __init__(self, transform: Transform, eigenvalues: Array) -> None:
        self.transform, self.eigenvalues, self.weights = transform, eigenvalues, transform.weights(eigenvalues)
        self._shorter: Self | None = None

    def shifted(self, cycles: Shape) -> Self:
        """The same for images that have lost a linear phase of so many cycles along each axis."""
        steps = np.array(self.eigenvalues.shape[1:]) // self.transform.shape
        axes = tuple(range(1, self.eigenvalues.ndim))
        return type(self)(self.transform, np.roll(self.eigenvalues, -steps * cycles, axes))

    def within(self, extents: Shape) -> Self:
        """The same between maps that reach over only so many pixels along each axis, where shorter FFTs then do."""
        shape, usual = self.transform.shape, self.transform.lengths
        needed = [max(2 * extent - 1, length + 1) for extent, length in zip(extents, shape, strict=True)]
        lengths = tuple(min(fast_length(least, _ODD_PARTS), own) for least, own in zip(needed, usual, strict=True))
        if lengths == usual:
            return self
        shorter = self._shorter  # only the last is kept, and another thread may replace it
        if shorter is None or shorter.transform.lengths != lengths:
            shorter = self._shorter = type(self)(Transform(shape, self.transform.dtype, lengths), self.eigenvalues)
        return shorter

    @remembered
    def _across(self) -> Transform:
        """The transform of a spectrum, whose axes are reversed."""
        return Transform(self.transform.lengths[::-1], self.transform.dtype)

    def _as_circulant(self, spectra: Array) -> Array:
        """The weights of the circulant whose real part less its imaginary one convolves with a real spectrum.

        Sweeps take real eigenvalues alone. These are a Hartley transform, whose even part acts on the real part of the
        result, and whose odd part on the imaginary one.
        """
        return self._across().weights(_hartley(_as_stored(self.transform.unpadded(spectra))[0])[None])

    @remembered
    def _own_circulant(self) -> Array:
        return self._as_circulant(self.weights)

    def smoothed(self, team: Team, spectrum: Array) -> Array:
        """Convolve each frame's eigenvalues with a real spectrum, and give that at the grid's frequencies.

        The spectrum is laid out as the weights are. The result is the mean over the frequencies, not their sum.
        """
        across, spectra = self._across(), spectrum[None]
        if len(self.weights) == 1:
            circulant = self._own_circulant()
        else:  # one transform, and not one for each frame
            circulant, spectra = self._as_circulant(spectra), self.weights
        *others, last = across.shape
        images = aligned_zeros((len(spectra), *others, whole_packs(last, across.dtype)), across.dtype)
        images[..., :last] = _as_stored(self.transform.unpadded(spectra))
        across.convolve(team, images.reshape(len(images), 1, math.prod(others), -1), circulant)
        convolved = _as_stored(images.real[..., :last] - images.imag[..., :last])
        return np.asarray(np.maximum(self.transform.resampled(convolved, self.transform.shape), 0))


def _hartley(values: Array) -> Array:
    """The real part of the FFT of real values plus its imaginary part. Negating the frequencies negates the second."""
    half, length = np.fft.rfftn(values), values.shape[-1]
    negated = np.ix_(*(-np.arange(side) for side in values.shape[:-1]))
    rest = (half.real - half.imag)[negated][..., (length - 1) // 2 : 0 : -1]
    return np.concatenate([half.real + half.imag, rest], -1)


def _as_stored(spectra: Array) -> Array:
    """Reverse all axes but the first."""
    return spectra.transpose(0, *range(spectra.ndim - 1, 0, -1))

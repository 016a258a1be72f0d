"""Plans, buffers and spectra for the FFT sweeps of the encoding kernels."""

import math
from typing import Any

import numpy as np
import scipy.fft

from fastsb._kernels.encoding import Axis, Sweep
from fastsb._runtime.buffers import aligned_zeros, pack_length, whole_packs
from fastsb._runtime.fft import RowPlans, convolution_length, row_pitch, row_plans
from fastsb._runtime.team import new_mailbox
from fastsb._types import Array, Shape

_LINE_BATCH_BYTES = 8192  # of the rows that pass through all coils together; they should stay in first-level cache


def _resize_lags(values: Array, axis: int, length: int, reach: int) -> Array:
    """Carry the lags from -reach to reach of a periodic sequence over to another period, adding any that meet."""
    values = np.moveaxis(values, axis, 0)
    out = np.zeros((length, *values.shape[1:]), values.dtype)
    out[: reach + 1] = values[: reach + 1]
    out[length - reach :] += values[len(values) - reach :]
    return np.moveaxis(out, 0, axis)


class Transform:
    """The FFT over a block of `shape`. With `embed`, lengths that FFTW is slow at give way to fast, longer ones.

    The sweeps that it makes hold the addresses of its plans, so it must outlive them.
    """

    def __init__(self, shape: Shape, dtype: np.dtype[Any], *, embed: bool) -> None:
        self.shape, self.dtype = shape, dtype
        self.lengths = tuple(map(convolution_length, shape)) if embed else shape
        self._batch = pack_length(dtype)
        if len(shape) == 1:
            self._batch = min(max(_LINE_BATCH_BYTES // (self.lengths[0] * dtype.itemsize), 1), 16)
        self._plans: list[RowPlans] = [row_plans(length, self._batch, dtype) for length in self.lengths]
        # A spectrum has its axes reversed, each padded to whole packs.
        self.padded = tuple(whole_packs(length, dtype) for length in reversed(self.lengths))

    def sweep(self, parts: int, slots: int, extents: Array) -> Sweep:
        """Buffers for `parts` threads that work on `slots` blocks or coils at a time."""
        axes = []
        for plans, length, fft_length in zip(self._plans, self.shape, self.lengths, strict=True):
            buffers = aligned_zeros((parts, 2, self._batch, row_pitch(fft_length, self.dtype)), self.dtype)
            axes.append(Axis(plans.execute, plans.forward, plans.backward, length, buffers))
        rank = len(axes)

        def rows_along(axis: int, count: int) -> Array:
            return aligned_zeros(
                (slots, count if rank > 1 else 0, row_pitch(self.lengths[axis], self.dtype)), self.dtype
            )

        turned = spectral = rows_along(0, math.prod(self.padded[:-1]))
        if rank == 3:
            turned = rows_along(1, self.padded[0] * whole_packs(self.shape[0], self.dtype))
        return Sweep(rank, axes[-1], axes[max(rank - 2, 0)], axes[0], extents, turned, spectral, new_mailbox(1))

    def whole(self, blocks: int) -> Array:
        """Extents that leave no row out."""
        return np.tile(np.array([0, self.shape[-2]], np.intp), (blocks, 1))

    def new_spectra(self, count: int) -> Array:
        return aligned_zeros((count, math.prod(self.padded[:-1]), self.padded[-1]), np.finfo(self.dtype).dtype)

    def _unpadded(self, spectrum: Array) -> Array:
        return spectrum.reshape(self.padded).T[tuple(map(slice, self.lengths))]

    def _change_lengths(self, spectrum: Array, lengths: Shape) -> Array:
        """The real spectrum of the same lags at other FFT lengths."""
        for axis, (old, new) in enumerate(zip(spectrum.shape, lengths, strict=True)):
            if old != new:
                lags = _resize_lags(scipy.fft.ifft(spectrum, axis=axis), axis, new, self.shape[axis] - 1)
                spectrum = scipy.fft.fft(lags, axis=axis, overwrite_x=True).real
        return spectrum

    def weights(self, eigenvalues: Array) -> Array:
        """The `spectra` with which a sweep applies the circulant that has these eigenvalues, zero frequency first."""
        spectra = self.new_spectra(1)
        embedded = self._change_lengths(eigenvalues.astype(spectra.dtype, copy=False), self.lengths)
        np.multiply(embedded.T, 1 / math.prod(self.lengths), out=self._unpadded(spectra[0]).T)
        return spectra

    def power(self, spectra: Array) -> Array:
        """The power spectrum on the block's own frequencies, from the partial sums that a sweep left."""
        return self._change_lengths(self._unpadded(spectra.sum(0)), self.shape)

"""Plans, buffers and spectra for the FFTs of the kernels, and the convolution C that sampling applies with them."""

import functools
import math
from typing import Any, Self

import numpy as np

from fastsb._kernels.encoding import Axis, Coils, Sweep, apply_circulant
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._runtime.cache import remembered
from fastsb._runtime.fft import RowPlans, fast_length, row_pitch, row_plans
from fastsb._runtime.team import SOLO, Team
from fastsb._types import Array, Shape

_LINE_BATCH_BYTES = 8192  # of the rows that pass through all coils together; they should stay in first-level cache


def _resize_lags(values: Array, axis: int, length: int, reach: int) -> Array:
    """Carry the lags from -reach to reach of a periodic sequence over to another period, adding any that meet."""
    values = np.moveaxis(values, axis, 0)
    out = np.zeros((length, *values.shape[1:]), values.dtype)
    out[: reach + 1] = values[: reach + 1]
    out[length - reach :] += values[len(values) - reach :]
    return np.moveaxis(out, 0, axis)


def fft_axis(plans: RowPlans, length: int, parts: int) -> Axis:
    """One axis of a sweep. It holds the addresses of the plans, which must outlive it."""
    buffers = aligned_zeros((parts, 2, *plans.shape), plans.dtype)
    return Axis(plans.execute, plans.forward, plans.backward, length, buffers)


class Transform:
    """The FFT over a block of `shape`, which is zero-padded to `lengths` if those are longer.

    The sweeps that it makes hold the addresses of its plans, so it must outlive them.
    """

    def __init__(self, shape: Shape, dtype: np.dtype[Any], lengths: Shape | None = None) -> None:
        self.shape, self.dtype, self.lengths = shape, dtype, lengths or shape
        self.batch = pack_length(dtype)
        if len(shape) == 1:
            fitting = max(_LINE_BATCH_BYTES // (self.lengths[0] * dtype.itemsize), 1)
            self.batch = min(1 << fitting.bit_length() - 1, 8)
        self._plans = [row_plans(length, self.batch, dtype) for length in self.lengths]
        self._no_spectra = np.empty((1, 0, 0), dtype)
        # A spectrum has its axes reversed, each padded to whole packs.
        self.padded = tuple(whole_packs(length, dtype) for length in reversed(self.lengths))
        self.spectrum_shape = (math.prod(self.padded[:-1]), row_pitch(self.lengths[0], dtype))

    def sweep(self, parts: int, items: int = 1, mirrored: bool = False) -> Sweep:
        """Buffers for `parts` threads that have `items` blocks, coils or frames to divide among them.

        A `mirrored` sweep has its directions swapped, which negates the frequencies.
        """
        axes = [fft_axis(plans, length, parts) for plans, length in zip(self._plans, self.shape, strict=True)]
        if mirrored:
            axes = [axis._replace(forward=axis.backward, backward=axis.forward) for axis in axes]
        rank = len(axes)
        workspaces = max(min(parts, items), 1) if rank < 3 else 1
        spectral = self.new_spectra(workspaces)
        transposed = spectral
        if rank == 3:
            rows = self.padded[0] * whole_packs(self.shape[0], self.dtype)
            transposed = aligned_zeros((1, rows, row_pitch(self.lengths[1], self.dtype)), self.dtype)
        x, y = axes[-1], axes[max(rank - 2, 0)]
        return Sweep(rank, x, y, axes[0], transposed, spectral, SOLO)

    def new_spectra(self, count: int) -> Array:
        """Room for the spectra that a sweep works in, which for one axis is none."""
        return aligned_empty((count, *self.spectrum_shape), self.dtype) if len(self.shape) > 1 else self._no_spectra

    @remembered
    def unit_coil(self, rows: int) -> Coils:
        """A single coil without a map, for whole images of so many rows."""
        no_maps = np.zeros((1, 0, 0, 0), self.dtype)
        if len(self.shape) > 1:
            block_rows = math.prod(self.shape[:-1])
            return Coils(no_maps, np.full((rows // block_rows, 3), (1, 0, self.shape[-2])), block_rows)
        blocks = np.full((math.ceil(rows / self.batch), 3), (1, 0, self.batch))
        blocks[-1, 2] = rows - self.batch * (len(blocks) - 1)
        return Coils(no_maps, blocks, self.batch)

    def convolve(self, team: Team, images: Array, weights: Array) -> None:
        """Apply circulants to (count, 1, rows, pitch) in place. The images take the `weights` in turn."""
        unit = self.unit_coil(images.shape[2])
        apply_circulant(
            team, self.sweep(team.size, len(images) * len(unit.blocks)), unit, images, weights, images[None]
        )

    def new_weights(self, count: int) -> Array:
        return aligned_zeros((count, self.spectrum_shape[0], self.padded[-1]), np.finfo(self.dtype).dtype)

    def unpadded(self, spectra: Array) -> Array:
        """A view of (count, rows, pitch) as (count, *lengths), zero frequency first."""
        spectra = spectra.reshape(len(spectra), *self.padded[:-1], -1)
        return spectra.transpose(0, *range(len(self.shape), 0, -1))[:, *map(slice, self.lengths)]

    def resampled(self, spectra: Array, lengths: Shape) -> Array:
        """The real spectra, (count, ...), of the same lags at other FFT lengths, as far as those can hold them."""
        for axis, (old, new) in enumerate(zip(spectra.shape[1:], lengths, strict=True), 1):
            if old == 2 * new:  # which adds the lags that meet
                spectra = spectra[(slice(None),) * axis + (slice(None, None, 2),)]
            elif old != new:
                length = self.shape[axis - 1]
                reach = length - 1 if new == length else min(length - 1, (new - 1) // 2)
                lags = _resize_lags(np.fft.ifft(spectra, axis=axis), axis, new, reach)
                spectra = np.fft.fft(lags, axis=axis).real
        return spectra

    def weights(self, eigenvalues: Array) -> Array:
        """The weights with which a sweep applies circulants of these (count, ...) eigenvalues, zero frequency first."""
        weights = self.new_weights(len(eigenvalues))
        embedded = self.resampled(eigenvalues.astype(weights.dtype, copy=False), self.lengths)
        np.multiply(embedded.T, 1 / math.prod(self.lengths), out=self.unpadded(weights).T)
        return weights


shared_transform = functools.lru_cache(16)(Transform)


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
        lengths = tuple(min(fast_length(least), own) for least, own in zip(needed, usual, strict=True))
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

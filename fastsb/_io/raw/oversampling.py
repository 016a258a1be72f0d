"""Removing the oversampling of readouts, a block of lines at a time."""

import ctypes
import math

import numpy as np

from fastsb._runtime.buffers import aligned_empty
from fastsb._types import Array

_ROWS = 32  # of one FFT plan
_EXECUTE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)


def nearest_samples(length: int, kept: int) -> Array:
    """For each sample of a line without oversampling, the nearest that it had before."""
    return np.clip(np.rint((np.arange(kept) - kept // 2) * length / kept).astype(int) + length // 2, 0, length - 1)


class _Transform:
    """An unnormalised FFT along the last axis, from `source`, which it spoils, to a buffer of its own."""

    def __init__(self, shape: tuple[int, int, int], *, is_forward: bool) -> None:
        from fastsb._runtime.fft import row_plans  # FFTW takes a third of NumPy's time, and is slow to import

        lines, self._coils, length = shape
        self._plans = row_plans(length, _ROWS, np.dtype(np.complex64))
        self._plan = self._plans.forward if is_forward else self._plans.backward
        self._execute = _EXECUTE(self._plans.execute)
        rows, pitch = lines * self._coils, self._plans.shape[1]
        buffers = aligned_empty((2, rows + -rows % _ROWS, pitch), np.complex64)
        buffers[0, rows:] = 0
        self.source, self._target = buffers[:, :rows, :length].reshape(2, *shape)

    def run(self, lines: int) -> Array:
        source, target, row_bytes = self.source.ctypes.data, self._target.ctypes.data, 8 * self._plans.shape[1]
        for start in range(0, lines * self._coils * row_bytes, _ROWS * row_bytes):
            self._execute(self._plan, source + start, target + start)
        return self._target[:lines]


class Cropping:
    """Keeps the central `kept` pixels of whatever is put in `lines`, a buffer of (lines, coils, samples)."""

    def __init__(self, shape: tuple[int, int, int], kept: int) -> None:
        self._to_pixels = _Transform(shape, is_forward=False)
        self._to_samples = _Transform((*shape[:2], kept), is_forward=True)
        self.lines, length = self._to_pixels.source, shape[2]
        # One factor for each pixel stands for the centring and the scale of both transforms.
        turns = np.fft.ifftshift(np.arange(kept) - kept // 2) * (kept // 2 / kept - length // 2 / length)
        self._factors = (np.exp(2j * np.pi * turns) / math.sqrt(length * kept)).astype(np.complex64)

    def run(self, lines: int) -> Array:
        """The first `lines` without their oversampling, until the next call."""
        pixels, central = self._to_pixels.run(lines), self._to_samples.source[:lines]
        negative = len(self._factors) // 2
        positive = len(self._factors) - negative
        np.multiply(pixels[..., :positive], self._factors[:positive], out=central[..., :positive])
        np.multiply(pixels[..., pixels.shape[2] - negative :], self._factors[positive:], out=central[..., positive:])
        return self._to_samples.run(lines)

"""Where the object is, and so where the maps are not zero.

That takes in any clear signal, and tissue of about 4 times the noise, down to 0.03% of the peak. Where such tissue is
too faint for the subspace, the low-resolution coil images serve as its maps. Holes are filled.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from fastsb._kernels.tissue import CLEAR_SIGNAL, fill_holes, find_tissue
from fastsb._runtime.centred import three_lengths
from fastsb._types import Array, Shape

_TAPERS = (1, 2, 3)  # powers of a cosine


@functools.lru_cache(64)
def _tapered_waves(first: int, count: int, positions: int, powers: Shape, dtype: np.dtype[Any]) -> Array:
    """Tapered inverse Fourier transforms as (powers, frequencies, positions), from the frequency `first` on."""
    frequencies = np.arange(first, first + count)
    taper = np.cos(np.pi / 2 * frequencies / np.where(frequencies < 0, 1 - first, first + count))
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(positions) - positions // 2) / positions)
    return np.array([taper[:, None] ** power * waves for power in powers], dtype)


def _under_tapers(block: Array, firsts: Shape, coarse: Shape, powers: Shape) -> Array:
    images = block.reshape(1, len(block), -1)
    for first, side, length in zip(firsts[:-1], block.shape[1:], coarse, strict=False):
        waves = _tapered_waves(first, side, length, powers, block.dtype)
        images = waves.mT[:, None] @ images.reshape(*images.shape[:2], side, -1)
        images = images.reshape(len(powers), -1, images.shape[-1])
    return np.asarray(images @ _tapered_waves(firsts[-1], block.shape[-1], coarse[-1], powers, block.dtype))


def low_resolution(block: Array, firsts: Shape, coarse: Shape, power: int = 1) -> Array:
    """The coil images, (coils, *coarse), of a block that begins at the frequencies `firsts`, under a cosine taper."""
    return _under_tapers(block, firsts, coarse, (power,)).reshape(len(block), *coarse)


def coil_norm(images: Array) -> Array:
    """The root sum of squares of C-contiguous coil images."""
    parts = images.view(images.real.dtype)
    squares = np.einsum("c...,c...->...", parts, parts)
    return np.asarray(np.sqrt(squares[..., ::2] + squares[..., 1::2]))


def signal_level(signal: Array) -> float:
    ranked = np.sort(signal, None)
    return float(max(ranked[int(0.99 * (len(ranked) - 1))], 0.1 * ranked[-1]))


class Thumbnail(NamedTuple):
    """The calibration data as a picture of the object."""

    block: Array  # (coils, *sides) of k-space
    firsts: Shape  # the frequencies at which it begins
    signal: Array  # its `magnitude` on the maps' coarse grid

    def at_edge(self, axis: int) -> float:
        """The greatest signal where the two edges of an axis meet."""
        return float(self.signal.take(0, axis).max())


def magnitude(block: Array, firsts: Shape, grid: Shape) -> Array:
    """The root sum of squares of a block's `low_resolution` images, over its bright level."""
    signal = coil_norm(low_resolution(block, firsts, grid))
    return signal / (signal_level(signal) or 1)


def widened_margins(margins: Array, tissue: Array) -> Array:
    """Raise the `margins` above zero at `tissue`, well around it, and within the holes that this leaves."""
    for axis in 2 * list(range(tissue.ndim)):
        tissue = tissue | np.roll(tissue, 1, axis) | np.roll(tissue, -1, axis)
    widened = np.where(tissue, np.maximum(margins, CLEAR_SIGNAL), margins).ravel()
    fill_holes(three_lengths(tissue.shape), widened, np.empty(widened.size, bool))
    return widened.reshape(tissue.shape)


class Tissue(NamedTuple):
    """What the calibration data show on the coarse grid, as `find_tissue` describes it."""

    images: Array
    norms: Array
    is_tissue: Array

    @classmethod
    def of(cls, block: Array, firsts: Shape, coarse: Shape, grid: Shape) -> Self:
        images = _under_tapers(block, firsts, coarse, _TAPERS).reshape(len(_TAPERS), len(block), -1)
        # The last images average the noise of many pixels away. Their taper counts a sample as 5/16 on each axis.
        samples = len(block) * math.prod([max(side * 5 / 16, 1) for side in block.shape[1:]])
        norms, is_tissue = np.zeros((4, images.shape[2]), block.real.dtype), np.empty(images.shape[2], bool)
        find_tissue(images, max(math.sqrt(math.prod(grid) / samples), 1.0), norms, is_tissue)
        return cls(images, norms, is_tissue)

"""Where the object is, and so where the maps are not zero."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastsb._types import Array, Shape

_CLEAR_SIGNAL = 0.1  # of the low-resolution image's bright level; it is inside the object whatever the eigenvalue says
_BACKGROUND = 0.03  # the darkest share of the image, which shows the noise
_ABOVE_NOISE = 4  # a pixel of the full image, over the noise of one coil
_FAINTEST = 3e-4  # of the peak
_STEADY = 0.15  # the change of tissue's signal from one taper to another; ringing changes by more


@functools.lru_cache(64)
def _tapered_waves(first: int, count: int, positions: int, power: int, dtype: np.dtype[Any]) -> Array:
    """A tapered inverse Fourier transform as (frequencies, positions), from the frequency `first` on."""
    frequencies = np.arange(first, first + count)
    taper = np.cos(np.pi / 2 * frequencies / np.where(frequencies < 0, 1 - first, first + count)) ** power
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(positions) - positions // 2) / positions)
    return (taper[:, None] * waves).astype(dtype)


def low_resolution(block: Array, firsts: Shape, coarse: Shape, power: int = 1) -> Array:
    """The coil images, (coils, *coarse), of a block that begins at the frequencies `firsts`, under a cosine taper."""
    for axis in reversed(range(1, block.ndim)):
        before, side, after = block.shape[:axis], block.shape[axis], block.shape[axis + 1 :]
        waves = _tapered_waves(firsts[axis - 1], side, coarse[axis - 1], power, block.dtype)
        images = waves.T @ block.reshape(-1, side, math.prod(after)) if after else block.reshape(-1, side) @ waves
        block = images.reshape(*before, -1, *after)
    return block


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
    margins = np.where(_with_neighbours(_with_neighbours(tissue)), np.maximum(margins, _CLEAR_SIGNAL), margins)
    margins[holes(margins > 0)] = _CLEAR_SIGNAL
    return margins


def object_margins(margins: Array, signal: Array, tissue: Array) -> Array:
    """Raise the eigenvalues' `margins` above zero at clear `signal`, at `tissue` and its fringe, and within holes."""
    margins = np.maximum(margins, signal - _CLEAR_SIGNAL)
    if (tissue & (margins <= 0)).any():
        margins[_with_neighbours(tissue & (margins <= 0)) & (margins < _CLEAR_SIGNAL)] = _CLEAR_SIGNAL
    margins[holes(margins > 0)] = _CLEAR_SIGNAL
    return margins


def _with_neighbours(points: Array) -> Array:
    for axis in range(points.ndim):
        points = points | np.roll(points, 1, axis) | np.roll(points, -1, axis)
    return points


def faint_tissue(block: Array, firsts: Shape, coarse: Shape, grid: Shape) -> tuple[Array, Array]:
    """Where the signal is neither noise nor ringing, however faint; and the coil images that show it."""
    images = low_resolution(block, firsts, coarse, 3)
    signal = coil_norm(images)
    change = coil_norm(images - low_resolution(block, firsts, coarse, 2))
    darkest = np.argsort(signal, None)[: max(int(_BACKGROUND * signal.size), 1)]
    background = float(signal.flat[darkest[-1]])
    if change.flat[darkest].sum() < _STEADY / 2 * signal.flat[darkest].sum():  # that is tissue too
        background = 0
    # These images average the noise of many pixels away. Under this taper a sample counts for 5/16 along each axis.
    samples = len(block) * math.prod(max(side * 5 / 16, 1) for side in block.shape[1:])
    pixel_noise = background * max(math.sqrt(math.prod(grid) / samples), 1)
    least = max(_ABOVE_NOISE * pixel_noise, _FAINTEST * signal.max())
    return (signal > least) & (change < _STEADY * signal), images


def holes(inside: Array) -> Array:
    """The points that `inside` encloses. The outside floods in from a border, on the bits of one long integer."""
    long_axes = inside.squeeze()
    padded = np.ones([length + 2 for length in long_axes.shape], bool)
    interior = (slice(1, -1),) * padded.ndim
    padded[interior] = ~long_axes
    empty = int.from_bytes(np.packbits(padded, bitorder="little").tobytes(), "little")
    flooded, before = 1 | 1 << padded.size - 1, 0  # the first corner and the last
    while flooded != before:
        before = flooded
        for stride in padded.strides:
            flooded |= (flooded << stride | flooded >> stride) & empty
    enclosed = np.frombuffer((empty & ~flooded).to_bytes(padded.size // 8 + 1, "little"), np.uint8)
    bits = np.unpackbits(enclosed, count=padded.size, bitorder="little")
    return bits.view(bool).reshape(padded.shape)[interior].reshape(inside.shape)

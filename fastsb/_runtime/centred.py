"""Centred grids in plain NumPy: the package's Fourier convention, crops, and levels and samples that stand for all."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fastsb._types import Array, Shape

GOLDEN_RATIO = (5**0.5 + 1) / 2


def to_kspace(images: Array, axes: Sequence[int]) -> Array:
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def to_images(kspace: Array, axes: Sequence[int]) -> Array:
    shifted = np.fft.ifftshift(kspace, axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


def root_sum_of_squares(kspace: Iterable[Array]) -> Array:
    """The float32 magnitude of the coils' images together. They are transformed one at a time."""
    magnitudes = (abs(to_images(coil, range(coil.ndim))).astype(np.float32) for coil in kspace)
    return functools.reduce(np.hypot, magnitudes)


def along_axes(array: Array, matrices: Sequence[Array]) -> Array:
    """Multiply each axis of (count, *lengths) by a (length, new length) matrix. For short axes that beats an FFT."""
    for matrix in matrices:  # each product moves its axis to the end
        array = array.reshape(len(array), len(matrix), -1).mT @ matrix
    return array.reshape(len(array), *(matrix.shape[1] for matrix in matrices))


@functools.lru_cache(128)
def _waves(first: int, count: int, length: int, period: int, taper: int, dtype: np.dtype[Any]) -> Array:
    """Return the inverse Fourier transform as (frequencies from `first` on, pixels), under a power of a cosine."""
    frequencies = np.arange(first, first + count)
    cosine = np.cos(np.pi / 2 * frequencies / np.where(frequencies < 0, 1 - first, first + count))
    cycles = np.outer(frequencies, np.arange(length) - length // 2) / period
    return np.asarray(cosine[:, None] ** taper * np.exp(2j * np.pi * cycles), dtype)


def low_resolution(block: Array, firsts: Shape, grid: Shape, taper: int = 1) -> Array:
    """Return the images, (count, *grid), of a tapered block of k-space that begins at the frequencies `firsts`."""
    axes = zip(firsts, block.shape[1:], grid, strict=True)
    return along_axes(block, [_waves(first, side, length, length, taper, block.dtype) for first, side, length in axes])


def low_frequencies(images: Array, firsts: Shape, sides: Shape, padded: Shape) -> Array:
    """Return a block of the k-space of (count, *grid), zero-padded to `padded`, from the frequencies `firsts` on."""
    axes = zip(firsts, sides, images.shape[1:], padded, strict=True)
    return along_axes(images, [_waves(*axis, 0, images.dtype).conj().T for axis in axes]) / math.sqrt(math.prod(padded))


def first_frequencies(sides: Shape) -> Shape:
    """Return the frequencies at which a centred block begins."""
    return tuple(-(side // 2) for side in sides)


def three_lengths(grid: Shape) -> tuple[int, int, int]:
    """A grid as kernels take it, with leading lengths of 1."""
    return (1, 1, *grid)[-3:]  # type: ignore[return-value]


def crop(array: Array, sizes: Shape) -> Array:
    """A view of the centre of the last axes."""
    return array[centre(array.shape, array.shape[: -len(sizes)] + sizes)]


def with_edges_continued(image: Array, grid: Shape) -> Array:
    """The image in the centre of a larger grid, which the values at its edges fill."""
    margins = [
        (inner.start, length - inner.stop) for inner, length in zip(centre(grid, image.shape), grid, strict=True)
    ]
    return np.pad(image, margins, "edge")


def centre(lengths: Shape, sizes: Shape) -> tuple[slice, ...]:
    """The block of `sizes` whose own centre, size // 2, lies at length // 2."""
    return tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(lengths, sizes, strict=True))


def sampled_block(mask: Array, middle: Shape, longest: float = math.inf) -> tuple[slice, ...]:
    """Grow a box from `middle`, a face at a time, for as long as the face is sampled and the side not too long."""
    box = [slice(at, at + 1) for at in middle]
    if not mask[middle]:
        return tuple(slice(at, at) for at in middle)
    faces = [(axis, step) for step in (-1, 1) for axis in range(mask.ndim)]

    def grow(moving: list[tuple[int, int]], distance: int) -> bool:
        grown = box.copy()
        for axis, step in moving:
            start, stop = grown[axis].start - distance * (step < 0), grown[axis].stop + distance * (step > 0)
            if start < 0 or stop > mask.shape[axis] or stop - start > longest:
                return False
            grown[axis] = slice(start, stop)
        if fits := bool(mask[*grown].all()):
            box[:] = grown
        return fits

    while faces:
        for distance in (8, 2, 1):  # all faces at once, which only saves time
            while grow(faces, distance):
                pass
        faces = [face for face in faces if grow([face], 1)]
    return tuple(box)


def bright_level(magnitude: Array) -> float:
    """Return the 99th percentile of a magnitude, or its peak if the object is too small for that."""
    magnitude = magnitude.flatten()
    below, fraction = divmod(0.99 * (magnitude.size - 1), 1)
    count = magnitude.size - int(below)
    if len(positive := magnitude[magnitude > 0]) >= count:
        magnitude = positive  # the many ties outside the maps would slow the selection tenfold
    magnitude.partition(-count)
    top = magnitude[-count:]
    lower, upper = float(top[0]), float(top[1 - count :].min())
    level = lower + fraction * (upper - lower)
    return level if level > 1e-4 * top.max() else float(top.max())


def nearest_indices(length: int, kept: int) -> Array:
    """For each of `kept` points across a centred axis, find the nearest of the `length` points that span the same."""
    return np.clip(np.rint((np.arange(kept) - kept // 2) * length / kept).astype(int) + length // 2, 0, length - 1)


def resampled(array: Array, grid: Shape) -> Array:
    """Take the nearest pixels of (..., *any grid) for another grid on the same field of view."""
    indices = map(nearest_indices, array.shape[-len(grid) :], grid)
    return np.ascontiguousarray(array[(slice(None),) * (array.ndim - len(grid)) + np.ix_(*indices)])


@functools.lru_cache(16)
def _golden_fractions(count: int) -> Array:
    return np.sort(np.arange(count) * GOLDEN_RATIO % 1)


def spread_indices(length: int, most: int) -> Array:
    """Up to `most` distinct indices below `length`, in order. Unlike a stride, they cannot fall in step with rows."""
    if length <= most:
        return np.arange(length)
    indices = (_golden_fractions(most) * length).astype(np.intp)
    return np.asarray(indices[np.diff(indices, prepend=-1) > 0])

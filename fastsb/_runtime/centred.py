"""The package's Fourier convention in plain NumPy, for work outside the hot path."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from fastsb._types import Array, Shape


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


def along_leading_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Apply one matrix along each leading axis: for short axes, sooner than an FFT."""
    for axis, matrix in enumerate(matrices):
        before, after = array.shape[:axis], array.shape[axis + 1 :]
        array = (matrix @ array.reshape(math.prod(before), -1, math.prod(after))).reshape(*before, -1, *after)
    return array


@functools.lru_cache(32)
def _some_waves(first: int, count: int, length: int, period: int, dtype: np.dtype[Any]) -> Array:
    """The Fourier transform of `length` pixels within a `period`, as (pixels, frequencies from `first` on)."""
    cycles = np.outer(np.arange(length) - length // 2, np.arange(first, first + count)) / period
    return np.asarray(np.exp(-2j * np.pi * cycles) / math.sqrt(period), dtype)


def low_frequencies(images: Array, firsts: Shape, sides: Shape, padded: Shape) -> Array:
    """A block of the k-space of (count, *grid), zero-padded to the grid `padded`, from the frequencies `firsts` on."""
    for first, side, period in zip(firsts, sides, padded, strict=True):  # each product moves its axis to the end
        images = np.tensordot(images, _some_waves(first, side, images.shape[1], period, images.dtype), (1, 0))
    return images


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

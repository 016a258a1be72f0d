"""The package's Fourier convention in plain NumPy, for work outside the hot path."""

from collections.abc import Sequence

import numpy as np

from fastsb._types import Array, Shape


def to_kspace(images: Array, axes: Sequence[int]) -> Array:
    shifted = np.fft.ifftshift(images, axes)
    return np.fft.fftshift(np.fft.fftn(shifted, axes=axes, norm="ortho"), axes)


def to_images(kspace: Array, axes: Sequence[int]) -> Array:
    shifted = np.fft.ifftshift(kspace, axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


def crop(array: Array, sizes: Shape) -> Array:
    """A view of the centre of the last axes."""
    return array[centre(array.shape, array.shape[: -len(sizes)] + sizes)]


def centre(lengths: Shape, sizes: Shape) -> tuple[slice, ...]:
    """The block of `sizes` whose own centre, size // 2, lies at length // 2."""
    return tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(lengths, sizes, strict=True))

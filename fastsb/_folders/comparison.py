"""Judging an image by a reference: the user's own, or that of the scan before it was undersampled."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._metrics import nrmse, ssim
from fastsb._runtime.centred import to_images
from fastsb._types import Array

_SMALLEST_PLANE = 7  # SSIM's window
_UNLIKE_SCALE = 1.25


class Scores(NamedTuple):
    nrmse: float
    ssim: float | None
    scale: float  # of the reference, over that of the image
    scaled_nrmse: float  # with the image at that scale, if it is unlike its own


def is_unlike(scale: float) -> bool:
    return not 1 / _UNLIKE_SCALE < scale < _UNLIKE_SCALE


def magnitude(image: Array, dimensions: int) -> Array:
    """The root sum of squares over any sets."""
    return np.asarray(np.hypot.reduce(abs(image).reshape(-1, *image.shape[-dimensions:])))


def coil_images_magnitude(image: Array, maps: Array, dimensions: int) -> Array:
    """Return the root sum of squares of the coil images that an image and its maps stand for."""
    images = image.reshape(-1, 1, *image.shape[-dimensions:])
    return magnitude((images * maps.reshape(len(images), -1, *images.shape[2:])).sum(0), dimensions)


def zero_filled(kspace: Array, maps: Array) -> Array:
    """The magnitude of the coil images, combined with the maps."""
    sets = maps.reshape(-1, *kspace.shape)
    shape = (len(sets), *kspace.shape[1:])
    combined, power = np.zeros(shape, complex), np.zeros(shape)
    for coil, data in enumerate(kspace):
        combined += sets[:, coil].conj() * to_images(data, range(data.ndim))
        power += abs(sets[:, coil]).astype(float) ** 2
    return np.asarray(np.linalg.norm(combined / np.where(power > 0, power, 1), axis=0))


def scores(image: Array, reference: Array) -> Scores | None:
    """The scores of one magnitude against another. None for an empty reference, to which no error is relative."""
    if not reference.any():
        return None
    found, wanted = image.astype(float), reference.astype(float)
    overlap = float(np.vdot(found, wanted))
    scale = overlap / float(np.vdot(found, found)) if overlap > 0 else 1.0
    error = nrmse(found, wanted)
    scaled_error = nrmse(scale * found, wanted) if is_unlike(scale) else error
    has_windows = min(wanted.shape[-2:]) >= _SMALLEST_PLANE
    return Scores(error, ssim(found, wanted) if has_windows else None, scale, scaled_error)


def scale_warnings(frames: Sequence[Scores]) -> list[str]:
    """A warning for the whole file, if its reference is in other units."""
    if not frames or not is_unlike(scale := statistics.median(frame.scale for frame in frames)):
        return []
    error = statistics.fmean(frame.scaled_nrmse for frame in frames)
    return [
        f"the reference is {scale:.2g} times as bright as the image, and the error includes that; "
        f"with the scale fitted, it is {error:.2g}"
    ]

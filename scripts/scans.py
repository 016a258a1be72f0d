"""Fully sampled scans for the scripts, and the measure of an image's error."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

import fastsb

Array = np.ndarray[Any, Any]


def _centred(transform: Any, coils: Array) -> Array:
    axes = tuple(range(1, coils.ndim))
    return np.asarray(np.fft.fftshift(transform(np.fft.ifftshift(coils, axes), axes=axes, norm="ortho"), axes))


def coil_images(kspace: Array) -> Array:
    return _centred(scipy.fft.ifftn, kspace)


def combine(kspace: Array, maps: Array) -> Array:
    return np.asarray((maps.conj() * coil_images(kspace)).sum(0))


def middle_frame(path: Path, variable: str | None, axes: str | None) -> Array:
    scan = fastsb.load(path, variable=variable, axes=axes)
    kspace = scan[len(scan) // 2].kspace
    if (share := kspace.any(0).mean()) < 0.6:
        raise ValueError(f"{path} must be fully sampled to serve as the reference; {share:.0%} of it is")
    return kspace


class Reference:
    def __init__(self, image: Array) -> None:
        self.magnitude = abs(image)
        self._inside = scipy.ndimage.binary_fill_holes(self.magnitude > 0.1 * np.percentile(self.magnitude, 99))

    def error(self, image: Array) -> float:
        """The normalised RMS error of the magnitude, inside the object's outline."""
        inside, magnitude = self._inside, self.magnitude.astype(float)
        return float(np.linalg.norm((abs(image) - magnitude)[inside]) / np.linalg.norm(magnitude[inside]))

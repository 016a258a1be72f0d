"""Fully sampled scans for the scripts."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft

import fastsb

Array = np.ndarray[Any, Any]


def _centred(transform: Any, coils: Array) -> Array:
    axes = tuple(range(1, coils.ndim))
    return np.asarray(np.fft.fftshift(transform(np.fft.ifftshift(coils, axes), axes=axes, norm="ortho"), axes))


def coil_images(kspace: Array) -> Array:
    return _centred(scipy.fft.ifftn, kspace)


def combine(kspace: Array, maps: Array) -> Array:
    return np.asarray((maps.conj() * coil_images(kspace)).sum(0))


def require_full(path: Path, kspace: Array) -> Array:
    if (share := kspace.any(0).mean()) < 0.6:
        raise ValueError(f"{path} must be fully sampled to serve as the reference; {share:.0%} of it is")
    return kspace


def middle_frame(path: Path, variable: str | None, axes: str | None) -> Array:
    scan = fastsb.load(path, variable=variable, axes=axes)
    return require_full(path, scan[len(scan) // 2].kspace)

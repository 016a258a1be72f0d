"""Arrays that are not centred k-space: noticing them, and converting coil images."""

import numpy as np

from fastsb._runtime.centred import crop, to_kspace
from fastsb._types import Array

_SHORTEST_SIDE = 16
_CONCENTRATED = 0.4  # of the energy, within the central fifth of each axis
_ROUNDING = 3e-7  # of the peak of k-space, after two FFTs in single precision


def from_coil_images(images: Array) -> Array:
    """Their k-space. Points that hold only rounding were never sampled, and must be zero for the mask to show it."""
    kspace = to_kspace(images, range(1, images.ndim))
    peaks = abs(kspace).max(0)
    kspace[:, peaks < _ROUNDING * peaks.max()] = 0
    return kspace


def _central_share(energy: Array) -> float:
    return float(crop(energy, tuple(min(length // 5 + 3, length) for length in energy.shape)).sum() / energy.sum())


def doubt(kspace: Array) -> str | None:
    """Centred k-space has its energy near the centre. Uncentred data have it at an edge, and images have it there
    once they are transformed."""
    energy: Array = np.zeros(kspace.shape[1:])
    for coil in kspace:
        energy += abs(coil).astype(float) ** 2
    long_axes = [axis for axis, length in enumerate(energy.shape) if length >= _SHORTEST_SIDE]
    if not 0 < energy.sum() < np.inf or len(long_axes) < 2:
        return None
    centred = _central_share(energy)
    shifted = max(_central_share(np.fft.fftshift(energy, axes)) for axes in (None, *long_axes))
    if shifted > max(_CONCENTRATED, 2 * centred):
        return "looks like uncentred k-space, with its peak at an edge; if so, pass --uncentred (uncentred=True)"
    if centred < _CONCENTRATED:
        strongest = max(kspace, key=lambda coil: abs(coil).max()).astype(complex)
        if _central_share(abs(to_kspace(strongest, range(energy.ndim))) ** 2) > _CONCENTRATED:
            return "looks like coil images, not k-space; if so, pass --coil-images (coil_images=True)"
    return None

"""Solving with fewer coils, where the maps allow it: large arrays hold many combinations that see almost nothing."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._calibration.preparation import principal_coils
from fastsb._kernels.arrays import coil_power
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.buffers import aligned_empty
from fastsb._types import Array

FEWEST_TO_REDUCE = 9  # smaller arrays have little to spare
MOST_KEPT = 0.85  # of the coils; mixing costs what keeping more would save
_FEWEST_FOR_EACH_SET = 4  # the noise estimate needs samples that the image cannot explain
_PIXELS = 512
_GAP = 0.9  # between equal energies, rounding would choose which virtual coil goes
_ROUNDING = 1e-10  # of the strongest energy
_CHUNK = 1 << 15


class VirtualCoils(NamedTuple):
    mixing: Array  # (virtual coils, coils), with orthonormal rows, which keep the noise as it is
    packed: Array
    power: Array


def strongest_coils(team: Array, packed: Array, power: Array, loss: float) -> VirtualCoils | None:
    """The fewest principal coils that keep all but `loss` of the maps' power at every pixel, if that is worth it."""
    coils, sets = packed.shape[:2]
    if not loss or coils < FEWEST_TO_REDUCE or not (inside := np.flatnonzero(power > 0)).size:
        return None
    flat, pixels = packed.reshape(coils, -1), inside[:: math.ceil(len(inside) / _PIXELS)]
    with single_threaded_blas():
        sample = flat[:, pixels] / np.sqrt(power.ravel()[pixels])
        energies, matrix = principal_coils(sample)
        matrix = matrix.astype(packed.dtype)
        kept = np.cumsum(abs(matrix @ sample) ** 2, axis=0).min(1)
        for count in range(_FEWEST_FOR_EACH_SET * sets, int(MOST_KEPT * coils) + 1):
            has_gap = energies[count] + _ROUNDING * energies[0] < _GAP * energies[count - 1]
            if has_gap and kept[count - 1] >= 1 - loss:
                mixed, mixed_power = aligned_empty((count, *packed.shape[1:]), packed.dtype), np.empty_like(power)
                np.matmul(matrix[:count], flat, out=mixed.reshape(count, -1))
                coil_power(team, mixed, mixed_power)
                if (mixed_power >= (1 - loss) * power).all():
                    return VirtualCoils(matrix[:count], mixed, mixed_power)
                del mixed
    return None


def mixed_samples(mixing: Array, kspace: Array, points: Array, scale: float) -> Array:
    """The virtual coils' samples at these points of (coils, points), times `scale`."""
    out = np.empty((len(mixing), len(points)), kspace.dtype)
    with single_threaded_blas():
        for start in range(0, len(points), _CHUNK):
            samples = kspace.take(points[start : start + _CHUNK], axis=1)
            samples *= scale
            np.matmul(mixing, samples, out=out[:, start : start + _CHUNK])
    return out

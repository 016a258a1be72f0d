"""The coarse grid on which the maps, being smooth, are computed."""

import functools
import math
from typing import Any

import numpy as np

from fastsb._kernels.eigenmaps import leading_eigenvectors, steer_phase
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._runtime.parallel import Team
from fastsb._types import Array

_STEERING_STEPS = 10


@functools.lru_cache(32)
def _interpolation(count: int, length: int, dtype: np.dtype[Any]) -> Array:
    """The exact weights, (count, pitch), from an odd count of a period's even samples to a centred grid."""
    distances = (np.arange(length) - length // 2) / length - np.arange(count)[:, None] / count
    weights = aligned_zeros((count, whole_packs(length, dtype)), np.finfo(dtype).dtype)
    weights[:, :length] = np.cos(2 * np.pi * distances[..., None] * (np.arange(count) - count // 2)).mean(-1)
    return weights


def eigenvectors(team: Team, samples: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """The leading eigenvectors at each point and their eigenvalues, iterated from `start`, (sets, coils, *coarse).

    `samples` has the matrices as `projector_samples` gives them.
    """
    sets, coils, *coarse = start.shape
    dtype, (rows, columns) = start.dtype, coarse[-2:]
    *across, along_x = (
        _interpolation(count, length, dtype) for count, length in zip(samples.shape, coarse, strict=False)
    )
    pitch = along_x.shape[1]
    vectors = aligned_zeros((math.prod(coarse[:-2]), rows, sets, coils, pitch), dtype)
    vectors[..., :columns] = start.reshape(sets, coils, -1, rows, columns).transpose(2, 3, 0, 1, 4)
    values = aligned_empty((len(vectors), rows, sets, pitch), along_x.dtype)
    scratch = aligned_empty((team.size, coils + 1, coils, pack_length(dtype)), dtype)
    parts = samples.reshape(len(samples), -1).view(along_x.dtype)
    for plane in range(len(vectors)):
        of_plane = (across[0][:, plane] @ parts).reshape(len(across[1]), -1) if len(coarse) == 3 else parts
        of_rows = (across[-1][:, :rows].T @ of_plane).view(dtype).reshape(rows, -1, coils, coils)
        leading_eigenvectors(team, of_rows, along_x, steps, vectors[plane], values[plane], scratch)
    return (
        vectors[..., :columns].transpose(2, 3, 0, 1, 4).reshape(start.shape),
        values[..., :columns].transpose(2, 0, 1, 3).reshape(sets, *coarse),
    )


def with_smooth_phase(vectors: Array, inside: Array) -> Array:
    """Refer the phase of (sets, coils, *coarse) to one combination of the coils, which has no zeros `inside`."""
    sets, coils = vectors.shape[:2]
    points, dtype = inside[0].size, vectors.dtype
    padded = aligned_zeros((sets, coils + 1, whole_packs(points, dtype)), dtype)
    padded[:, :coils, :points] = vectors.reshape(sets, coils, -1)
    padded[:, coils, :points] = inside.reshape(sets, -1)
    steer_phase(padded, _STEERING_STEPS, aligned_empty((coils + 1, whole_packs(coils, dtype)), dtype))
    return padded[:, :coils, :points].reshape(vectors.shape)

"""The coarse grid on which the maps, being smooth, are computed."""

import functools
import itertools
from typing import Any

import numpy as np

from fastsb._kernels.eigenmaps import Iteration, leading_eigenvectors, steer_phase
from fastsb._runtime.buffers import aligned_empty, aligned_zeros, pack_length, whole_packs
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_STEERING_STEPS = 10


@functools.lru_cache(32)
def _interpolation(count: int, length: int, dtype: np.dtype[Any]) -> Array:
    """The exact weights, (count, pitch), from an odd count of a period's even samples to a centred grid."""
    distances = (np.arange(length) - length // 2) / length - np.arange(count)[:, None] / count
    weights = aligned_zeros((count, whole_packs(length, dtype)), np.finfo(dtype).dtype)
    weights[:, :length] = np.cos(2 * np.pi * distances[..., None] * (np.arange(count) - count // 2)).mean(-1)
    return weights


@functools.lru_cache(32)
def _chirps(count: int, coils: int, dtype: np.dtype[Any]) -> Array:
    """Starts for the sets after the first, which no array of coils is likely to miss."""
    return np.asarray(np.exp(1j * np.outer(np.arange(1, count + 1), np.arange(coils) ** 2)), dtype)


def eigenvectors(team: Team, samples: Array, images: Array, coarse: Shape, sets: int, steps: int) -> Array:
    """The leading eigenvectors at each point and then their eigenvalues, as (sets, coils + 1, points in whole packs).

    `samples` has the matrices as `projector_samples` gives them. The first set starts from the coil `images`,
    (coils, points), which inside the object are nearly the eigenvector.
    """
    (coils, points), dtype, (rows, columns) = images.shape, images.dtype, coarse[-2:]
    *across, along_x = map(_interpolation, samples.shape, coarse, itertools.repeat(dtype))
    matrices = aligned_empty((team.size, coils + 1, coils, pack_length(dtype)), dtype)
    vectors = aligned_zeros((team.size, sets, coils + 1, pack_length(dtype)), dtype)
    start = Iteration(images, _chirps(sets - 1, coils, dtype), steps, matrices, vectors)
    out = aligned_zeros((sets, coils + 1, whole_packs(points, dtype)), dtype)
    parts = samples.reshape(len(samples), -1).view(along_x.dtype)
    for plane, origin in enumerate(range(0, points, rows * columns)):
        of_plane = (across[0][:, plane] @ parts).reshape(len(across[1]), -1) if len(coarse) == 3 else parts
        of_rows = (across[-1][:, :rows].T @ of_plane).view(dtype).reshape(rows, -1, coils, coils)
        leading_eigenvectors(team, of_rows, along_x, (origin, columns), start, out)
    return out


def smooth_the_phase(vectors: Array, margins: Array) -> None:
    """Refer the phase of `eigenvectors` to one combination of the coils, which has no zeros within the margins."""
    coils = vectors.shape[1] - 1
    scratch = aligned_empty((coils + 1, whole_packs(coils, vectors.dtype)), vectors.dtype)
    steer_phase(vectors, margins, _STEERING_STEPS, scratch)

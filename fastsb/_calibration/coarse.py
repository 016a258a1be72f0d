"""The coarse grid on which the maps, being smooth, are computed."""

import math
from typing import Any

import numpy as np

from fastsb._kernels.eigenmaps import leading_eigenvectors
from fastsb._runtime.buffers import aligned_zeros, pack_length, whole_packs
from fastsb._runtime.parallel import Team
from fastsb._types import Array


def _waves(frequencies: Array, length: int, dtype: np.dtype[Any]) -> Array:
    """The inverse Fourier transform onto a centred grid of `length`, as (positions, frequencies)."""
    return np.exp(2j * np.pi * np.outer(np.arange(length) - length // 2, frequencies) / length).astype(dtype)


def eigenvectors(team: Team, lags: Array, start: Array, steps: int) -> tuple[Array, Array]:
    """The leading eigenvectors at each point and their eigenvalues, iterated from `start`, (sets, coils, *coarse)."""
    sets, coils, *coarse = start.shape
    dtype, (rows, columns) = start.dtype, coarse[-2:]
    waves = [
        _waves(np.arange(count) - count // 2, length, dtype) for count, length in zip(lags.shape, coarse, strict=False)
    ]
    pitch = whole_packs(columns, dtype)
    along_x = aligned_zeros((lags.shape[-3], pitch), dtype)
    along_x[:, :columns] = waves[-1].T
    vectors = aligned_zeros((math.prod(coarse[:-2]), rows, sets, coils, pitch), dtype)
    vectors[..., :columns] = start.reshape(sets, coils, -1, rows, columns).transpose(2, 3, 0, 1, 4)
    values = aligned_zeros((len(vectors), rows, sets, pitch), start.real.dtype)
    scratch = aligned_zeros((team.size, coils + 1, coils, pack_length(dtype)), dtype)
    for plane in range(len(vectors)):
        plane_lags = np.tensordot(waves[0][plane], lags, 1) if len(coarse) == 3 else lags
        leading_eigenvectors(
            team, np.tensordot(waves[-2], plane_lags, 1), along_x, steps, vectors[plane], values[plane], scratch
        )
    return (
        vectors[..., :columns].transpose(2, 3, 0, 1, 4).reshape(start.shape),
        values[..., :columns].transpose(2, 0, 1, 3).reshape(sets, *coarse),
    )

"""A few sums of the coils, which hold about the energy of all at every pixel, whatever the signal.

Virtual coils suit only what the maps explain. The audit looks for the rest, and does so in these.
"""

import functools
from typing import Any

import numpy as np

from fastsb._kernels.virtual_coils import mix_images
from fastsb._runtime.buffers import aligned_empty
from fastsb._runtime.parallel import Team
from fastsb._runtime.spread import GOLDEN_RATIO
from fastsb._types import Array

SKETCH_COILS = 3
_MIXED_AT_ONCE = 248  # numbers of each coil


@functools.lru_cache(32)
def sketch_matrix(coils: int, dtype: np.dtype[Any]) -> Array:
    """Each coil goes into one sum, and its neighbours into the others. Uneven phases keep an array from cancelling."""
    numbers = np.arange(coils)
    matrix = np.zeros((min(coils, SKETCH_COILS), coils), dtype)
    matrix[numbers % len(matrix), numbers] = np.exp(1j * np.pi * GOLDEN_RATIO * numbers * (numbers // len(matrix)))
    return matrix


def sketched(team: Team, rows: Array) -> Array:
    """The sketch of C-contiguous (coils, rows, whole packs)."""
    matrix = sketch_matrix(len(rows), rows.dtype)
    out = aligned_empty((len(matrix), *rows.shape[1:]), rows.dtype)
    mix_images(team, matrix, rows, out, aligned_empty((team.size, len(rows), _MIXED_AT_ONCE), rows.dtype))
    return out

"""A few sums of the coils, which hold about the energy of all at every pixel, whatever the signal.

Virtual coils suit only what the maps explain. The audit looks for the rest, and does so in these.
"""

import functools
from typing import Any

import numpy as np

from fastsb._runtime.spread import GOLDEN_RATIO
from fastsb._types import Array

SKETCH_COILS = 3


@functools.lru_cache(32)
def sketch_phases(coils: int, dtype: np.dtype[Any]) -> Array:
    """Coil c goes into sum c % SKETCH_COILS with this factor. Uneven phases keep a ring of coils from cancelling."""
    numbers = np.arange(coils)
    return np.asarray(np.exp(1j * np.pi * GOLDEN_RATIO * numbers * (numbers // SKETCH_COILS)), dtype)


def sketch_matrix(coils: int, dtype: np.dtype[Any]) -> Array:
    """The same as (sums, coils)."""
    is_member = np.arange(coils) % SKETCH_COILS == np.arange(min(coils, SKETCH_COILS))[:, None]
    return np.asarray(sketch_phases(coils, dtype) * is_member)

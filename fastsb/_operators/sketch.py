"""A few sums of the coils, which hold about the energy of all at every pixel, whatever the signal.

Virtual coils suit only what the maps explain. The audit looks for the rest, and does so in these.
"""

import functools
from typing import Any

import numpy as np

from fastsb._types import Array

SKETCH_COILS = 3
_CHIRP = 1.27  # of the phases; this one loses the least for simulated and real arrays of 4 to 32 coils


@functools.lru_cache(32)
def sketch_phases(coils: int, dtype: np.dtype[Any]) -> Array:
    """Coil c goes into sum c % SKETCH_COILS with this factor. Uneven phases keep a ring of coils from cancelling."""
    numbers = np.arange(coils)
    return np.asarray(np.exp(1j * np.pi * _CHIRP * numbers * (numbers // SKETCH_COILS)), dtype)


def sketch_matrix(coils: int, dtype: np.dtype[Any]) -> Array:
    """The same as (sums, coils)."""
    is_member = np.arange(coils) % SKETCH_COILS == np.arange(min(coils, SKETCH_COILS))[:, None]
    return np.asarray(sketch_phases(coils, dtype) * is_member)

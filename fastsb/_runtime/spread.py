"""Choosing a few of many, evenly and without chance."""

import functools

import numpy as np

from fastsb._types import Array

GOLDEN_RATIO = (5**0.5 + 1) / 2


@functools.lru_cache(16)
def _golden_fractions(count: int) -> Array:
    return np.sort(np.arange(count) * GOLDEN_RATIO % 1)


def spread_indices(length: int, most: int) -> Array:
    """Up to `most` distinct indices below `length`, in order. Unlike a stride, they cannot fall in step with rows."""
    if length <= most:
        return np.arange(length)
    indices = (_golden_fractions(most) * length).astype(np.intp)
    return np.asarray(indices[np.diff(indices, prepend=-1) > 0])

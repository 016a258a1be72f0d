"""Whether an axis of a plain array that could hold the coils holds the frames of a single coil instead."""

import numpy as np

from fastsb._checks import arguments
from fastsb._io.arrays.stored import Stored
from fastsb._types import Array

_MISSING = 0.1  # of the strong points; one coil lacks none of them
_CENTRAL_POINTS, _FEWEST_FRAMES = 25, 3
_ALIKE = 0.99  # frames of a cine exceed it, and even simulated coils without a phase stay below


def _planes(array: Stored, axis: int, plane: list[int], parts: int | None) -> Array:
    """(length of `axis`, points): the middle plane of k-space, at the middle of every other axis."""
    kept = sorted([axis, *plane] + ([] if parts is None else [parts]))
    index = tuple(slice(None) if other in kept else length // 2 for other, length in enumerate(array.shape))
    values = arguments.numeric("the array", array.read(index))
    if parts is not None:
        values = values[..., 0] + 1j * values[..., 1]
    values = np.nan_to_num(np.moveaxis(values, kept.index(axis), 0), posinf=0, neginf=0).reshape(array.shape[axis], -1)
    return values[values.any(1)]


def holds_frames(array: Stored, axis: int, plane: list[int], parts: int | None) -> bool:
    """Coils share their sampling, and each sees the object's outline in its own way. Frames do the opposite.

    `plane` has two axes of k-space, and `parts` is the last axis if it holds real and imaginary parts.
    """
    values = _planes(array, axis, plane, parts)
    if len(values) < 2:
        return False
    peaks = abs(values).max(0)
    strong = values[:, peaks >= np.median(peaks[peaks > 0])]
    if np.median((strong == 0).mean(1)) > _MISSING:
        return True
    centre = values[:, np.argsort(peaks)[-_CENTRAL_POINTS:]].astype(complex)
    norms = np.linalg.norm(centre, axis=1, keepdims=True)
    return len(values) >= _FEWEST_FRAMES and bool(np.linalg.norm((centre / np.maximum(norms, 1e-300)).mean(0)) > _ALIKE)

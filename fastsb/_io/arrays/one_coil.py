"""Whether an axis of a plain array that could hold the coils holds the frames of a single coil instead."""

import numpy as np

from fastsb._checks import arguments
from fastsb._io.arrays.stored import Stored
from fastsb._types import Array

_MISSING = 0.1  # of the strong points; a coil lacks none of them
_CENTRAL_POINTS, _CENTRAL_SIDE, _FEWEST_FRAMES = 25, 16, 3
_ALIKE = 0.98  # real cines have 0.987 and more, and real arrays of coils under 0.7
_UNEXPLAINED = 0.73  # real cines leave 0.8 and more, and simulated coils without a phase under 0.67
_ROUNDING = 1e-4  # frames that differ only by a factor leave no more, and a fit to that shows nothing


def _planes(array: Stored, axis: int, plane: list[int], parts: int | None) -> Array:
    """The middle plane of k-space for each index along `axis` that has data, at the middle of every other axis."""
    kept = sorted([axis, *plane] + ([] if parts is None else [parts]))
    index = tuple(slice(None) if other in kept else length // 2 for other, length in enumerate(array.shape))
    values = arguments.numeric("the array", array.read(index))
    if parts is not None:
        values = values[..., 0] + 1j * values[..., 1]
    values = np.moveaxis(values, kept.index(axis), 0)
    return values[values.any((1, 2)) & np.isfinite(values).all((1, 2))]


def _normalised(values: Array) -> Array:
    values = values.astype(complex) / abs(values).max()
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30))


def _differ_by_shading(planes: Array, peak: int) -> bool:
    """Whether each image is the mean one times a smooth map, which in k-space is a short convolution."""
    around = np.arange(_CENTRAL_SIDE) - _CENTRAL_SIDE // 2
    rows, columns = ((at + around) % n for at, n in zip(divmod(peak, planes.shape[2]), planes.shape[1:], strict=True))
    centres = _normalised(planes[:, rows[:, None], columns].reshape(len(planes), -1)).reshape(-1, len(rows), len(rows))
    windows = np.lib.stride_tricks.sliding_window_view(centres.mean(0), (3, 3)).reshape(-1, 9)
    if not (sampled := windows.all(1)).any():
        return True  # nothing tells, and coils are commoner
    windows, targets = windows[sampled], centres[:, 1:-1, 1:-1].reshape(len(planes), -1).T[sampled]
    shaded, scaled = (
        np.linalg.norm(targets - basis @ np.linalg.lstsq(basis, targets)[0]) for basis in (windows, windows[:, 4:5])
    )
    return bool(scaled > _ROUNDING and shaded <= _UNEXPLAINED * scaled)


def holds_frames(array: Stored, axis: int, plane: list[int], parts: int | None) -> bool:
    """Coils share their sampling, and each sees the object's outline in its own way. Frames do the opposite.

    `plane` has two axes of k-space, and `parts` is the last axis if it holds real and imaginary parts.
    """
    if len(planes := _planes(array, axis, plane, parts)) < 2:
        return False
    values = planes.reshape(len(planes), -1)
    peaks = abs(values).max(0)
    strong = values[:, peaks >= np.median(peaks[peaks > 0])]
    if np.median((strong == 0).mean(1)) > _MISSING:
        return True
    likeness = np.linalg.norm(_normalised(values[:, np.argsort(peaks)[-_CENTRAL_POINTS:]]).mean(0))
    are_alike = len(values) >= _FEWEST_FRAMES and bool(likeness > _ALIKE)
    return are_alike and not _differ_by_shading(planes, int(peaks.argmax()))

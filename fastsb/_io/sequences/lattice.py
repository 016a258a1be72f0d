"""Whether a sequence's samples lie on a lattice, and their indices there."""

from typing import NamedTuple

import numpy as np

from fastsb._io.sequences.coverage import LARGE_FOV, Coverage
from fastsb._types import Array

_TOLERANCE = 0.05  # of a step; no scanner follows its gradients more closely
_SAME_STEP = 0.2  # cycles per field of view


class Axis(NamedTuple):
    """Places along one axis. A common offset of up to half a step is dropped: it only turns the image's phase."""

    fov: float  # metres, from the step
    indices: Array  # 0 at the centre of k-space


class Lattice(NamedTuple):
    axes: list[int]  # of the sequence, for the readout, the lines, and any partitions
    along: list[Axis]  # for the readout, of each event's lowest sample
    is_reversed: Array


def _indices(values: Array, step: float) -> Array | None:
    steps = values / step
    offset = np.angle(np.exp(2j * np.pi * steps).mean()) / (2 * np.pi)
    offset += offset < _TOLERANCE - 0.5  # of two samples astride the centre, the upper counts as central
    indices = np.rint(steps - offset)
    return indices.astype(np.int64) if abs(steps - offset - indices).max() <= _TOLERANCE else None


def encoding_axis(coverage: Coverage, chosen: Array, axis: int) -> Axis | None:
    """The steps of phase encoding along an axis, or None if there are none."""
    values, stated = coverage.first[chosen, axis], coverage.sequence.fov[axis]
    fovs = [stated] if stated else []  # first, since undersampling may leave no two lines side by side
    ordered = np.sort(values)
    groups = np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) * max(stated, LARGE_FOV) > _SAME_STEP))
    if len(groups) > 1:
        gaps = np.diff([group.mean() for group in groups])
        fovs.append(np.rint(gaps / gaps.min()).sum() / gaps.sum())
    drift = (coverage.high - coverage.low)[chosen, axis].max()
    for fov in fovs:
        if drift * fov <= _TOLERANCE and (indices := _indices(values, 1 / fov)) is not None:
            return Axis(float(fov), indices)
    return None


def find_lattice(coverage: Coverage, chosen: Array, axes: list[int]) -> Lattice | None:
    sequence, travel = coverage.sequence, (coverage.last - coverage.first)[chosen]
    adcs, readout = sequence.adcs[chosen], max(axes, key=lambda axis: abs(travel[:, axis]).sum())
    step = abs(travel[:, readout]).sum() / max((adcs["samples"] - 1).sum(), 1)
    if not step:
        return None
    if (stated := sequence.fov[readout]) and abs((oversampling := 1 / (step * stated)) - round(oversampling)) < 1e-4:
        step = 1 / (max(round(oversampling), 1) * stated)  # but for the file's rounding
    for path in np.unique(adcs["path"]):
        places = sequence.paths[path][:, readout] / step
        if abs(places * np.sign(places[-1]) - np.arange(len(places))).max() > _TOLERANCE:
            return None
    lowest = _indices(coverage.low[chosen, readout], step)
    others = [axis for axis in axes if axis != readout]
    encoded = [found for axis in others if (found := encoding_axis(coverage, chosen, axis)) is not None]
    if lowest is None or len(encoded) < len(others):
        return None
    return Lattice([readout, *others], [Axis(float(1 / step), lowest), *encoded], travel[:, readout] < 0)


def enclosing(low: int, high: int) -> int:
    """The length of a centred axis that holds these indices. Some sequences run from 1 - n / 2 to n / 2."""
    return high - low + 1 if 0 <= high + low <= 1 else 2 * max(-low, high + 1)


def encoded_length(indices: Array, likely: list[int]) -> int:
    """The length of a phase-encoded axis: a `likely` one, if undersampling may just have skipped its outer lines."""
    low, high = int(indices.min()), int(indices.max())
    skipped = int(np.diff(np.unique(indices)).max(initial=1)) - 1
    for length in likely:
        if length > high - low and 0 <= length // 2 - max(-low, high) <= skipped + (high > -low):
            return length
    return enclosing(low, high)

"""The part of k-space that a sequence covers: for each ADC event, on any lattice, and as a field of view and matrix."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._io.raw.readouts import label
from fastsb._io.sequences.playback import Sequence
from fastsb._types import Array

LARGE_FOV = 0.4  # metres; stands in for one that is not defined, to tell what distances in k-space matter
_BEND = 1e-3  # of a straight readout's length
_LEAST_SPAN = 0.7  # cycles per field of view; less is the residue of slice selection
_SAME_PLACE = 0.05

_TOLERANCE = 0.05  # of a step; no scanner follows its gradients more closely
_SAME_STEP = 0.2  # cycles per field of view

_WIDEST_BORE = 0.5  # metres
_MOST_ACCELERATION = 5
_MOST_EVENTS = 1024  # that are looked at


def is_straight(path: Array) -> bool:
    length = np.linalg.norm(path[-1])
    return bool(abs(np.cross(path, path[-1])).max() <= _BEND * length**2 and abs(path).max() <= (1 + _BEND) * length)


class AdcPaths:
    """For each ADC event, places in 1/m along (x, y, z)."""

    def __init__(self, sequence: Sequence) -> None:
        paths, which = sequence.paths, sequence.adcs["path"]
        self.sequence, self.first = sequence, sequence.adcs["start"]
        outlines = np.array([[path[len(path) // 2], path[-1], path.min(0), path.max(0)] for path in paths])
        self.middle, self.last, self.low, self.high = self.first + outlines[which].swapaxes(0, 1)
        self.is_straight = np.array(list(map(is_straight, paths)))[which]
        self._fov = np.where(sequence.fov > 0, sequence.fov, LARGE_FOV)

    def moves(self) -> Array:
        """Whether each event is read under a gradient."""
        return np.asarray(((self.high - self.low) * LARGE_FOV).max(1) > _SAME_PLACE)

    def encoded_axes(self, chosen: Array) -> list[int]:
        spans = self.high[chosen].max(0) - self.low[chosen].min(0)
        return [axis for axis in range(3) if spans[axis] * self._fov[axis] > _LEAST_SPAN]

    def _scale(self, axes: list[int]) -> Array:
        return np.where(np.isin(range(3), axes), self._fov, 0)

    def tracks(self, axes: list[int]) -> Array:
        """A number that events share if they take the same samples in the same order."""
        places = np.hstack([point * self._scale(axes) for point in (self.first, self.middle, self.last)])
        return label(_clusters(places), self.sequence.adcs["samples"])

    def lines(self, axes: list[int]) -> Array:
        """A number that events share if they have one track, or lie on one straight line in either direction."""
        first, last = self.first * self._scale(axes), self.last * self._scale(axes)
        lengths = np.linalg.norm(last - first, axis=1, keepdims=True)
        along = (last - first) / np.where(lengths > 0, lengths, 1)
        nearest = first - along * (first * along).sum(1, keepdims=True)
        bearings = (along[:, :, None] * along[:, None]).reshape(-1, 9)[:, [0, 1, 2, 4, 5, 8]] * lengths.max() / 2
        straight = _clusters(np.hstack([nearest, bearings]))
        return label(self.is_straight, np.where(self.is_straight, straight, self.tracks(axes)))

    def nearest_samples(self, chosen: Array, scale: Array) -> tuple[Array, Array]:
        """The sample of each chosen event that is nearest the centre, and its distance once multiplied by `scale`."""
        squares = (self.sequence.points(adc) ** 2 @ scale**2 for adc in self.sequence.adcs[chosen])
        samples, least = np.array([(own.argmin(), own.min()) for own in squares]).T
        return samples, np.sqrt(least)


def _clusters(places: Array) -> Array:
    """A number that nearly equal rows share. Rounding alone would part those that straddle a boundary."""
    from scipy.spatial import KDTree  # slow to import

    distinct, which = np.unique(np.rint(places * (4 / _SAME_PLACE)) + 0.0, axis=0, return_inverse=True)
    leaders = np.array(list(map(min, KDTree(distinct).query_ball_point(distinct, 4, p=np.inf))))
    return np.asarray(leaders[which.ravel()])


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


def encoding_axis(coverage: AdcPaths, chosen: Array, axis: int) -> Axis | None:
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


def find_lattice(coverage: AdcPaths, chosen: Array, axes: list[int]) -> Lattice | None:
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


def field_of_view(coverage: AdcPaths, chosen: Array, axes: list[int], header: float) -> tuple[Array, str]:
    """Metres along the axes, and where they are from. A `header` may say anything, so the sampling has to agree."""
    sequence = coverage.sequence
    if (stated := sequence.fov[axes]).any():
        return np.where(stated > 0, stated, stated.max()), "as the sequence defines it"
    tracks = [sequence.points(adc)[:, axes] for adc in sequence.adcs[chosen][:_MOST_EVENTS]]
    fov = float(1 / np.median(np.concatenate([np.linalg.norm(np.diff(track, axis=0), axis=1) for track in tracks])))
    if coverage.is_straight[chosen].all():
        oversampling = fov / header if header else 0
        agrees = oversampling > 0.5 and math.isclose(oversampling, round(oversampling), rel_tol=0.02)
    else:
        between_turns = _between_turns(tracks) if len(axes) == 2 else math.inf
        least = between_turns if between_turns < _WIDEST_BORE else 0  # or else the arms are dense enough for any
        fov = min(fov, between_turns, _WIDEST_BORE)
        agrees = header > 0 and 0.9 * least <= header <= _MOST_ACCELERATION * fov
    source = "the file's header" if agrees else "the spacing of the samples"
    return np.full(len(axes), header if agrees else fov), f"by {source}, since the sequence defines none"


def _between_turns(tracks: list[Array]) -> float:
    """The field of view that the spacing of a spiral's inner turns allows."""
    crossings = []
    for x, y in (track.T for track in tracks):
        at = np.flatnonzero((y[:-1] < 0) != (y[1:] < 0))
        crossings.append(x[at] + (x[at + 1] - x[at]) * y[at] / (y[at] - y[at + 1]))
    places = np.sort(np.concatenate(crossings))
    reach = abs(places).max(initial=0)
    gaps = np.diff(places[abs(places) < reach / 2])
    gaps = gaps[gaps > 1e-4 * reach]
    return float(1 / np.median(gaps)) if len(gaps) else math.inf


def matrix(coverage: AdcPaths, chosen: Array, axes: list[int], fov: Array) -> list[int]:
    """Even lengths that hold the samples. Axes that reach about as far get the same resolution."""
    reach = np.maximum(-coverage.low[chosen], coverage.high[chosen]).max(0)[axes]
    reach = np.where(reach > 0.8 * reach.max(), reach.max(), reach)
    return [max(2 * math.ceil(0.995 * cycles - 0.1), 2) for cycles in reach * fov]

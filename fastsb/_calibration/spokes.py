"""The straight readouts of a trajectory, and how far the object reaches by their projections."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory
from fastsb._runtime.fft import convolution_length
from fastsb._types import Array, Shape

_SHORTEST, _UNEVEN, _CROOKED = 16, 0.05, 0.25  # samples; of a step; cycles per field of view
_LONGEST_STEP = 1.5  # in cycles per field of view

_WIDENINGS = (1, 1.25, 1.5, 2)
_NOTICEABLE = 3e-4  # of a projection's energy
_SIGNIFICANT = 5  # standard deviations of the noise's energy
_BLUR = 1  # bins of a projection, by its window
_CLEARANCE = 2  # bins; estimated maps are periodic, and so go wrong where the object touches the edge
_SPOKES_AN_AXIS, _MOST_FRAMES = 4, 16
_OVERSAMPLED = 0.9  # the longest step, in cycles per field of view
_CENTRAL = 2.0  # how much further from the centre than the nearest a spoke may pass, in the same unit


def _squares(vectors: Array) -> Array:
    return np.asarray(np.einsum("...i,...i", vectors, vectors))


def _straight_parts(line: Array) -> tuple[Array, Array]:
    """The starts and lengths of the evenly sampled, straight parts of (samples, axes). Ramps and jumps end them."""
    steps = np.diff(line, axis=0)
    turns = 1 + np.flatnonzero(_squares(np.diff(steps, axis=0)) > _UNEVEN**2 * _squares(steps[1:]))
    starts, lasts = np.append(0, turns), np.append(turns, len(steps))
    starts, lasts = starts[lasts - starts >= _SHORTEST], lasts[lasts - starts >= _SHORTEST]
    usual = (line[lasts] - line[starts]) / (lasts - starts)[:, None]
    is_straight = (_squares(usual) > 0) & (_squares(usual) < _LONGEST_STEP**2)
    for share in (0.25, 0.5):
        along = (share * (lasts - starts)).astype(np.intp)
        is_straight &= _squares(line[starts + along] - line[starts] - along[:, None] * usual) < _CROOKED**2
    return starts[is_straight], (lasts - starts + 1)[is_straight]


class Spokes(NamedTuple):
    """The straight, evenly sampled parts of a frame's readouts. Points are in cycles per field of view."""

    trajectory: Trajectory
    axis: int  # of the samples, along which the readouts run
    starts: Array  # (spokes,): the flat index of each one's first sample
    lengths: Array  # (spokes,)
    firsts: Array  # (spokes, axes): the first point
    steps: Array  # (spokes, axes): from one point to the next
    middles: Array  # (spokes,): the steps from the first point to that nearest to the centre of k-space
    misses: Array  # (spokes,): the distance of that from the centre

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Spokes | None":
        """None unless the readouts are mostly straight. All lines of the samples are taken to be like the first."""
        shape, points = trajectory.shape, trajectory.points.reshape(-1, trajectory.points.shape[-1])
        for axis in reversed(range(len(shape))):
            length, stride = shape[axis], math.prod(shape[axis + 1 :])
            starts, lengths = _straight_parts(points[: length * stride : stride])
            if 2 * lengths.sum() > length:
                break
        else:
            return None
        lines = np.add.outer(np.arange(0, len(points), length * stride), np.arange(stride)).ravel()
        starts, lengths = np.add.outer(lines, starts * stride).ravel(), np.tile(lengths, len(lines))
        firsts = points[starts].astype(float)
        steps = (points[starts + (lengths - 1) * stride] - firsts) / (lengths - 1)[:, None]
        middles = -(firsts * steps).sum(1) / np.maximum(_squares(steps), 1e-12)
        misses = np.sqrt(_squares(firsts + middles[:, None] * steps))
        return cls(trajectory, axis, starts, lengths, firsts, steps, middles, misses)

    def indices(self, chosen: Array, along: Array) -> Array:
        """The flat indices, (chosen, samples), of the samples so far along some spokes."""
        return np.asarray(self.starts[chosen, None] + along * math.prod(self.trajectory.shape[self.axis + 1 :]))

    def are_sampled(self, indices: Array) -> Array:
        mask = self.trajectory.mask
        return np.ones(indices.shape, bool) if mask is None else np.asarray(np.take(mask, indices))


class _Aligned(NamedTuple):
    """Some spokes that run along the axes."""

    samples: Array  # (coils, spokes, readout)
    steps: Array  # (spokes, axes)


def _best_aligned(steps: Array, axis: int) -> Array:
    return np.argsort(-abs(steps[:, axis]) / np.maximum(abs(steps).sum(1), 1e-9))[:_SPOKES_AN_AXIS]


def _aligned(kspace: Array, spokes: Spokes) -> _Aligned | None:
    """The fullest spokes through the centre that run most nearly along each axis, if they are oversampled."""
    if np.linalg.norm(spokes.steps[0]) >= _OVERSAMPLED:
        return None
    central = np.flatnonzero(spokes.misses < spokes.misses.min() + _CENTRAL)
    along = np.arange(np.bincount(spokes.lengths[central]).argmax())
    central = central[spokes.lengths[central] >= len(along)]
    if spokes.trajectory.mask is not None:
        counts = spokes.are_sampled(spokes.indices(central, along)).sum(1)
        central = central[counts >= max(counts.max(), 1)]
    steps = spokes.steps[central]
    chosen = central[np.unique([_best_aligned(steps, axis) for axis in range(steps.shape[1])])]
    indices = spokes.indices(chosen, along)
    samples = kspace.reshape(len(kspace), -1).take(indices, 1)
    return _Aligned(np.where(spokes.are_sampled(indices), samples, 0), spokes.steps[chosen])


def _widening(spokes: _Aligned, axis: int, margin: int) -> float:
    """The least widening for which the field of view holds these spokes' projections, or the most that they show."""
    chosen = _best_aligned(spokes.steps, axis)
    samples, steps = spokes.samples[:, chosen].astype(complex), abs(spokes.steps[chosen])
    peak, length = abs(samples).max(initial=0), samples.shape[-1]
    if len(chosen) < 2 or not 0 < peak < np.inf or steps[0, axis] < steps[0].max():
        return 1
    samples, window = samples / peak, np.hanning(length)
    projections = np.square(abs(np.fft.fft(samples * window))).sum(0)
    # The weakest eighth of a readout holds all of the noise, and little else.
    eighths = np.square(abs(samples[..., : length - length % 8])).sum(0).reshape(len(chosen), 8, -1)
    noise = eighths.mean((0, 2)).min() * np.square(window).sum()
    reach = np.linalg.norm(steps, axis=1, keepdims=True) / 2  # of the field of view, in a projection's frequencies
    for widening in _WIDENINGS[:-1]:
        beyond = abs(np.fft.fftfreq(length)) > widening * reach + margin / length
        bins = beyond.sum(1)
        excess = (projections * beyond).sum(1) - noise * (bins + _SIGNIFICANT * np.sqrt(2 * bins))
        if np.count_nonzero(excess > _NOTICEABLE * projections.sum(1)) < 2:  # one spoke may hold a spike
            return widening
    return _WIDENINGS[-1]


def _wider_length(length: int, widening: float) -> int:
    if widening == 1:
        return length
    wider = int(length * widening)
    while convolution_length(wider) != wider:
        wider += 1
    return wider


def grid_for_whole_object(kspace: Sequence[Array], spokes: Sequence[Spokes], grid: Shape, needs_maps: bool) -> Shape:
    """The grid, widened along any axis that the object reaches beyond. To estimate maps, it must clear the edge."""
    frames = list(zip(kspace, spokes, strict=True))
    found = [_aligned(*frame) for frame in frames[:: -(-len(frames) // _MOST_FRAMES)]]
    usable = [each for each in found if each is not None]
    if not usable:
        return grid
    usable = [each for each in usable if each.samples.shape[-1] == usable[0].samples.shape[-1]]
    joined = _Aligned(np.concatenate([each.samples for each in usable], 1), np.vstack([each.steps for each in usable]))
    margin = -_CLEARANCE if needs_maps else _BLUR
    return tuple(_wider_length(length, _widening(joined, axis, margin)) for axis, length in enumerate(grid))

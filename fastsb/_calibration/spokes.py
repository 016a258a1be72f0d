"""The straight readouts of a trajectory, however its samples are arranged."""

import math
from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory
from fastsb._types import Array

_SHORTEST, _UNEVEN, _CROOKED = 16, 0.05, 0.25  # samples; of a step; cycles per field of view
_LONGEST_STEP = 1.5  # in cycles per field of view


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

    def steps_of_samples(self) -> Array:
        """How far the trajectory moves at each point: the shorter of the steps beside it, since one may be a jump."""
        steps = np.diff(np.moveaxis(self.trajectory.points, self.axis, 0), axis=0)
        before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
        return np.moveaxis(np.where((_squares(before) < _squares(after))[..., None], before, after), 0, self.axis)

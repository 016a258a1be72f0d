"""The readouts of a trajectory, and those of them that are straight spokes."""

from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory
from fastsb._types import Array

_SHORTEST, _UNEVEN, _CROOKED = 16, 0.05, 0.25  # samples; of a step; cycles per field of view
_LONGEST_STEP = 1.5  # in cycles per field of view; a longer one leads to the next readout


class Readouts(NamedTuple):
    """How to view a frame's samples as (shots, readout), also where they are flat, or have the readout first."""

    axis: int  # of the samples
    length: int

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Readouts":
        points, rank = trajectory.points, len(trajectory.shape)
        lines = [points[(0,) * axis][:, *(0,) * (rank - axis - 1)] for axis in range(rank)]
        axis = int(np.argmax([len(line) for line in lines]))
        if len(lines[-1]) >= _SHORTEST and _even_part(lines[-1]) is not None:
            axis = rank - 1
        jumps = np.flatnonzero(abs(np.diff(lines[axis], axis=0)).max(1, initial=0) > _LONGEST_STEP)
        is_flat = lines[axis].size == points.size and len(jumps) and len(lines[axis]) % (jumps[0] + 1) == 0
        return cls(axis, int(jumps[0]) + 1 if is_flat else len(lines[axis]))

    def points(self, trajectory: Trajectory) -> Array:
        """The points as (shots, readout, axes)."""
        points = trajectory.points
        return np.moveaxis(points, self.axis, -2).reshape(-1, self.length, points.shape[-1])

    def indices(self, trajectory: Trajectory, shots: Array, along: Array) -> Array:
        """The flat indices of samples, by their shots and their places along the readout."""
        shape = trajectory.shape
        moved = (*shape[: self.axis], *shape[self.axis + 1 :], shape[self.axis])
        *places, last = np.unravel_index(shots * self.length + along, moved)
        return np.asarray(np.ravel_multi_index((*places[: self.axis], last, *places[self.axis :]), shape))

    def steps(self, trajectory: Trajectory) -> Array:
        """How far the trajectory moves in one sample, at each of its points."""
        moved = np.moveaxis(trajectory.points, self.axis, -2).shape
        return np.moveaxis(np.gradient(self.points(trajectory), axis=1).reshape(moved), -2, self.axis)


def _even_part(readout: Array) -> slice | None:
    """The part of a readout between any ramps, if that is straight."""
    if len(readout) < _SHORTEST:
        return None
    steps = np.diff(readout, axis=0)
    usual = steps[len(steps) // 2]
    size = float(np.linalg.norm(usual))
    even = np.flatnonzero(np.linalg.norm(steps - usual, axis=1) <= _UNEVEN * size)
    if not 0 < size < _LONGEST_STEP or len(even) < max(_SHORTEST, len(steps) // 2):
        return None
    part = readout[even[0] : even[-1] + 2]
    is_straight = abs(part - np.linspace(part[0], part[-1], len(part))).max() < _CROOKED
    return slice(even[0], even[-1] + 2) if is_straight else None


class Spokes(NamedTuple):
    """The straight, evenly sampled parts of a frame's readouts. Points are in cycles per field of view."""

    trajectory: Trajectory
    readouts: Readouts
    part: slice  # of each readout
    firsts: Array  # (spokes, axes): the first point of the part
    steps: Array  # (spokes, axes): from one point to the next
    middles: Array  # (spokes,): the steps from the first point to that nearest to the centre of k-space
    misses: Array  # (spokes,): the distance of that from the centre

    @classmethod
    def of(cls, trajectory: Trajectory) -> "Spokes | None":
        """None unless the readouts are straight."""
        readouts = Readouts.of(trajectory)
        points = readouts.points(trajectory)
        if (part := _even_part(points[0])) is None:
            return None
        firsts = points[:, part.start].astype(float)
        steps = (points[:, part.stop - 1] - firsts) / (part.stop - part.start - 1)
        middles = -(firsts * steps).sum(1) / np.maximum(np.square(steps).sum(1), 1e-12)
        misses = np.linalg.norm(firsts + middles[:, None] * steps, axis=1)
        return cls(trajectory, readouts, part, firsts, steps, middles, misses)

    @property
    def length(self) -> int:
        return int(self.part.stop - self.part.start)

    def indices(self, chosen: Array, along: Array) -> Array:
        """The flat indices, (chosen, samples), of the samples so far along the straight part of some spokes."""
        return self.readouts.indices(self.trajectory, chosen[:, None], self.part.start + along)

    def are_sampled(self, indices: Array) -> Array:
        mask = self.trajectory.mask
        return np.ones(indices.shape, bool) if mask is None else np.asarray(np.take(mask, indices))

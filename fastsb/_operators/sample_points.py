"""Where a trajectory's samples lie: which axes are Cartesian, whether they form a stack, and how dense they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._types import Array, Shape

_ON_GRID = 1e-5  # cycles per field of view: the rounding of a change of units
_FEW = 64


class Trajectory(NamedTuple):
    """The points at which one frame is sampled."""

    points: Array  # (*samples, axes), in cycles per field of view
    mask: Array | None = None  # (*samples), where not all samples count
    times: Array | None = None  # (*samples) in seconds, where they are off resonance
    weights: Array | None = None  # (*samples), where they differ in the data term; zero outside the mask

    @property
    def shape(self) -> Shape:
        return self.points.shape[:-1]

    def sampled(self) -> tuple[Array, Array]:
        """The flat indices of the samples that count, and their points."""
        points = self.points.reshape(-1, self.points.shape[-1])
        if self.mask is None:
            return np.arange(len(points)), points
        indices = np.flatnonzero(self.mask)
        return indices, points[indices]


class SamplePoints(NamedTuple):
    """A frame's samples, as planes that are all sampled alike. Only a stack has more than one."""

    indices: Array  # (planes, samples), flat into a coil's k-space; the planes are in the order of an FFT
    points: Array  # (samples, axes) of the first plane
    compensation: Array  # (samples,), for the density: the part of a cell of the grid that each stands for
    weights: Array  # (samples,), in the data term
    shape: Shape  # of a coil's k-space


def readout_axis(trajectory: Trajectory) -> int:
    """Find the axis of the samples along which the readouts run. The distance from the centre changes most along it."""
    points, rank = trajectory.points, len(trajectory.shape)
    lines = [points[tuple(slice(None) if other == axis else 0 for other in range(rank))] for axis in range(rank)]
    return int(np.argmax([np.linalg.norm(line, axis=1).std() * len(line) for line in lines]))


def _is_whole(column: Array) -> bool:
    def holds(values: Array) -> bool:
        return bool((abs(values - np.rint(values)) <= _ON_GRID + 2e-7 * abs(values)).all())

    return holds(column[:: len(column) // _FEW + 1]) and holds(column)


def cartesian_axes(trajectories: Sequence[Trajectory]) -> tuple[bool, ...]:
    """Whether all points lie on the grid, for each axis."""
    axes = range(trajectories[0].points.shape[-1])
    return tuple(all(_is_whole(each.points[..., axis].ravel()) for each in trajectories) for axis in axes)


def as_planes(indices: Array, points: Array, axis: int, length: int) -> tuple[Array, Array] | None:
    """The indices and points of a `SamplePoints`, if all planes along a Cartesian axis are there and sampled alike."""
    planes = np.rint(points[:, axis]).astype(np.intp) % length
    counts = np.bincount(planes, minlength=length)
    if not counts[0] or (counts != counts[0]).any():
        return None
    order = np.argsort(planes, kind="stable").reshape(length, -1)
    for other, column in enumerate(points.T):
        if other != axis and abs(column[order] - column[order[0]]).max() > _ON_GRID:
            return None
    return indices[order], points[order[0]]

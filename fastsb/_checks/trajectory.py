"""What a trajectory's points show by themselves: their coordinates, their reach and steps, and where shots begin."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from fastsb._runtime.centred import spread_indices
from fastsb._types import Array, Shape

_RESIDUE, _OFFSET = 0.01, 0.02  # of the other axes' reach: how much an axis that encodes nothing may vary, and be off
_LEAST_SPAN = 0.4  # two partitions lie at least 0.5 apart in any unit that is not the other axes'
_JUMP, _CENTRAL = 0.25, 0.05  # of the largest radius: a step to another readout, and a miss of the centre
_CORNER = 1.65  # the most that the corners of blades reach along an axis, over their central lines
_ROUND = 0.95  # of the largest radius; an axis whose farthest point lies there belongs to a disc or a ball
_SAME = 1e-4  # of an axis' reach
_PROBES, _SHORTEST = 61, 16

_LONGEST_STEP, _SCATTERED = 1.5, 2.5  # along a readout; and the usual step of a list that follows none
_ALIGNED, _LONGEST_PAUSE = 0.9, 8  # the cosine between steps across the seam of two readouts, and its length in steps
_SAME_START = 2.0


class PointCloud:
    """The points of some frames or readouts, each `(*samples, axes)`."""

    def __init__(self, pieces: Sequence[Array]) -> None:
        self._pieces, self.rank = pieces, pieces[0].shape[-1]
        self._columns = np.empty((self.rank, sum(piece.size for piece in pieces) // self.rank), pieces[0].dtype)
        np.concatenate([piece.reshape(-1, self.rank).T for piece in pieces], 1, self._columns)
        self.count = self._columns.shape[1]
        self.lowest, self.highest = self._columns.min(1).astype(float), self._columns.max(1).astype(float)
        self.reach = np.maximum(-self.lowest, self.highest)

    def is_idle(self, axis: int) -> bool:
        """Whether an axis holds no more than what is left of a slice gradient."""
        span, reach = self.highest[axis] - self.lowest[axis], self.reach.max()
        return bool(span <= min(_RESIDUE * reach, _LEAST_SPAN) and self.reach[axis] <= _OFFSET * reach)

    @property
    def unused_axis(self) -> int | None:
        """Which of three axes encodes nothing, as one does not in the 2D trajectories of BART and Pulseq."""
        idle = [axis for axis in (2, 0, 1) if self.rank == 3 and self.is_idle(axis)]
        return min(idle, key=self.reach.__getitem__, default=None)

    @functools.cached_property
    def stacked_axis(self) -> int | None:
        """The one axis of three along which no readout moves."""
        if self.rank < 3 or self.count < _SHORTEST:
            return None
        at = spread_indices(self.count - 1, _PROBES)
        still = abs(self._columns[:, at + 1] - self._columns[:, at]) <= _SAME * self.reach[:, None]
        axes = np.flatnonzero(still.mean(1) > 0.75)
        return int(axes[0]) if len(axes) == 1 else None

    def spacing(self, axis: int) -> float:
        """The least distance between the planes of a stack, or 1 if it has only one."""
        gaps = np.diff(np.unique(self._columns[axis]))
        return float(min(gaps[gaps > 10 * _SAME * self.reach[axis]], default=1))

    def is_whole(self, axis: int) -> bool:
        return bool(abs(self._columns[axis] - np.rint(self._columns[axis])).max() < 1e-3)

    @functools.cached_property
    def core(self) -> Array:
        """The reach without the corners of PROPELLER's blades, which is that of the readouts through the centre."""
        central, in_plane = np.zeros(self.rank), np.arange(self.rank) != self.stacked_axis
        for readout in range(max(piece.ndim for piece in self._pieces) - 1):  # any axis may be the readout's
            lists = [np.moveaxis(piece, readout % (piece.ndim - 1), -2) for piece in self._pieces]
            points = np.concatenate([each.reshape(-1, self.rank) for each in lists])
            radii = np.linalg.norm(points[:, in_plane], axis=1)
            is_first = np.concatenate([np.arange(each.size // self.rank) % each.shape[-2] == 0 for each in lists])
            is_first[1:] |= np.linalg.norm(np.diff(points[:, in_plane], axis=0), axis=1) > _JUMP * radii.max()
            starts = np.flatnonzero(is_first)
            is_central = np.minimum.reduceat(radii, starts) <= radii.min() + _CENTRAL * radii.max()
            central = np.maximum(central, np.maximum.reduceat(abs(points), starts)[is_central].max(0))
        return np.where(in_plane & (_CORNER * central >= self.reach), central, self.reach)

    @functools.cached_property
    def _readout(self) -> Array:
        first = self._pieces[0]
        return np.asarray(first[(0,) * (first.ndim - 2)], float)

    def step(self, scale: Array) -> float:
        """The usual distance between a readout's scaled samples, or 0 unless it is straight."""
        if len(self._readout) < _SHORTEST:
            return 0.0
        readout = self._readout * scale
        step, bend = (float(np.median(np.linalg.norm(np.diff(readout, order, 0), axis=1))) for order in (1, 2))
        return step if bend < step * 0.002 else 0.0

    def smallest_grid(self, scale: Array) -> Shape:
        """The smallest grid that holds the scaled points. Shots seldom end on an axis, so their radius counts."""
        columns = self._columns * scale[:, None].astype(self._columns.dtype)
        cartesian = abs(columns - np.rint(columns)).max(1) < 1e-3
        if self.stacked_axis is not None:  # its planes may lie half a step off
            cartesian[self.stacked_axis] = True
        radii = np.linalg.norm(columns[~cartesian], axis=0)
        grid = []
        for column, is_cartesian in zip(columns, cartesian, strict=True):
            if is_cartesian:
                grid.append(max(round(-2 * column.min()), round(2 * column.max()) + 1))
            else:
                farthest = abs(column).argmax()
                reach = radii.max() if radii[farthest] > _ROUND * radii.max() else radii[farthest]
                grid.append(2 * max(math.ceil(reach - 0.25), 1))
        return tuple(grid)

    @property
    def shots(self) -> float:
        """The number of readouts, which is infinite for a list of points, as that does not tell."""
        pieces = self._pieces
        return math.inf if pieces[0].ndim < 3 else sum(math.prod(piece.shape[:-2]) for piece in pieces)


def spread_of_energy(kspace: Array, points: Array) -> float:
    """The mean distance from the centre of the energy in `(coils, *samples)`. Misplaced samples raise it."""
    energy = np.nan_to_num(sum(np.square(abs(coil), dtype=float) for coil in kspace), posinf=0).ravel()
    return float(energy @ np.linalg.norm(points, axis=-1).ravel() / (energy.sum() or 1))


def as_floats(points: Array) -> Array:
    single = points.dtype.kind == "f" and points.dtype.itemsize <= 4
    return np.asarray(points, np.float32 if single else np.float64)


def used_axes(points: Array) -> list[int]:
    """The coordinates along the last axis that encode anything."""
    unused = PointCloud([points]).unused_axis if points.shape[-1] == 3 else None
    return [axis for axis in range(points.shape[-1]) if axis != unused]


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def coordinates_last(points: Array, samples: Shape | None = None) -> Array:
    """Real `(*samples, 2 or 3)` from any form of `standard_trajectory`. Without `samples`, the likeliest reading."""
    wanted = None if samples is None else _squeezed(samples)
    array = points if samples is None else points.squeeze()
    # BART stores real coordinates as complex numbers.
    if array.dtype.kind == "c" and (array.imag.any() or array.shape == wanted):
        layouts = [np.stack([array.imag, array.real], -1)]
    else:
        layouts = [array.real, np.moveaxis(array.real, 0, -1), array.real.T] if array.ndim else []
    for layout in layouts:
        if layout.shape[-1] in (2, 3) and samples is None and layout.ndim > 1:
            return layout
        if layout.shape[-1] in (2, 3) and samples is not None and layout.shape[:-1] == wanted:
            return layout.reshape(*samples, -1)
    if samples is None:
        raise ValueError(
            "trajectory must have 2 or 3 coordinates along its first or last axis, or be complex; "
            f"got shape {points.shape}"
        )
    for layout in layouts:  # a list of points, in the order of the samples
        if layout.shape in ((math.prod(samples), 2), (math.prod(samples), 3)):
            return layout.reshape(*samples, -1)
    raise ValueError(
        f"trajectory of shape {points.shape} does not fit kspace, which has samples of shape {samples} for each coil; "
        f"expected real coordinates of shape {(*samples, 2)} or {(*samples, 3)}, or complex ones of shape {samples}"
    )


def joined_lengths(points: Array, lengths: Array) -> Array:
    """The samples of each shot, for (samples, axes) in readouts of these `lengths`. A scanner splits a long spiral."""
    if lengths.min() < 2:
        return lengths
    starts = np.cumsum(lengths) - lengths
    seams = starts[1:]
    steps = np.diff(points[seams + np.arange(-2, 2)[:, None]], axis=0)  # before each seam, across it, and after it
    sizes = np.linalg.norm(steps, axis=-1)
    goes_on = ((steps * steps[1]).sum(-1) > _ALIGNED * sizes * sizes[1]).all(0) & (sizes[1] < _LONGEST_PAUSE * sizes[0])
    # A ring or a petal ends where the next shot starts, too.
    goes_on &= np.linalg.norm(np.diff(points[starts], axis=0), axis=1) > _SAME_START
    return np.add.reduceat(lengths, np.flatnonzero(np.append(True, ~goes_on)))


def listed_lengths(points: Array) -> Array:
    """The samples of each shot in one list of (samples, axes), by its jumps."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if len(steps) and np.median(steps) > _SCATTERED:
        raise ValueError("its samples are not listed in the order of time; store them as (coils, shots, readout)")
    jumps = 2 + np.flatnonzero(steps[1:] > np.maximum(_LONGEST_STEP, 2 * steps[:-1]))
    return np.diff([0, *jumps, len(points)])


def places_in_shots(lengths: Array) -> Array:
    """How many samples of its shot come before each."""
    return np.asarray(np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths))

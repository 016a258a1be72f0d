"""Cartesian calibration data from the centre of a trajectory, by a small least-squares fit to each coil.

The block has 24 samples a side, 16 in 3D, or as many as are sampled at about the Nyquist spacing. Signal from up to
twice the field of view, which oversampled readouts see, is fitted too and left out.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from fastsb._calibration.coil_fit import CoilFit, ScatteredPoints, filled_centre
from fastsb._calibration.espirit import Calibration
from fastsb._calibration.region import SMALLEST_SIDE, longest_side
from fastsb._findings import Code, Finding
from fastsb._operators.sample_points import Trajectory, cartesian_axes
from fastsb._runtime.blas import single_threaded_blas
from fastsb._runtime.cache import recent, remembered
from fastsb._runtime.centred import crop, to_kspace
from fastsb._runtime.nonuniform import density_compensation
from fastsb._types import Array, Shape

_FARTHEST = 0.75  # from a point of the grid to a sample that stands for it, in cycles per field of view
_MOST_UNCOVERED = 0.05  # of the block's points
_RIM = 1.0  # samples this far around the block are fitted too
_NYQUIST = 0.55  # the same distance, where no gap is left to fill
_MANY_GAPS = 0.15  # the share of points beyond that, for which filling them takes a second round
_SPARE = 4  # frequencies of the model beyond the block, which cover its border
_WIDENINGS = (1.12, 2)  # the model's field of view over the image's; oversampled readouts see twice as far
_MUCH_OUTSIDE = 0.02  # of the energy
_COPIES = 8  # of the points, at most, in all that is kept for the next call
_FADE = 3  # pixels of the model

_SMALLEST_GRIDDED = 10  # a smaller block shows that the centre is undersampled
_MOST_CENTRAL_ACCELERATION = 4  # beyond it, not even the coils together fill the gaps
_CALIBRATION_REACH = 14  # cycles per field of view; `cartesian_centre` looks no further


class _Centre:
    """The block that a trajectory samples densely enough, and the points that are fitted for it."""

    def __init__(self, arrays: Sequence[Array], grid: Shape) -> None:
        (points,), largest = arrays, tuple(min(longest_side(grid), length) for length in grid)
        near = _within(points, largest)
        distances = _distances(points[near], largest)
        self.sides = _covered_block(distances > _FARTHEST)
        self.inner = tuple(side + _SPARE for side in self.sides)  # the model's pixels within the field of view
        self.has_many_gaps = bool((crop(distances, self.sides) > _NYQUIST).mean() > _MANY_GAPS)
        self.indices = near[_within(points[near], self.sides)]
        self._points = points[self.indices].astype(np.float64)
        self._weights = central_compensation(self._points)
        self.cartesian = np.array(cartesian_axes([Trajectory(self._points)]))

    @remembered
    def on_model(self, widening: float) -> ScatteredPoints:
        """Along a Cartesian axis, as through a stack, what lies outside cannot be told from what lies inside."""
        wider = 2 * np.ceil(widening * np.array(self.inner) / 2).astype(int)
        model = tuple(np.where(self.cartesian, self.inner, wider).tolist())
        return ScatteredPoints(self._points * np.divide(model, self.inner), self._weights, model)


def cartesian_centre(kspace: Array, points: Array, grid: Shape) -> Array:
    """Centred Cartesian k-space, `(coils, *block)`, of the part of the object that lies within the field of view.

    `kspace` is finite `(coils, *samples)`, and `points` comes from `standard_trajectory`. The block is as large as the
    samples are dense enough for.
    """
    points = points.reshape(-1, len(grid))
    centre = recent(_Centre, [points], grid, size=_COPIES * points.nbytes)
    samples = kspace.reshape(len(kspace), -1).take(centre.indices, 1)
    peak = float(abs(samples).max())
    if not peak:
        return np.zeros((len(kspace), *centre.sides), kspace.dtype)
    with single_threaded_blas():
        images = _coil_images((samples / peak).astype(np.complex64, copy=False), centre)
    block = crop(to_kspace(images, range(1, images.ndim)), centre.sides)
    return np.ascontiguousarray(block, kspace.dtype) * peak


def _coil_images(samples: Array, centre: _Centre) -> Array:
    """The coil images within the field of view, from a model that is a little wider, or much wider if the object is."""
    inner, cartesian = centre.inner, centre.cartesian
    for widening in _WIDENINGS:
        images = CoilFit(samples, centre.on_model(widening)).solve(inner, rounds=1 + centre.has_many_gaps)
        model = images.shape[1:]
        energy = np.square(abs(images)).sum(0)
        reaches_out = crop(energy, inner).sum() < (1 - _MUCH_OUTSIDE) * energy.sum()
        if not reaches_out:
            break
    images = crop(images, inner) * math.sqrt(math.prod(inner) / math.prod(model))
    for axis in np.flatnonzero(~cartesian & reaches_out):  # where cut edges meet, they would pass for a fold-over
        depth = inner[axis] / 2 - abs(np.arange(inner[axis]) - inner[axis] // 2)
        np.moveaxis(images, axis + 1, -1)[...] *= np.sin(np.pi / 2 * np.minimum(depth / _FADE, 1)) ** 2
    return images


def _within(points: Array, sides: Shape) -> Array:
    """The indices of the points in a block or on its border."""
    inside = (abs(column) <= side // 2 + _RIM for column, side in zip(points.T, sides, strict=True))
    return np.flatnonzero(functools.reduce(np.logical_and, inside))


def _corners(points: Array, shape: Shape) -> list[tuple[Array, list[Array]]]:
    """The corners of the cell around each point: their flat indices in a centred lattice, and their offsets."""
    columns = np.ascontiguousarray(points.T, np.float64)
    below = np.floor(columns)
    fractions = columns - below
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first = (np.dot(strides, below) + np.dot(strides, np.array(shape) // 2)).astype(np.intp)
    return [
        (
            first + np.dot(strides, corner),
            [abs(fraction - step) for fraction, step in zip(fractions, corner, strict=True)],
        )
        for corner in itertools.product((0, 1), repeat=len(shape))
    ]


def _lattice(points: Array) -> Shape:
    return tuple(2 * math.ceil(abs(column).max(initial=0)) + 4 for column in points.T)


def central_compensation(points: Array) -> Array:
    """The density compensation of points near the centre, on a lattice that just holds them."""
    return density_compensation(points, _lattice(points), cartesian_axes([Trajectory(points)]))


def _distances(points: Array, block: Shape) -> Array:
    """The distance from each point of the block to the nearest sample, up to 1."""
    shape = tuple(map(max, _lattice(points), block))
    squares = np.ones(math.prod(shape))
    for index, offsets in _corners(points, shape):
        np.minimum.at(squares, index, sum(offset**2 for offset in offsets))
    return np.sqrt(crop(squares.reshape(shape), block))


def _covered_block(uncovered: Array) -> Shape:
    """Shrink the block, a pair of faces at a time, until nearly all of its points have a sample nearby."""
    sides = list(uncovered.shape)
    while True:
        block = crop(uncovered, tuple(sides))
        empty_plane = any(block.all(tuple(set(range(block.ndim)) - {axis})).any() for axis in range(block.ndim))
        if block.mean() <= _MOST_UNCOVERED and not empty_plane:
            return tuple(sides)
        faces = {axis: block.take([0, -1], axis).mean() for axis, side in enumerate(sides) if side > SMALLEST_SIDE}
        if not faces:
            raise ValueError(str(Code.TOO_FEW_SHOTS(least=SMALLEST_SIDE)))
        emptiest = [axis for axis, share in faces.items() if share >= max(faces.values()) / 3]
        axis = max(emptiest, key=sides.__getitem__)
        sides[axis] = max(sides[axis] - 2, SMALLEST_SIDE)


class CentralSamples(NamedTuple):
    """The samples of all frames that lie near the centre of k-space."""

    samples: Array  # (coils, samples)
    points: Array  # (samples, axes)

    @classmethod
    def of(cls, kspace: Sequence[Array], trajectories: Sequence[Trajectory]) -> Self:
        samples, places = [], []
        for data, each in zip(kspace, trajectories, strict=True):
            indices, points = each.sampled()
            near = np.logical_and.reduce([abs(column) <= _CALIBRATION_REACH for column in points.T])
            samples.append(data.reshape(len(data), -1).take(indices[near], 1))
            places.append(points[near])
        return cls(np.concatenate(samples, 1), np.concatenate(places))

    def calibration(self, grid: Shape, coil_weights: Array | None, has_gap: bool = False) -> Calibration:
        """Cartesian data: from each coil alone where the samples allow it, and else from all together."""
        # The coils are fitted together, so a noisy one would spoil the others.
        samples = self.samples if coil_weights is None else (self.samples.T * coil_weights).T
        block, finding = (None, None) if has_gap else _gridded(samples, self.points, grid)
        if block is None:
            block = filled_centre(samples, self.points, central_compensation(self.points), grid, has_gap)
        if coil_weights is not None:
            block = np.ascontiguousarray((block.T / coil_weights).T)
        mask, peak = np.ones(block.shape[1:], bool), float(abs(block).max())
        return Calibration(block, mask, peak, coil_weights, is_gridded=True, finding=finding)


def _gridded(samples: Array, points: Array, grid: Shape) -> tuple[Array | None, Finding | None]:
    """The block, unless the centre is undersampled; and a warning, if it is so by far."""
    cartesian = cartesian_axes([Trajectory(points)])
    sides = [min(length, _SMALLEST_GRIDDED) * (not is_whole) for length, is_whole in zip(grid, cartesian, strict=True)]
    try:
        centre = cartesian_centre(samples, points, grid)
    except ValueError:
        near = (abs(points) <= _SMALLEST_GRIDDED / 2).all(1)
        cells = math.prod(min(length, _SMALLEST_GRIDDED) for length in grid)
        counted = central_compensation(points[near]).sum()
        if counted < cells / _MOST_CENTRAL_ACCELERATION or not samples[:, near].any():
            raise
        return None, Code.SPARSE_CENTRE()
    return centre if not centre.any() or all(map(operator.ge, centre.shape[1:], sides)) else None, None

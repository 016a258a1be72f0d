"""How far the object reaches, as oversampled spokes show it at little cost: a spoke's transform is a projection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastsb._operators.sample_points import Trajectory
from fastsb._runtime.fft import convolution_length
from fastsb._types import Array, Shape

_WIDENINGS = (1, 1.25, 1.5, 2)
_NOTICEABLE = 3e-4  # of a projection's energy
_SIGNIFICANT = 5  # standard deviations of the noise's energy
_BLUR = 1  # bins of a projection, by its window
_CLEARANCE = 2  # bins; estimated maps are periodic, and so go wrong where the object touches the edge
_SPOKES_AN_AXIS, _MOST_FRAMES = 4, 16
_SHORTEST, _UNEVEN, _CROOKED = 16, 0.05, 0.25  # samples; of a step; cycles per field of view
_OVERSAMPLED = 0.9  # the longest step, in cycles per field of view
_CENTRAL = 2.0  # how much further from the centre than the nearest a spoke may pass, in the same unit


class _Spokes(NamedTuple):
    """Straight, evenly sampled parts of readouts."""

    samples: Array  # (coils, spokes, readout)
    steps: Array  # (spokes, axes)


def _readouts(kspace: Array, trajectory: Trajectory) -> tuple[Array, Array, Array]:
    """The samples, points and mask as (shots, readout), also where they are flat, or have the readout first."""
    points = trajectory.points
    mask = np.ones(trajectory.shape, bool) if trajectory.mask is None else trajectory.mask
    lines = [points[(0,) * axis][:, *(0,) * (mask.ndim - axis - 1)] for axis in range(mask.ndim)]
    axis = int(np.argmax([len(line) for line in lines]))
    if len(lines[-1]) >= _SHORTEST and np.linalg.norm(lines[-1][1] - lines[-1][0]) < _OVERSAMPLED:
        axis = mask.ndim - 1
    jumps = np.flatnonzero(abs(np.diff(lines[axis], axis=0)).max(1) > 1.5)
    length = jumps[0] + 1 if len(jumps) and len(lines[axis]) % (jumps[0] + 1) == 0 else len(lines[axis])
    return (
        np.moveaxis(kspace, axis + 1, -1).reshape(len(kspace), -1, length),
        np.moveaxis(points, axis, -2).reshape(-1, length, points.shape[-1]),
        np.moveaxis(mask, axis, -1).reshape(-1, length),
    )


def _even_part(readout: Array) -> slice | None:
    """The part of a readout between any ramps, if that is straight and oversampled."""
    if len(readout) < _SHORTEST:
        return None
    steps = np.diff(readout, axis=0)
    usual = steps[len(steps) // 2]
    size = float(np.linalg.norm(usual))
    even = np.flatnonzero(np.linalg.norm(steps - usual, axis=1) <= _UNEVEN * size)
    if not 0 < size < _OVERSAMPLED or len(even) < max(_SHORTEST, len(steps) // 2):
        return None
    part = readout[even[0] : even[-1] + 2]
    is_straight = abs(part - np.linspace(part[0], part[-1], len(part))).max() < _CROOKED
    return slice(even[0], even[-1] + 2) if is_straight else None


def _best_aligned(steps: Array, axis: int) -> Array:
    return np.argsort(-abs(steps[:, axis]) / np.maximum(abs(steps).sum(1), 1e-9))[:_SPOKES_AN_AXIS]


def _spokes(kspace: Array, trajectory: Trajectory) -> _Spokes | None:
    """The fullest spokes through the centre of k-space that run most nearly along each axis."""
    samples, points, mask = _readouts(kspace, trajectory)
    if (part := _even_part(points[0])) is None:
        return None
    first, span = points[:, part.start], points[:, part.stop - 1] - points[:, part.start]
    along = (first * span).sum(1) / np.maximum(np.square(span).sum(1), 1e-9)
    misses = np.linalg.norm(first - along[:, None] * span, axis=1)
    counts = mask[:, part].sum(1)
    central = np.flatnonzero((misses < misses.min() + _CENTRAL) & (counts >= max(counts.max(), 1)))
    chosen = central[np.unique([_best_aligned(span[central], axis) for axis in range(span.shape[1])])]
    sampled = np.where(mask[chosen, part], samples[:, chosen, part], 0)
    return _Spokes(sampled, span[chosen] / (part.stop - part.start - 1))


def _widening(spokes: _Spokes, axis: int, margin: int) -> float:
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


def grid_for_whole_object(
    kspace: Sequence[Array], trajectories: Sequence[Trajectory], grid: Shape, needs_maps: bool
) -> Shape:
    """The grid, widened along any axis that the object reaches beyond. To estimate maps, it must clear the edge."""
    frames = list(zip(kspace, trajectories, strict=True))
    found = [_spokes(*frame) for frame in frames[:: -(-len(frames) // _MOST_FRAMES)]]
    usable = [each for each in found if each is not None]
    if not usable:
        return grid
    usable = [each for each in usable if each.samples.shape[-1] == usable[0].samples.shape[-1]]
    spokes = _Spokes(np.concatenate([each.samples for each in usable], 1), np.vstack([each.steps for each in usable]))
    margin = -_CLEARANCE if needs_maps else _BLUR
    return tuple(_wider_length(length, _widening(spokes, axis, margin)) for axis, length in enumerate(grid))

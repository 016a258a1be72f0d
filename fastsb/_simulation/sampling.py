"""Seeded sampling masks that reach the acceleration asked for, and radial and spiral trajectories."""

import functools
import math

import numpy as np

from fastsb._checks import arguments
from fastsb._runtime.centred import GOLDEN_RATIO, centre
from fastsb._types import Array, Shape

PATTERNS = ("lines", "random", "regular", "poisson")
_CALIBRATION = 24
_CENTRE_OF_A_FRAME = 4

TRAJECTORIES = ("radial", "golden-angle", "spiral")
_GOLDEN_ANGLE = math.pi / GOLDEN_RATIO  # 111.25 degrees
_STEP = 0.5  # along a readout, in cycles per field of view
_NYQUIST_RADIUS, _RIM_SPACING = 12, 4  # of a spiral, in the same unit


def _radius(shape: Shape) -> Array:
    """The distance from the centre, 1 at a corner."""
    squares = (((np.arange(n) - n // 2) / (n / 2)) ** 2 for n in shape)
    return np.sqrt(functools.reduce(np.add.outer, squares) / len(shape))


def _variable_density(mask: Array, count: int, random: np.random.Generator) -> None:
    density = (1 - _radius(mask.shape)) ** (mask.ndim + 1) + 0.02 / mask.ndim
    density[mask] = 0
    mask.flat[random.choice(mask.size, count, replace=False, p=density.ravel() / density.sum())] = True


def _regular(mask: Array, count: int, random: np.random.Generator) -> None:
    """Even spacing; in a plane, a lattice whose rows are staggered."""
    if mask.ndim == 2:
        rows = np.linspace(0, len(mask), round(len(mask) * math.sqrt(count / (~mask).sum())), endpoint=False)
        candidates = np.zeros_like(mask)
        candidates[rows.astype(int)] = True
        free = np.flatnonzero(candidates & ~mask)
    if mask.ndim == 1 or len(free) < count:
        free = np.flatnonzero(~mask)
    mask.flat[free[((np.arange(count) + random.random()) * len(free) / count).astype(int)]] = True


def _poisson_disc(mask: Array, count: int, random: np.random.Generator) -> None:
    """Add the point that is farthest from all others, measured in discs that grow outwards, `count` times."""
    disc = (1 + 3 * _radius(mask.shape)) * random.uniform(0.9, 1.1, mask.shape)
    reach = math.ceil(3 * math.sqrt(mask.size / count))
    distances = np.hypot.outer(*[np.arange(-reach, reach + 1)] * 2)
    inner = (slice(reach, -reach),) * 2
    weight, room = np.pad(1 / disc, reach), np.zeros(np.add(mask.shape, 2 * reach))
    room[inner] = ~mask * reach / disc
    best = room.max(1)
    for _ in range(count):
        row = int(best.argmax())
        column = int(room[row].argmax())
        mask[row - reach, column - reach] = True
        rows, columns = slice(row - reach, row + reach + 1), slice(column - reach, column + reach + 1)
        np.minimum(room[rows, columns], distances * weight[rows, columns], out=room[rows, columns])
        best[rows] = room[rows].max(1)


def _interleave(mask: Array, count: float, frame: int) -> None:
    """Even spacing that moves on by one with each frame; in a plane, a lattice whose rows are staggered."""
    spacing = round((~mask).sum() / count, 9)
    offsets = np.ix_(*(np.arange(n) - n // 2 for n in mask.shape))
    position = offsets[0] if mask.ndim == 1 else offsets[1] + round(math.sqrt(spacing)) * offsets[0]
    mask |= (position - frame) % spacing < 1


def _cover_together(masks: Array, block: tuple[slice, ...], random: np.random.Generator) -> None:
    """Deal out the points of `block` that no frame has. Each replaces a point of its frame outside the block."""
    inside = np.zeros(masks.shape[1:], bool)
    inside[block] = True
    missing = np.flatnonzero(inside & ~masks.any(0))
    for frame, mask in enumerate(masks):
        added, outside = missing[frame :: len(masks)], np.flatnonzero(mask & ~inside)
        mask.flat[random.permutation(outside)[: len(added)]] = False
        mask.flat[added] = True


def _fitting_side(count: float, dimensions: int, longest: int) -> int:
    """The side of a centre that takes at most half of `count` samples."""
    return min(longest, int((count / 2) ** (1 / dimensions)))


def _block(shape: Shape, side: int) -> tuple[slice, ...]:
    return centre(shape, tuple(min(side, length) for length in shape))


def sampling_mask(
    shape: Shape,
    acceleration: float,
    *,
    pattern: str = "lines",
    calibration: int | None = None,
    readout: int = 0,
    seed: int = 0,
    frames: int | None = None,
) -> Array:
    """Draw a mask of `shape` that keeps 1 / `acceleration` of the points, to the nearest line or point.

    Parameters
    ----------
    pattern
        "lines" and "random" are the paper's lines and points of variable density, "regular" is evenly spaced
        lines, and "poisson" is a Poisson disc of variable density.
    calibration
        The side of the fully sampled centre, which counts towards the acceleration. None is 24, or what fits.
    readout
        The axis that stays fully sampled. In 2D, "random" and "poisson" have none.
    frames
        Gives `(frames, *shape)`: "regular" lines are interleaved, and the others drawn afresh for each frame. Every
        frame has the `calibration` that is asked for; if that is None, the frames cover such a centre together.

    Returns
    -------
    ndarray
        True where k-space is sampled.

    Examples
    --------
    >>> float(fastsb.sampling_mask((128, 128), 4).mean())
    0.25
    """
    shape = arguments.grid_shape("shape", shape)
    if arguments.number("acceleration", acceleration) < 1:
        raise ValueError(f"acceleration must be at least 1, not {acceleration}")
    arguments.choice("pattern", pattern, PATTERNS)
    readout = arguments.integer("readout", readout, -len(shape), len(shape) - 1) % len(shape)
    has_readout = len(shape) == 3 or pattern in ("lines", "regular")
    encoded = shape[:readout] + shape[readout + 1 :] if has_readout else shape
    count = max(round(math.prod(encoded) / acceleration), 1)
    random = np.random.default_rng(arguments.integer("seed", seed, 0))
    masks = np.zeros((1 if frames is None else arguments.integer("frames", frames, 1), *encoded), bool)
    if calibration is not None:
        side = arguments.integer("calibration", calibration, 0)
    elif frames is None:
        side = _fitting_side(count, len(encoded), _CALIBRATION)
    else:
        side = 0 if pattern == "regular" else _fitting_side(count, len(encoded), _CENTRE_OF_A_FRAME)
    masks[:, *_block(encoded, side)] = True
    taken = int(masks[0].sum())
    if taken > count:
        raise ValueError(f"calibration={side} takes {taken} samples, and acceleration={acceleration} leaves {count}")
    fill = {"regular": _regular, "poisson": _poisson_disc}.get(pattern, _variable_density)
    for frame, mask in enumerate(masks if taken < count else ()):
        if frames is not None and pattern == "regular":
            _interleave(mask, count - taken if taken else mask.size / acceleration, frame)
        else:
            fill(mask, count - taken, random)
    if frames is not None and calibration is None:
        shared = _fitting_side(count * len(masks), len(encoded), _CALIBRATION)
        _cover_together(masks, _block(encoded, shared), random)
    if has_readout:
        masks = np.expand_dims(masks, readout + 1)
    masks = np.broadcast_to(masks, (len(masks), *shape)).copy()
    return masks[0] if frames is None else masks


def _spokes(size: int, angles: Array) -> Array:
    return np.outer(np.exp(1j * angles), np.arange(-size / 2, size / 2, _STEP) / size)


def _spiral(size: int, shots: int) -> Array:
    radii = np.linspace(0, size / 2, 64 * size)
    spacings = np.interp(radii, [min(_NYQUIST_RADIUS, size / 4), size / 2], [1, _RIM_SPACING])
    angles = np.cumsum(2 * np.pi * radii[1] / (shots * spacings))
    lengths = np.cumsum(abs(np.diff(radii * np.exp(1j * angles), prepend=0)))
    steps = np.arange(0, lengths[-1], _STEP)
    arm = np.interp(steps, lengths, radii) * np.exp(1j * np.interp(steps, lengths, angles))
    return np.outer(np.exp(2j * np.pi * np.arange(shots) / shots), arm / size)


def sampling_trajectory(grid: Shape, shots: int, *, pattern: str = "golden-angle") -> Array:
    """Float32 points, `(shots, readout, axes)`, in cycles per field of view. Readouts are oversampled twice.

    Parameters
    ----------
    grid
        For a 3D grid, each shot is repeated in every plane along axis 0 before the next begins, which makes a stack
        of `shots * grid[0]` readouts.
    pattern
        "radial" spokes are evenly spaced. "golden-angle" spokes turn by 111.25 degrees, so that any run of them is
        nearly even. The turns of the interleaved "spiral" arms lie at the Nyquist spacing in the centre, and at
        4 times that in outer k-space.

    Returns
    -------
    ndarray
        The points, as `reconstruct` takes them.

    Examples
    --------
    >>> fastsb.sampling_trajectory((64, 64), 21).shape
    (21, 128, 2)
    """
    grid, shots = arguments.grid_shape("grid", grid), arguments.integer("shots", shots, 1)
    size = max(grid[-2:])
    if arguments.choice("pattern", pattern, TRAJECTORIES) == "spiral":
        plane = _spiral(size, shots)
    else:
        plane = _spokes(size, np.arange(shots) * (math.pi / shots if pattern == "radial" else _GOLDEN_ANGLE))
    points = np.stack([plane.imag * grid[-2], plane.real * grid[-1]], -1).astype(np.float32)
    if len(grid) == 2:
        return points
    stack = np.empty((shots, grid[0], plane.shape[1], 3), np.float32)
    stack[..., 0] = (np.arange(grid[0]) - grid[0] // 2)[:, None]
    stack[..., 1:] = points[:, None]
    return stack.reshape(-1, *stack.shape[2:])

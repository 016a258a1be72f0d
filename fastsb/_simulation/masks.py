"""Seeded sampling masks that reach the acceleration asked for."""

import functools
import math

import numpy as np

from fastsb._checks import arguments
from fastsb._runtime.centred import centre
from fastsb._types import Array, Shape

PATTERNS = ("lines", "random", "regular", "poisson")
_CALIBRATION = 24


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


def sampling_mask(
    shape: Shape,
    acceleration: float,
    *,
    pattern: str = "lines",
    calibration: int | None = None,
    readout: int = 0,
    seed: int = 0,
) -> Array:
    """A boolean mask of `shape` that keeps 1 / `acceleration` of the points, to the nearest line or point.

    Parameters
    ----------
    pattern
        "lines" and "random" are the paper's lines and points of variable density, "regular" is evenly spaced
        lines, and "poisson" is a Poisson disc of variable density.
    calibration
        The side of the fully sampled centre, which counts towards the acceleration. None is 24, or what fits.
    readout
        The axis that stays fully sampled. In 2D, "random" and "poisson" have none.
    """
    shape = arguments.grid_shape("shape", shape)
    if arguments.number("acceleration", acceleration) < 1:
        raise ValueError(f"acceleration must be at least 1, not {acceleration}")
    arguments.choice("pattern", pattern, PATTERNS)
    readout = arguments.integer("readout", readout, -len(shape), len(shape) - 1) % len(shape)
    has_readout = len(shape) == 3 or pattern in ("lines", "regular")
    encoded = shape[:readout] + shape[readout + 1 :] if has_readout else shape
    count = max(round(math.prod(encoded) / acceleration), 1)
    if calibration is None:
        calibration = min(_CALIBRATION, int((count / 2) ** (1 / len(encoded))))
    calibration = arguments.integer("calibration", calibration, 0)
    mask = np.zeros(encoded, bool)
    mask[centre(encoded, tuple(min(calibration, length) for length in encoded))] = True
    if mask.sum() > count:
        raise ValueError(
            f"calibration={calibration} takes {mask.sum()} samples, and acceleration={acceleration} leaves {count}"
        )
    if rest := count - int(mask.sum()):
        fill = {"regular": _regular, "poisson": _poisson_disc}.get(pattern, _variable_density)
        fill(mask, rest, np.random.default_rng(arguments.integer("seed", seed, 0)))
    return np.broadcast_to(np.expand_dims(mask, readout) if has_readout else mask, shape).copy()

"""Spokes and spirals, and stacks of them. Within a plane, a point is kx + i ky, from -0.5 to 0.5."""

import math

import numpy as np

from fastsb._checks import arguments
from fastsb._runtime.spread import GOLDEN_RATIO
from fastsb._types import Array, Shape

TRAJECTORIES = ("radial", "golden-angle", "spiral")
_GOLDEN_ANGLE = math.pi / GOLDEN_RATIO  # 111.25 degrees
_STEP = 0.5  # along a readout, in cycles per field of view
_NYQUIST_RADIUS, _RIM_SPACING = 12, 4  # of a spiral, in the same unit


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
        4 times that at the rim.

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

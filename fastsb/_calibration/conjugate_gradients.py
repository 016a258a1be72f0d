"""Conjugate gradients in NumPy, for the small least-squares fits that calibration makes."""

import math
from collections.abc import Callable

import numpy as np

from fastsb._types import Array

Operator = Callable[[Array], Array]

RIDGE = 1e-4  # of a normal operator's largest eigenvalue: above its rounding, and a trajectory's interpolation error


def conjugate_gradients(
    normal: Operator, residual: Array, ridge: float, steps: int, precondition: Operator = np.copy, settled: float = 0.0
) -> tuple[Array, Array]:
    """Solve (normal + ridge) change = residual. Returns the change, and what is left of the residual.

    Gaps in the sampling make `normal` singular, and rounding would be amplified there without end. The ridge bounds the
    change by 2 |residual| / ridge, and the solve ends at a direction along which the errors of `normal` outweigh it.
    It also ends once the preconditioned residual's square is down to the share `settled`.
    """
    change, direction = np.zeros_like(residual), np.zeros_like(residual)
    size, least = math.inf, None
    for _ in range(steps):
        scaled = precondition(residual)
        size, before = _inner(residual, scaled), size
        least = settled * size if least is None else least
        if size <= max(least, 0):
            break
        direction = scaled + size / before * direction
        product = normal(direction) + ridge * direction
        curvature = _inner(direction, product)
        if not curvature > ridge / 2 * _inner(direction, direction):
            break
        change += size / curvature * direction
        residual = residual - size / curvature * product
    return change, residual


def _inner(first: Array, second: Array) -> float:
    return float(np.vdot(first, second).real)

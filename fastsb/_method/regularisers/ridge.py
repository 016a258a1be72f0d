"""A trace of |x|², for settings whose other terms are too weak to keep A from being singular.

Where the samples leave the image open, PCG would otherwise amplify rounding without end.
"""

import math

import numpy as np

from fastsb._kernels.stencils import Weights
from fastsb._method.regularisers.base import Context
from fastsb._runtime.team import Team
from fastsb._types import Array

_LOST_IN_ROUNDING = 30  # times the precision, beside the data term


class Ridge:
    def __init__(self, weight: float) -> None:
        self.weights = Weights(gamma=weight)

    def step(self, team: Team, image: Array, residual: Array) -> None:
        residual -= self.weights.gamma * image


def build(context: Context) -> Ridge | None:
    settings, precision = context.settings, float(np.finfo(context.layout.real).eps)
    assert settings.mu is not None
    data_term, share = settings.mu * context.units.settings_power, math.sqrt(precision)
    negligible = _LOST_IN_ROUNDING * precision * data_term
    if settings.gamma > negligible or settings.tol > share:  # such a tolerance ends a solve far above rounding
        return None
    # Total variation settles all but the image's mean, which is the centre of k-space.
    if settings.lam > negligible and context.encoding.coverage(context.team).centre > share:
        return None
    return Ridge(share * data_term / context.weight_unit)

"""The operators of a scan: what a `Solver` sets up once, and keeps."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastsb._method import weights
from fastsb._method.sampling import Sampling
from fastsb._operators.coarse_maps import CoarseMaps
from fastsb._operators.maps import CoilMaps
from fastsb._runtime.parallel import Team
from fastsb._settings import Settings, filled_in, makes_fit, resolved
from fastsb._types import Array, Shape


class Problem:
    """Maps and a sampling, ready for any data. Nothing here changes in a solve, so threads can share it."""

    def __init__(
        self, team: Team, maps: Array | CoarseMaps, sampling: Sampling, settings: Settings, dtype: np.dtype[Any],
        set_axis: Shape, coil_weights: Array | None = None,
    ) -> None:  # fmt: skip
        """An array of `maps` is C-contiguous (sets, coils, *grid). The user's have `set_axis` for the first axis."""
        self.sampling, self.dtype, self.set_axis, self.coil_weights = sampling, dtype, set_axis, coil_weights
        layout, settings = sampling.layout(dtype), resolved(settings, sampling.grid)
        if settings.coil_loss is None:
            settings = filled_in(settings, coil_loss=weights.coil_loss(sampling.acceleration, layout.rank))
        self.settings = settings
        normalize = settings.normalize_maps and settings.normalize_to is not None
        self.maps = CoilMaps(
            team, layout, maps, normalize, settings.coil_loss or 0.0, coil_weights, folds=sampling.folds,
            is_soft_sense=settings.prior == "cosines",  # weights for the wavelet refer to sets of unit norm
        )  # fmt: skip
        # A result keeps this, and so holds on to no more of the problem than it needs.
        self.copy_maps = functools.partial(_with_set_axis, self.maps.as_given, set_axis)
        self.encoding = sampling.encoding(self.maps)
        began = time.perf_counter()
        if settings.preconditioner == "circulant" or settings.start == "fit":
            self.encoding.fourier_diagonal(team)
        self.preconditioner_seconds = time.perf_counter() - began


def _with_set_axis(as_given: Callable[[], Array], set_axis: Shape) -> Array:
    maps = as_given()
    return maps.reshape(*set_axis, *maps.shape[1:])


def coil_weights(settings: Settings, sampling: Sampling, kspace: Sequence[Array]) -> Array | None:
    """Factors for coils with outlying noise. Only runs that go by the noise have any."""
    return sampling.coil_weights(kspace) if makes_fit(settings) and len(kspace[0]) > 1 else None

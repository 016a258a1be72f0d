"""Where an array is not zero, and how large it is."""

import math
from typing import Any

import numpy as np

from fastsb._checks.plausibility import warn_of_mask, warn_of_round_off
from fastsb._kernels.arrays import peak_bits
from fastsb._operators.layout import kernel_view
from fastsb._runtime.parallel import Team
from fastsb._types import Array, Shape

_CHUNK = 4096  # numbers whose running peaks stay in the first-level cache


def peak_magnitudes(team: Team, array: Array, grid: Shape) -> Array:
    """The largest real or imaginary magnitude at each grid point, over the leading axes; NaN if any is NaN."""
    real = array.real.dtype
    integer = np.dtype(f"i{real.itemsize}")
    bits = kernel_view(array).reshape(-1, math.prod(grid)).view(integer)
    peaks = np.empty(bits.shape[1] // 2, integer)
    peak_bits(team, bits, np.iinfo(integer).max, np.empty((team.size, _CHUNK), integer), peaks)
    return peaks.view(real).reshape(grid)


def mask_and_peak(team: Team, kspace: Array, mask: Array | None, name: str = "kspace") -> tuple[Array, float]:
    """The mask, which defaults to wherever a coil is not zero, and the largest part of any sample within it."""
    peaks = peak_magnitudes(team, kspace, kspace.shape[1:])
    peak = float(peaks.max() if mask is None else peaks.max(where=mask, initial=0))
    if not math.isfinite(peak):
        raise ValueError(f"{name} contains NaN or infinity at sampled points; expected finite values")
    if mask is not None:
        warn_of_mask(peaks, mask, name)
        return mask, peak
    sampled = peaks > 0
    warn_of_round_off(peaks, peak, int(np.count_nonzero(sampled)), name)
    return sampled if peak else ~sampled, peak


def unit_scale(peak: float, dtype: Any) -> float:
    """A power of two, which scales exactly, that brings `peak` to between 1/2 and 1."""
    limit = np.finfo(dtype).maxexp - 2
    return math.ldexp(1.0, -min(max(math.frexp(peak)[1], -limit), limit))

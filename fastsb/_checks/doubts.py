"""Warnings for arguments that are valid, but almost certainly not what was meant."""

import math

import numpy as np

from fastsb._types import Array, warn

_FLAT, _PEAKED = 3, 15  # the magnitude at the centre of an axis, over that of its outer half
_MOST_EMPTY = 0.25  # of a mask's points
_ROUND_OFF = 1e-7  # of the peak
_MOST_RESIDUAL = 0.4
_ABOVE_NOISE = 4


def _peakedness(kspace: Array, mask: Array, axis: int) -> float:
    """Along one axis of the grid, through the middle of the others. NaN if that says nothing."""
    middle = [slice(max(length // 2 - 2, 0), length // 2 + 3) for length in mask.shape]
    middle[axis], length = slice(None), mask.shape[axis]
    peaks = np.where(mask[*middle], abs(kspace[:, *middle]).max(0), 0)
    profile = np.moveaxis(peaks, axis, 0).reshape(length, -1).max(1)
    outer = np.concatenate([profile[: length // 4], profile[length - length // 4 :]])
    outer = np.sort(outer[outer > 0])
    if not len(outer):
        return math.nan
    return float(profile[length // 2 - 1 : length // 2 + 2].max()) / float(outer[len(outer) // 2])


def doubt_axes(kspace: Array, mask: Array) -> None:
    """K-space peaks along every axis of its grid; coils, slices and spokes do not."""
    ratios = {axis + 1: _peakedness(kspace, mask, axis) for axis in range(mask.ndim)}
    flat = [axis for axis, ratio in ratios.items() if ratio < _FLAT]
    if flat and any(ratio > _PEAKED for ratio in ratios.values()):
        advice = "For a stack of 2D slices, use reconstruct_batch" if flat == [1] and kspace.ndim == 4 else ""
        warn(
            f"kspace of shape {kspace.shape} is taken as (coils, *grid), but it has no peak along axis {flat[0]}. "
            + (advice or "Check that the coils come first, and that the scan is Cartesian")
        )


def doubt_mask(peaks: Array, mask: Array | None, name: str) -> None:
    """`peaks` holds the largest magnitude over the coils at each point."""
    if mask is not None:
        points = np.count_nonzero(mask)
        empty = np.count_nonzero((peaks == 0) & mask) / points
        if _MOST_EMPTY < empty < 0.99:  # beyond that it is an empty slice, or a test pattern
            warn(
                f"{name} is zero in every coil at {empty:.0%} of the points that the mask calls sampled; is the mask "
                "shifted, transposed, or for another scan?"
            )
        return
    top, sampled = float(peaks.max()), np.count_nonzero(peaks)
    strong = np.count_nonzero(peaks > _ROUND_OFF * top)
    faint = (sampled - strong) / peaks.size
    # A smooth, noise-free object gets that faint too, but gradually.
    if (
        faint > _MOST_EMPTY
        and strong > 0.01 * peaks.size
        and np.count_nonzero(peaks > 10 * _ROUND_OFF * top) > 0.98 * strong
    ):
        warn(f"{faint:.0%} of {name} holds only round-off, and counts as sampled; pass the mask")


def doubt_fit(data_residual: float, kspace: Array, mask: Array) -> None:
    """The automatic weight fits all but the noise, and the median sample bounds that."""
    if data_residual < _MOST_RESIDUAL:
        return
    unexplained = noise = 0.0
    for coil in kspace:
        power = abs(coil[mask]).astype(float) ** 2
        unexplained += data_residual**2 * power.mean()
        noise += np.median(power) / math.log(2)
    if unexplained > _ABOVE_NOISE * noise:
        warn(
            f"the image leaves {data_residual:.0%} of the data unexplained, far more than their noise: the maps may be "
            "conjugated, transposed, in another coil order, or from another scan"
        )

"""Where the object is, and so where the maps are not zero.

That takes in any clear signal, and tissue of about 4 times the noise, down to 0.03% of the peak. Where such tissue is
too faint for the subspace, the low-resolution coil images serve as its maps. Holes are filled.
"""

import math
from typing import NamedTuple

import numpy as np

from fastsb._kernels.support import fill_holes
from fastsb._runtime.centred import bright_level, low_resolution, three_lengths
from fastsb._types import Array, Shape

_CLEAR_SIGNAL = 0.1  # of the 99th percentile; it is inside the object whatever the eigenvalue says
_WELL_FITTED = 0.9  # an eigenvalue
_BACKGROUND = 0.03  # the darkest share of the image, which shows the noise
_ABOVE_NOISE = 4  # a pixel of the full image, over the noise of one coil
_FAINTEST = 3e-4  # of the peak
_STEADY = 0.15  # the change of tissue's signal from one taper to another; ringing changes by more


def coil_norm(images: Array) -> Array:
    """The root sum of squares of C-contiguous coil images."""
    parts = images.view(images.real.dtype)
    squares = np.einsum("c...,c...->...", parts, parts)
    return np.asarray(np.sqrt(squares[..., ::2] + squares[..., 1::2]))


def relative_magnitude(images: Array) -> Array:
    """Return the root sum of squares over its 99th percentile, or over a tenth of its peak if that is more."""
    signal = coil_norm(images)
    return signal / (max(bright_level(signal), 0.1 * float(signal.max())) or 1)


class Thumbnail(NamedTuple):
    """The calibration data as a picture of the object."""

    block: Array  # (coils, *sides) of k-space
    firsts: Shape  # the frequencies at which it begins
    signal: Array  # its `relative_magnitude` on the maps' coarse grid

    def at_edge(self, axis: int) -> float:
        """The greatest signal where the two edges of an axis meet."""
        return float(self.signal.take(0, axis).max())


def widened_margins(margins: Array, tissue: Array, reach: int) -> Array:
    """Raise the `margins` above zero within `reach` of the `tissue`, and within the holes that this leaves."""
    for axis in reach * list(range(tissue.ndim)) if tissue.any() else ():
        tissue = tissue | np.roll(tissue, 1, axis) | np.roll(tissue, -1, axis)
    widened = np.where(tissue, np.maximum(margins, _CLEAR_SIGNAL), margins).ravel()
    fill_holes(three_lengths(tissue.shape), _CLEAR_SIGNAL, widened, np.empty(widened.size, bool))
    return widened.reshape(tissue.shape)


def include_tissue(thumbnail: Thumbnail, grid: Shape, eigenvalues: Array, vectors: Array, margins: Array) -> None:
    """Raise a set's `margins` above zero wherever there is signal that is neither noise nor ringing, however faint.

    The subspace leaves out what is faint beside the rest, so there the coil images replace the `vectors`. The three
    arrays are flat over the thumbnail's points.
    """
    block, firsts, signal = thumbnail
    less_blurred, blurred = (low_resolution(block, firsts, signal.shape, taper) for taper in (2, 3))
    smooth, change = coil_norm(blurred).ravel(), coil_norm(blurred - less_blurred).ravel()
    count = max(int(_BACKGROUND * len(smooth)), 1)
    darkest = smooth.argpartition(count - 1)[:count]
    # The blurred images average the noise of many pixels away. Their taper counts a sample as 5/16 on each axis.
    samples = len(block) * math.prod(max(side * 5 / 16, 1) for side in block.shape[1:])
    is_noisy = change[darkest].sum() >= _STEADY / 2 * smooth[darkest].sum()  # a steady background is tissue too
    noise = is_noisy * smooth[darkest[-1]] * max(math.sqrt(math.prod(grid) / samples), 1)
    tissue = (smooth > max(_ABOVE_NOISE * noise, _FAINTEST * smooth.max())) & (change < _STEADY * smooth)
    unfitted = np.flatnonzero(tissue & (eigenvalues < _WELL_FITTED))
    vectors[:, unfitted] = blurred.reshape(len(block), -1)[:, unfitted] / smooth[unfitted]
    clear = np.maximum(margins.reshape(signal.shape), signal - _CLEAR_SIGNAL)
    margins[:] = widened_margins(clear, tissue.reshape(signal.shape) & (clear <= 0), 1).ravel()

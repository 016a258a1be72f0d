"""The part of k-space that a scan set out to acquire. What lies around it is zero-padding, and no undersampling."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from fastsb._types import Array, Shape

_UNPADDED = 0.85  # the least share of the grid; an undersampled scan may miss the rim by chance


class Band(NamedTuple):
    """The smallest box around the centre that holds every sample. So partial Fourier does count as undersampling."""

    lengths: Shape
    share: float  # of the grid

    @classmethod
    def around(cls, extremes: Iterable[tuple[float, float]], grid: Shape) -> Self:
        """`extremes` has the least and the greatest coordinate of any sample, for each axis."""
        needed = (max(math.ceil(-2 * least), math.floor(2 * greatest) + 1) for least, greatest in extremes)
        lengths = tuple(map(min, needed, grid))
        return cls(lengths, math.prod(lengths) / math.prod(grid))

    @classmethod
    def of_masks(cls, masks: Array) -> Self:
        """`masks` is (frames, *grid)."""
        extremes = []
        for axis, length in enumerate(masks.shape[1:], 1):
            sampled = np.flatnonzero(masks.any(tuple(other for other in range(masks.ndim) if other != axis)))
            first, last = (int(sampled[0]), int(sampled[-1])) if len(sampled) else (0, length - 1)
            if min(first, length - 1 - last) < np.diff(sampled).max(initial=0) - 1:  # one more gap, and no padding
                first, last = 0, length - 1
            extremes.append((first - length // 2, last - length // 2))
        return cls.around(extremes, masks.shape[1:])

    @property
    def is_padded(self) -> bool:
        """Whether the band is plainly smaller than the grid."""
        return self.share < _UNPADDED

    def radii(self, points: Array) -> Array:
        """The radii of (samples, axes), which are 1 where an axis leaves the band."""
        return np.sqrt(sum(np.square(column * (2 / n)) for column, n in zip(points.T, self.lengths, strict=True)))


def acceleration_of(mask: Array) -> float:
    """The points for each sample, as the user would count them: without any zero-padding."""
    band = Band.of_masks(mask[None])
    return mask.size * (band.share if band.is_padded else 1) / max(int(np.count_nonzero(mask)), 1)

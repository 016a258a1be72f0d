"""The part of k-space that a scan set out to acquire. What lies around it is zero-padding, and no undersampling."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from fastsb._types import Array, Shape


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
            is_sampled = np.asarray(masks.any(tuple(other for other in range(masks.ndim) if other != axis)))
            first, last = int(is_sampled.argmax()), length - 1 - int(is_sampled[::-1].argmax())
            extremes.append((first - length // 2, last - length // 2))
        return cls.around(extremes, masks.shape[1:])

    def radii(self, points: Array) -> Array:
        """For (samples, axes): 1 where an axis leaves the band."""
        return np.sqrt(sum(np.square(column * (2 / n)) for column, n in zip(points.T, self.lengths, strict=True)))

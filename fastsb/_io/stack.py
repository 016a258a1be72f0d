"""What a writer is given: images that arrive one frame at a time, and what describes them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from fastsb._io.scan import Scan
from fastsb._settings import Settings
from fastsb._types import Array, Shape


@dataclass(frozen=True)
class Stack:
    frames: Iterable[Array]  # each of (*inner, *grid)
    frame_axes: dict[str, int]
    inner: dict[str, int]  # "set" and "coil", where a frame has them
    grid: Shape
    dtype: np.dtype[np.generic]
    scan: Scan | None = None
    settings: list[Settings] = field(default_factory=list)  # of each frame; complete once the frames have been read

    @property
    def count(self) -> int:
        return math.prod(self.frame_axes.values())

    @property
    def frame_shape(self) -> Shape:
        return (*self.inner.values(), *self.grid)

    @property
    def shape(self) -> Shape:
        """All frames along one axis, which a single frame goes without."""
        return (self.count,) * (self.count > 1) + self.frame_shape

    def magnitude(self, frame: Array) -> Array:
        """float32 on the grid: the root sum of squares over any sets or coils."""
        return np.hypot.reduce(abs(frame).reshape(-1, *self.grid), dtype=np.float32)

"""Frames are numbered along named axes, slowest first."""

import numpy as np

FrameAxes = dict[str, int]


def place_of(axes: FrameAxes, number: int) -> dict[str, int]:
    """A frame's index along each axis."""
    indices = np.unravel_index(number, tuple(axes.values()))
    return dict(zip(axes, map(int, indices), strict=True))

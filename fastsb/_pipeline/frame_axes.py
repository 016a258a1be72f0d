"""Frames are numbered along named axes, slowest first. The names tell which frames belong together."""

from collections.abc import Collection

import numpy as np

FrameAxes = dict[str, int]

TIME_AXES = ("phase", "repetition")
SAME_SLICE_AXES = (*TIME_AXES, "contrast", "set")
SERIES_AXES = (*TIME_AXES, "contrast", "frame")  # in the order in which one is looked for


def place_of(axes: FrameAxes, number: int) -> dict[str, int]:
    """A frame's index along each axis."""
    indices = np.unravel_index(number, tuple(axes.values()))
    return dict(zip(axes, map(int, indices), strict=True))


def frames_along(axes: FrameAxes, number: int, varying: Collection[str]) -> list[int]:
    """The frames that differ from this one only along the `varying` axes, itself included, in order."""
    numbers = [0]
    for name, own in place_of(axes, number).items():
        indices = range(axes[name]) if name in varying else [own]
        numbers = [outer * axes[name] + index for outer in numbers for index in indices]
    return numbers


def within_slice(axes: FrameAxes) -> list[str]:
    return [name for name, length in axes.items() if name != "slice" and length > 1]


def sharing_axes(axes: FrameAxes, share_maps: bool | None) -> list[str]:
    """The axes along which frames have the same maps."""
    if share_maps is None:
        return [name for name in within_slice(axes) if name in SAME_SLICE_AXES]
    return within_slice(axes) if share_maps else []


def series_axis(axes: FrameAxes) -> str | None:
    return next((name for name in SERIES_AXES if axes.get(name, 1) > 1), None)


def first_along(axes: FrameAxes, place: dict[str, int], varying: Collection[str]) -> int:
    """The number of the first frame that differs from the one at `place` only along the `varying` axes."""
    number = 0
    for name, length in axes.items():
        number = number * length + (0 if name in varying else place[name])
    return number

"""BART's pair of files, with each axis in the dimension that has its meaning."""

import math
from pathlib import Path

import numpy as np

from fastsb._io import cfl, formats
from fastsb._io.stack import Stack

files = cfl.pair

_FIRST_FREE = cfl.DIMENSIONS.index("set") + 1  # those before it lie within a frame
_TIME = cfl.DIMENSIONS.index("repetition")
_SECOND_TIME = cfl.DIMENSIONS.index("phase")
_SLICE = cfl.DIMENSIONS.index("slice")
_COEFFICIENT = cfl.DIMENSIONS.index("coefficient")
# Axes that BART has no name for, or whose name means something else there, and where they go if there is room.
_PREFERRED = {
    "time": (_TIME, _SECOND_TIME),
    "phase": (_TIME, _SECOND_TIME),
    "frame": (_SLICE, _SECOND_TIME),
    "set": (_COEFFICIENT,),
}


def _frame_dimensions(stack: Stack) -> list[int]:
    """The dimension of each of the frame axes. An input in BART's format keeps its own."""
    is_from_bart = stack.scan is not None and stack.scan.format == formats.CFL
    free = (name for name in cfl.DIMENSIONS[_FIRST_FREE:] if is_from_bart or name not in _PREFERRED)
    named = {name: cfl.DIMENSIONS.index(name) for name in free}
    if stack.scan is not None:
        named |= stack.scan.bart_frames or {}
    dimensions = {name: named[name] for name in stack.frame_axes if name in named}
    for name in stack.frame_axes:
        if name not in dimensions:
            candidates = (*_PREFERRED.get(name, ()), *range(_COEFFICIENT, len(cfl.DIMENSIONS)))
            dimensions[name] = next(dimension for dimension in candidates if dimension not in dimensions.values())
    return [dimensions[name] for name in stack.frame_axes]


def write(stack: Stack, header: Path, data: Path) -> None:
    given = None if stack.scan is None else stack.scan.bart_axes
    grid_dimensions = given or tuple(range(len(stack.grid)))
    inner_dimensions = [cfl.DIMENSIONS.index(name) for name in stack.inner]
    frame_dimensions = _frame_dimensions(stack)
    dimensions = (*frame_dimensions, *inner_dimensions, *grid_dimensions)
    lengths = dict(zip(dimensions, (*stack.frame_axes.values(), *stack.frame_shape), strict=True))
    shape = tuple(lengths.get(dimension, 1) for dimension in range(len(cfl.DIMENSIONS)))

    strides = [8 * math.prod(shape[:dimension]) for dimension in frame_dimensions]
    slowest_first = np.argsort(grid_dimensions)[::-1]
    with data.open("wb") as file:
        for position, frame in zip(np.ndindex(*stack.frame_axes.values()), stack.frames, strict=True):
            file.seek(sum(index * stride for index, stride in zip(position, strides, strict=True)))
            for image in frame.reshape(-1, *stack.grid):
                file.write(np.ascontiguousarray(image.transpose(slowest_first), "<c8").data)
    header.write_text(cfl.header_text(shape))

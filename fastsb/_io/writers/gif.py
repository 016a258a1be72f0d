"""A looping movie on one grey scale: through time with the slices side by side, or else through the slices."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastsb._io.pictures import resized, stack_tiles, tile_size
from fastsb._io.stack import Stack
from fastsb._runtime.grey import brightest_white, tiled, to_grey
from fastsb._runtime.spool import Spool
from fastsb._types import Array

_MOST_PIXELS = 1 << 21  # of one moment; beyond it, tiles are reduced
_MOST_IN_A_ROW = 6  # more slices are shown in several rows
_MILLISECONDS = 80  # for each moment
_LONGEST_SIDE = 65535
_TRAILER = b";"


def _moments(stack: Stack) -> Iterator[list[Array]]:
    """The tiles that are shown together."""
    if stack.scan is None and stack.count == 1 and len(stack.grid) == 3:  # a bare array is (frames, y, x)
        (frame,) = stack.frames
        tiles = resized(stack.magnitude(frame), tile_size(stack.grid[1:], 1, _MOST_PIXELS))
        together = 1
    elif stack.count == stack.slices:
        tiles = stack_tiles(stack, _MOST_PIXELS * _planes_of_a_frame(stack))
        together = 1
    else:
        tiles = stack_tiles(stack, _MOST_PIXELS / stack.slices)
        together = stack.slices * _planes_of_a_frame(stack)
    while moment := list(itertools.islice(tiles, together)):
        yield moment


def _planes_of_a_frame(stack: Stack) -> int:
    return min(stack.grid) if len(stack.grid) == 3 else 1


def write(stack: Stack, path: Path) -> None:
    from PIL import GifImagePlugin, Image

    with Spool(path.parent, np.float32) as sheets, path.open("wb") as file:
        white = 0.0
        for tiles in _moments(stack):
            sheet = tiled(tiles, len(tiles) if len(tiles) <= _MOST_IN_A_ROW else None)
            if max(sheet.shape) > _LONGEST_SIDE:
                raise ValueError(f"a .gif is at most {_LONGEST_SIDE} pixels a side, and this would be {sheet.shape}")
            white = max(white, brightest_white(tiles))
            sheets.append(sheet)
        # Piece by piece, since Pillow's own `save` keeps every moment in memory and merges those that are alike.
        for index, sheet in enumerate(sheets):
            picture = Image.fromarray(to_grey(sheet, white or 1))
            if index == 0:
                file.writelines(GifImagePlugin.getheader(picture.copy(), info={"loop": 0})[0])
            file.writelines(GifImagePlugin.getdata(picture, duration=_MILLISECONDS))
        file.write(_TRAILER)

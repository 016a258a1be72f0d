"""PNG and GIF: magnitudes as 8-bit pictures on one grey scale, in true proportions."""

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from fastsb._io.stack import Spool, Stack
from fastsb._pictures import brightest_white, planes, tiled, to_grey
from fastsb._types import Array, Shape

_MOST_PNG_PIXELS = 1 << 22  # beyond it, tiles are reduced

_MOST_GIF_PIXELS = 1 << 21  # of one moment; beyond it, tiles are reduced
_MOST_IN_A_ROW = 6  # more slices are shown in several rows
_MILLISECONDS = 80  # for each moment
_LONGEST_SIDE = 65535
_TRAILER = b";"


def tile_size(plane: Shape, aspect: float, most_pixels: float) -> tuple[int, int]:
    """Height and width with square pixels: the coarser axis is stretched, and both are reduced if they are too many."""
    height = plane[0] * max(aspect, 1)
    width = plane[1] / min(aspect, 1)
    reduction = math.ceil(math.sqrt(height * width / most_pixels))
    return max(round(height / reduction), 1), max(round(width / reduction), 1)


def resized(magnitudes: Iterable[Array], size: tuple[int, int]) -> Iterator[Array]:
    """Each float32 plane at this height and width."""
    from PIL import Image

    for plane in magnitudes:
        picture = Image.fromarray(np.ascontiguousarray(plane))
        yield np.asarray(picture.resize(size[::-1], Image.Resampling.BILINEAR))


def stack_tiles(stack: Stack, most_pixels: float) -> Iterator[Array]:
    """Every plane of every frame, where one frame's planes together may have `most_pixels`."""
    for frame in stack.frames:
        cuts = planes(stack.magnitude(frame))
        size = tile_size(cuts.shape[1:], stack.scan.pixel_aspect if stack.scan else 1.0, most_pixels / len(cuts))
        yield from resized(cuts, size)


def write_png(stack: Stack, path: Path) -> None:
    """Write a montage of every frame and plane on one grey scale, row by row."""
    from PIL import Image

    tiles = list(stack_tiles(stack, _MOST_PNG_PIXELS / stack.count))
    white = brightest_white(tiles) or 1
    sheet = tiled([to_grey(tile, white) for tile in tiles])
    Image.fromarray(sheet).save(path, "PNG")


def _moments(stack: Stack) -> Iterator[list[Array]]:
    """The tiles that are shown together."""
    if stack.scan is None and stack.count == 1 and len(stack.grid) == 3:  # a bare array is (frames, y, x)
        (frame,) = stack.frames
        tiles = resized(stack.magnitude(frame), tile_size(stack.grid[1:], 1, _MOST_GIF_PIXELS))
        together = 1
    elif stack.count == stack.slices:
        tiles = stack_tiles(stack, _MOST_GIF_PIXELS * _planes_of_a_frame(stack))
        together = 1
    else:
        tiles = stack_tiles(stack, _MOST_GIF_PIXELS / stack.slices)
        together = stack.slices * _planes_of_a_frame(stack)
    while moment := list(itertools.islice(tiles, together)):
        yield moment


def _planes_of_a_frame(stack: Stack) -> int:
    return min(stack.grid) if len(stack.grid) == 3 else 1


def write_gif(stack: Stack, path: Path) -> None:
    """Write a looping movie: through time with the slices side by side, or else through the slices."""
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

"""A montage of every frame and plane on one grey scale, row by row."""

from pathlib import Path

from fastsb._io.pictures import stack_tiles
from fastsb._io.stack import Stack
from fastsb._runtime.grey import brightest_white, tiled, to_grey

_MOST_PIXELS = 1 << 22  # beyond it, tiles are reduced


def write(stack: Stack, path: Path) -> None:
    from PIL import Image

    tiles = list(stack_tiles(stack, _MOST_PIXELS / stack.count))
    white = brightest_white(tiles) or 1
    sheet = tiled([to_grey(tile, white) for tile in tiles])
    Image.fromarray(sheet).save(path, "PNG")

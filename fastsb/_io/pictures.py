"""Magnitude images as 8-bit pictures."""

import math
from typing import Any

import numpy as np

from fastsb._io.stack import Stack
from fastsb._runtime.grey import planes, to_grey, white_level
from fastsb._types import Array

_MOST_PIXELS = 1 << 22  # of a montage; beyond it, tiles are reduced
_LABEL_HEIGHT = 22


def montage(stack: Stack) -> Any:
    """Every frame and plane on one grey scale, row by row."""
    from PIL import Image

    factor = math.ceil(math.sqrt(stack.count * math.prod(stack.grid) / _MOST_PIXELS))
    tiles = [
        np.asarray(Image.fromarray(np.ascontiguousarray(plane)).reduce(factor))
        for frame in stack.frames
        for plane in planes(stack.magnitude(frame))
    ]
    white, (height, width) = max(map(white_level, tiles)), tiles[0].shape
    columns = math.ceil(math.sqrt(len(tiles)))
    sheet = Image.new("L", (columns * width, math.ceil(len(tiles) / columns) * height))
    for index, tile in enumerate(tiles):
        sheet.paste(Image.fromarray(to_grey(tile, white)), (index % columns * width, index // columns * height))
    return sheet


def side_by_side(panels: dict[str, Array]) -> Any:
    """Labelled 2D images, on the grey scale of the first."""
    from PIL import Image, ImageDraw, ImageFont

    first = abs(next(iter(panels.values())))
    height, width = first.shape
    sheet = Image.new("L", (len(panels) * width, height + _LABEL_HEIGHT))
    for index, (label, image) in enumerate(panels.items()):
        sheet.paste(Image.fromarray(to_grey(abs(image), white_level(first))), (index * width, _LABEL_HEIGHT))
        middle = ((index + 0.5) * width, _LABEL_HEIGHT / 2)
        ImageDraw.Draw(sheet).text(middle, label, 255, ImageFont.load_default(14), "mm")
    return sheet

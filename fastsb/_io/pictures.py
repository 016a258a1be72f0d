"""Magnitude images as 8-bit pictures."""

import math
from typing import Any

import numpy as np

from fastsb._io.stack import Stack
from fastsb._types import Array

_WHITE_PERCENTILE = 99.9
_MOST_PIXELS = 1 << 22  # of a montage; beyond it, tiles are reduced
_LABEL_HEIGHT = 22


def white_level(magnitude: Array) -> float:
    return float(np.percentile(magnitude, _WHITE_PERCENTILE) or magnitude.max() or 1)


def to_grey(magnitude: Array, white: float) -> Array:
    return np.rint(np.minimum(magnitude, white) / white * 255).astype(np.uint8)


def planes(volume: Array) -> Array:
    """(planes, rows, columns): a volume is cut across its shortest axis."""
    return volume[None] if volume.ndim == 2 else np.moveaxis(volume, int(np.argmin(volume.shape)), 0)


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
